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


def of_columns(
    problem: FlatProblem,
    point: Point,
    slope: Array,
    duals: Sequence[Array],
    diagonal: Array,
    spans: Array | None,
    total: float,
) -> Misfit:
    """`slope` is ∇f + Σ C'y, `diagonal` that of the Hessian, and `total` the objective."""
    backend, xp, f, eps = problem.backend, problem.backend.xp, problem.f, problem.eps
    g, index = problem.own, _moving(problem, point.x, slope)

    def take(vector: Array) -> Array:
        return vector if index is None else backend.take(vector, index)

    if index is not None:
        g = Coupled(g.h.restrict(index), None, tuple(index.shape), take(g.zeros))
    x, slope, diagonal, own = take(point.x), take(slope), take(diagonal), abs(take(point.gradient))
    at_zero = take(problem.costs) if problem.reference else None

    # The parts of ∇f. Entry j of Hx is at most root_j ‖root * x‖, which needs no product.
    length, root = abs(x), xp.sqrt(diagonal)
    give, scaled, noise = xp.where(root > 0, 1 / root, 0.0), root * length, own + diagonal * length
    level = moved = backend.largest(scaled)
    data = 0.0 if at_zero is None else backend.largest(give * at_zero)
    if data and not 0 < moved <= data:  # a far x must not make the gradient look small
        forced = take(problem.own.nearest_to_zero)
        data = max(data, *backend.largest_of(give * own, root * forced))
        level = min(moved or data, data)
    parts = root * level
    if at_zero is not None:  # that bound is far too large for a column that others hardly touch
        parts = xp.minimum(parts, CEILING * g.tied(at_zero + noise))
    length = xp.maximum(length, parts * give * give)

    for term, y in zip(problem.terms, duals, strict=True):
        forces = term.column_sizes(term.tied(abs(y)))
        parts, noise = parts + forces, noise + forces
    floor = 0.0
    if problem.needs_floors:
        scaling, unit = problem.scaling, problem.scaling.unit
        floor, typical = scaling.slope_floor(diagonal), scaling.penalty * scaling.length / unit
        parts = clip(parts, floor / unit, CEILING * typical)
        length = xp.maximum(length, scaling.least_length * unit)
    size, length = xp.maximum(own, parts), g.tied(length)
    if not floor:  # as where a loss is zero all around x
        size, length = positive(size), positive(length)
    force = noise = size + noise
    if f.has_conjugate and not f.quadratic:  # a loss may flatten out for ever. Here that ends
        force, noise = noise + root * data, noise + root * (data * _FLATTENED / eps)
    if not g.by_entry:  # a huge force that holds its entry at zero must not blunt the others' step
        moving = g.tied(xp.where(x != 0, force, 0.0))
        force = xp.where(moving > 0, moving, g.tied(force))
        size = xp.where(parts > 0, size, force)

    residual, _, penalty = natural_residual(g, x, slope, force / length)
    unforgiven, lost = residual, None
    if problem.needs_floors:  # a cost of zero has no digits to lose
        lost = xp.where(at_zero == 0, 0.0, eps * noise / xp.maximum(typical, size))
        objective = min(abs(each - problem.forced_value) for each in (point.value, total))
        objective = max(objective, scaling.slope * scaling.length)
        # A quadratic form adds up parts that cancel along a flat direction. A loss does not.
        moved_by = abs(x - g.nearest_to_zero)
        rate = own if f.has_conjugate else own + diagonal * moved_by
        lost = xp.maximum(lost, rate * moved_by * (eps / objective))
    elif moved > data > 0:
        lost = scaled * (eps / data)
    if not g.pieces:  # the rounding of its prox
        noise = noise + xp.where(residual != slope, force + penalty * g.offsets, 0.0)
        if not all_zero(g.offsets):
            lost = xp.maximum(eps * g.offsets / length, 0.0 if lost is None else lost)
    # Where a guess at the rounding in the gradient would excuse too much, f is asked for it.
    guess = root * (backend.norm(scaled) + math.sqrt(abs(point.value)) * f.has_conjugate)
    if backend.largest(xp.minimum(abs(residual), eps * guess) / size) > eps**0.75:
        known = point.gradient_magnitudes()
        guess = guess if known is None else xp.minimum(guess, take(known))
    if spans is not None:
        noise = noise + root * backend.largest(root * take(spans))
    residual = beyond(residual, ALLOWANCE * eps * (noise + guess))

    misfit = Misfit(residual, size, length, lost, index=index)
    if misfit.misses:  # a slope acts over the size of x, or until the curvature has used it up
        distance = abs(residual)
        bend = positive(xp.maximum(diagonal, distance / length))
        misfit.effect = backend.dot(distance, distance / bend)
        # Entries offset each other along a constraint. Forgiving them one by one can spoil that.
        worth = (backend.dot(unforgiven - slope, each / penalty) for each in (residual, unforgiven))
        misfit.effect += min(map(abs, worth))
    return misfit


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
