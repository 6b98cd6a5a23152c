"""The duality gap of a large problem with terms, from a few products and no sizes of rows.

Multipliers y, and u of the loss in f, leave the slope r = A'u + Σ C'y. They bound the objective
from below if f + g + r'x has a least value. Where it has none, they are scaled until it has, or a
total variation first takes r into its own multiplier.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from fbtn_core.backends import Array
from fbtn_core.prepare.coupled import Coupled
from fbtn_core.prepare.flat import FlatProblem
from fbtn_core.prox.base import prox_of
from fbtn_core.smooth.base import Point
from fbtn_core.stopping.check import CONSTANT_SHARE
from fbtn_core.support.lazy import lazy


class Certificate:
    """Of x, where g has the value `penalty`. `slopes` is u; by default the gradient of the loss.

    Attributes
    ----------
    objective : float
    gap : float
        (primal - dual) / |primal|.
    bound : float
        The same, as a share of that part of the objective which x can change.
    """

    def __init__(
        self,
        problem: FlatProblem,
        point: Point,
        penalty: float,
        duals: Sequence[Array],
        slopes: Array | None = None,
    ) -> None:
        self._problem, self._saddle, self._backend = problem, problem.saddle, problem.backend
        self._point, self._x, self._penalty = point, point.x, penalty
        self._values = [term.h.value(term.image(point.x)) for term in problem.terms]
        self.objective = point.value + penalty + sum(self._values)
        self.gap = self.bound = math.inf
        if not math.isfinite(self.objective):
            return
        fit = self._saddle.fit
        self._loss = None if fit is None else fit.loss.at(_predictions(point))
        self._slopes, self._duals = slopes, duals
        if self._loss and slopes is not None and (t := self._loss.room_for(slopes)) < 1:
            self._slopes = slopes = t * slopes
        own = self._slope_of_f
        slopes = self._loss.slopes if self._loss and slopes is None else slopes
        inside = list(map(_inside, problem.terms, duals))
        duals, conjugates = [y for y, _ in inside], sum(value for _, value in inside)
        slope = self._with_terms(own, duals)
        changeable = self._sum(abs(point.x * own)) + abs(penalty) + sum(map(abs, self._values))
        excess = self._excess(slopes, duals, conjugates, slope)
        least = 0.0 if fit is None else self._sum(fit.loss.weighted(fit.loss.least_values()))
        size = min(abs(self.objective), abs(self.objective - least), CONSTANT_SHARE * changeable)
        self.gap, self.bound = (_share(excess, each) for each in (abs(self.objective), size))

    @lazy
    def residual(self) -> float:
        """The length of the slope that g does not hold, as a share of the lengths of its parts."""
        if not math.isfinite(self.objective):
            return math.nan
        x, norm, own = self._x, self._backend.norm, self._slope_of_f
        slope = self._with_terms(own, self._duals)
        parts = norm(own) + norm(slope) or 1.0
        step = (norm(x) or 1.0) / parts
        return norm(x - prox_of(self._problem.g, x - step * slope, step).point) / step / parts

    @lazy
    def _slope_of_f(self) -> Array:
        fit, u = self._saddle.fit, self._slopes
        return self._point.gradient if fit is None or u is None else fit.matrix.adjoint(u)

    def _with_terms(self, slope: Array, duals: Sequence[Array]) -> Array:
        pairs = zip(self._problem.terms, duals, strict=True)
        return sum((term.adjoint(y) for term, y in pairs), slope)

    def _sum(self, array: Array) -> float:
        return self._backend.total(array)  # in pairs; a long dot product in float32 loses digits

    def _excess(self, u: Array, duals: list[Array], conjugates: float, slope: Array) -> float:
        """The primal less the dual value, as a sum of parts that are not negative."""
        saddle, g = self._saddle, self._problem.g
        if saddle.modulus or isinstance(saddle.box, tuple):
            return self._of_terms(duals, conjugates) + self._of_fit(u) + self._descent(slope)
        if g.growth:
            t, conjugate = g.conjugate(-slope)
            of_g = self._penalty + conjugate + t * self._sum(slope * self._x)
            return of_g + self._scaled_rest(u, duals, t)
        return self._absorbed(u, duals, slope)

    def _of_terms(self, duals: Sequence[Array], conjugates: float) -> float:
        total = sum(self._values) + conjugates
        for term, y in zip(self._problem.terms, duals, strict=True):
            image = term.image(self._x)
            if image is self._x:
                image = +image
            image *= y  # in place, since on a volume it is three times as long as x
            total -= self._sum(image)
        return total

    def _of_fit(self, u: Array, t: float = 1.0) -> float:
        if self._loss is not None:
            return self._loss.slack_at(t * u)
        return self._point.dual_slack(t) if t < 1 and self._problem.f.has_conjugate else 0.0

    def _scaled_rest(self, u: Array, duals: Sequence[Array], t: float) -> float:
        scaled = [t * y for y in duals]
        pairs = zip(self._problem.terms, scaled, strict=True)
        conjugates = sum(term.h.conjugate(y)[1] for term, y in pairs)
        return self._of_terms(scaled, conjugates) + self._of_fit(u, t)

    def _descent(self, slope: Array) -> float:
        """How far g, the slope and the known curvature of f can take the objective down."""
        saddle, x, xp = self._saddle, self._x, self._backend.xp
        own, curvature = self._problem.own, 0.0 if saddle.diagonal is None else saddle.curvature
        if not (own.pieces and own.is_box):
            prox = prox_of(own.h, x - slope / saddle.modulus, 1 / saddle.modulus)
            move, curvature, fall = prox.point - x, saddle.modulus, self._penalty - prox.value
        else:
            lower, upper = own.pieces[:2] if saddle.modulus else saddle.box  # type: ignore[misc]
            move, fall = slope / -(curvature if saddle.modulus else curvature + own.zeros), 0.0
            if not saddle.modulus:
                move = xp.where(slope == 0, 0.0, move)
            move = xp.minimum(move, upper - x)
            move = xp.maximum(move, lower - x)
        change = curvature / 2 * move
        change += slope
        change *= move
        return fall - self._sum(change)

    def _absorbed(self, u: Array, duals: list[Array], slope: Array) -> float:
        """The bounds take the slope where x rests on them, and the absorber takes the rest."""
        saddle, backend, x, pieces = self._saddle, self._backend, self._x, self._problem.own.pieces
        assert saddle.absorber is not None and pieces is not None
        held = ((x <= pieces.lower) & (slope > 0)) | ((x >= pieces.upper) & (slope < 0))
        slope, levels = backend.xp.where(held, 0.0, slope), saddle.levels
        table = [[backend.dot(a.direction, b.adjoint) for b in levels] for a in levels]
        try:
            shares = np.linalg.solve(table, [-self._sum(a.direction * slope) for a in levels])
        except np.linalg.LinAlgError:  # f ignores one of these directions too
            return math.inf
        for share, level in zip(shares.tolist(), levels, strict=True):
            u, slope = u + share * level.change, slope + share * level.adjoint
        term, duals = self._problem.terms[saddle.absorber], list(duals)
        assert term.matrix is not None and self._loss is not None
        duals[saddle.absorber] = y = duals[saddle.absorber] - term.matrix.preimage(slope)
        return self._scaled_rest(u, duals, min(term.h.conjugate(y)[0], self._loss.room_for(u)))


def _predictions(point: Point) -> Array:
    """Of the one loss in f."""
    return getattr(point, "_parts", [(1.0, point)])[0][1].fit.z


def _inside(term: Coupled, y: Array) -> tuple[Array, float]:
    """Scaled into the domain of the conjugate of h, if more than rounding is out; and its value."""
    t, value = term.h.conjugate(y)
    return y if t > 1 - 8 * term.backend.eps(y) else t * y, value


def _share(excess: float, size: float) -> float:
    """An excess below zero is rounding, and counts too."""
    if math.isnan(excess):
        return math.inf
    return abs(excess) / size if size else math.inf if excess else 0.0
