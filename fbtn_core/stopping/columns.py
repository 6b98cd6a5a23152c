"""The misfit of the columns: how far -(∇f + Σ C'y) is from a subgradient of g at x."""

from __future__ import annotations

import math
from collections.abc import Sequence

from fbtn_core.backends import Array, all_zero, clip
from fbtn_core.prepare.coupled import Coupled
from fbtn_core.prepare.flat import FlatProblem
from fbtn_core.prox.base import prox_of
from fbtn_core.smooth.base import Point
from fbtn_core.stopping.misfit import ALLOWANCE, CEILING, Misfit, beyond, natural_residual, positive

_FLATTENED = 2.0**-52  # of its gradient at zero: the slope of a loss that counts as none
_LONG, _SPARSE = 2000, 4  # entries; beyond, those that rest at zero are left out if they are most


class Columns:
    """`slope` is ∇f + Σ C'y, and `diagonal` that of the Hessian.

    The `summands` of a column set its rounding. Held within the limits of the data they are its
    `parts`, which set its size. Its `length` is the size of its entry of x. A `level` is the
    largest entry in units where the diagonal is 1: of x, or for `data` of a step from zero.
    """

    def __init__(self, problem: FlatProblem, point: Point, slope: Array, diagonal: Array) -> None:
        self._problem, self._point, self._backend = problem, point, problem.backend
        self._g, self._index = problem.own, _moving(problem, point.x, slope)
        if self._index is not None:
            zeros = self._take(problem.zeros)
            self._g = Coupled(problem.g.restrict(self._index), None, tuple(zeros.shape), zeros)
        self._x, self._slope, self._diagonal = map(self._take, (point.x, slope, diagonal))
        self._gradient, self._xp = abs(self._take(point.gradient)), problem.backend.xp
        self._floor = problem.scaling.slope_floor(diagonal) if problem.needs_floors else 0.0
        self._costs = self._take(problem.costs) if problem.reference else None
        self._root, largest = self._xp.sqrt(self._diagonal), self._backend.largest
        self._give = self._xp.where(self._root > 0, 1 / self._root, 0.0)
        self._level = largest(self._root * self._x)
        self._data = 0.0 if self._costs is None else largest(self._give * self._costs)
        if self._data and not 0 < self._level <= self._data:  # then the gradient is a datum too
            self._data = max(self._data, largest(self._give * self._gradient))

    def _take(self, vector: Array) -> Array:
        return vector if self._index is None else self._backend.take(vector, self._index)

    def misfit(self, duals: Sequence[Array], spans: Array | None, objective: float) -> Misfit:
        problem, xp, f = self._problem, self._xp, self._problem.f
        parts, summands, length = self._sizes(duals)
        size = xp.maximum(self._gradient, parts)
        if not self._floor:  # as where a loss is zero all around x
            size, length = positive(size), positive(length)
        force = summands = size + summands
        if f.has_conjugate and not f.quadratic:  # a loss may flatten out for ever. Here that ends
            force = force + self._root * self._data
            summands = summands + self._root * (self._data * _FLATTENED / problem.eps)
        if not self._g.by_entry:
            force = self._shared(force)
            size = xp.where(parts > 0, size, force)
        lost = self._lost(size, summands, length, objective)

        whole, _, penalty = natural_residual(self._g, self._x, self._slope, force / length)
        if not self._g.pieces:  # which need no prox
            summands = summands + self._inside_prox(whole, force, penalty)
        summands = summands + self._inside_gradient(whole, size, spans)
        residual = beyond(whole, ALLOWANCE * problem.eps * summands)
        misfit = Misfit(residual, size, length, lost, index=self._index)
        misfit.effect = misfit.misses and self._effect(residual, whole, length, penalty)
        return misfit

    def _sizes(self, duals: Sequence[Array]) -> tuple[Array, Array, Array]:
        """The parts of each slope, its summands, and the length of its entry of x."""
        problem, xp, data = self._problem, self._xp, self._data
        # Entry j of Hx is at most root_j ‖root * x‖. A far x must not make the gradient look small.
        parts = self._root * (min(self._level or data, data) if data else self._level)
        length = abs(self._x)
        summands = self._gradient + self._diagonal * length
        if self._costs is not None:  # that bound is far too large if other columns hardly touch j
            parts = xp.minimum(parts, CEILING * self._g.tied(self._costs + summands))
        length = xp.maximum(length, parts * self._give * self._give)
        for term, y in zip(problem.terms, duals, strict=True):
            forces = term.column_sizes(term.tied(abs(y)))
            parts, summands = parts + forces, summands + forces
        if problem.needs_floors:
            scaling = problem.scaling
            parts = clip(parts, self._floor / scaling.unit, CEILING * scaling.usual_slopes)
            length = xp.maximum(length, scaling.least_length * scaling.unit)
        return parts, summands, self._g.tied(length)

    def _shared(self, force: Array) -> Array:
        """Among tied entries. A huge force that holds its entry at zero must not blunt the rest."""
        moving = self._g.tied(self._xp.where(self._x != 0, force, 0.0))
        return self._xp.where(moving > 0, moving, self._g.tied(force))

    def _lost(self, size: Array, summands: Array, length: Array, objective: float) -> Array | None:
        """The share of a cost, of the objective or of x that rounding takes."""
        problem, xp, eps, lost = self._problem, self._xp, self._problem.eps, None
        if problem.needs_floors:
            scaling, moved = problem.scaling, abs(self._x - self._g.nearest_to_zero)
            of_costs = eps * summands / xp.maximum(scaling.usual_slopes, size)
            values = (abs(each - problem.forced_value) for each in (self._point.value, objective))
            # A quadratic form adds up parts that cancel along a flat direction. A loss does not.
            rate = self._gradient + (0.0 if problem.f.has_conjugate else self._diagonal * moved)
            of_objective = rate * moved * (eps / max(min(values), scaling.slope * scaling.length))
            lost = xp.maximum(xp.where(problem.costs == 0, 0.0, of_costs), of_objective)
        elif self._level > self._data > 0:
            lost = self._root * abs(self._x) * (eps / self._data)
        if all_zero(self._g.offsets):
            return lost
        return xp.maximum(eps * self._g.offsets / length, 0.0 if lost is None else lost)

    def _inside_prox(self, residual: Array, force: Array, penalty: Array) -> Array:
        """The numbers that the prox of g has added up."""
        return self._xp.where(residual != self._slope, force + penalty * self._g.offsets, 0.0)

    def _inside_gradient(self, residual: Array, size: Array, spans: Array | None) -> Array:
        """A guess at the numbers that f has added up. If that excuses too much, f is asked."""
        backend, xp, eps, root = self._backend, self._xp, self._problem.eps, self._root
        misfits = math.sqrt(abs(self._point.value)) * self._problem.f.has_conjugate
        guess = root * (backend.norm(root * self._x) + misfits)
        if backend.largest(xp.minimum(abs(residual), eps * guess) / size) > eps**0.75:
            known = self._point.gradient_magnitudes()
            guess = guess if known is None else xp.minimum(guess, self._take(known))
        return guess if spans is None else guess + root * backend.largest(root * self._take(spans))

    def _effect(self, residual: Array, whole: Array, length: Array, penalty: Array) -> float:
        """A slope acts over the size of x, or until the curvature has used it up."""
        dot, slope = self._backend.dot, abs(residual)
        bend = positive(self._xp.maximum(self._diagonal, slope / length))
        # Entries offset each other along a constraint. Forgiving them one by one can spoil that.
        of_g = min(abs(dot(whole - self._slope, each / penalty)) for each in (residual, whole))
        return dot(slope, slope / bend) + of_g


def _moving(problem: FlatProblem, x: Array, slope: Array) -> Array | None:
    """All entries but those that g holds at zero, if they are few. The others have no error."""
    backend, g = problem.backend, problem.own
    if x.shape[0] <= _LONG or problem.needs_floors or problem.terms or not g.h.separable:
        return None
    if _SPARSE * int(backend.xp.count_nonzero(x)) > x.shape[0] or not all_zero(g.offsets):
        return None
    moves = (x != 0) | (prox_of(g.h, -slope, 1.0).point != 0)
    index = backend.nonzero(moves if g.by_entry else g.tied(backend.as_real(moves, x)))
    return index if 0 < _SPARSE * index.shape[0] < x.shape[0] else None
