"""The one test of optimality: a pure function of the problem, x and the multipliers.

x is optimal if each multiplier y is a subgradient of its h at Cx, and -(∇f + Σ C'y) is one of g
at x. One prox finds a pair nearby for which that is exactly true. The error is the distance to
it, with each row and column measured by its own size. docs/stopping.md has the formulas.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from fbtn_core.backends import Array, clip
from fbtn_core.prepare.flat import FlatProblem
from fbtn_core.smooth.base import Point
from fbtn_core.stopping.columns import Columns
from fbtn_core.stopping.gap import duality_gap
from fbtn_core.stopping.misfit import CEILING, Misfit
from fbtn_core.stopping.rows import of_rows
from fbtn_core.support.lazy import lazy

ROUNDINGS = 200  # a residual within so many is as small as the precision allows
_CANCELLATION = {"float64": 1e-3, "float32": 0.3}  # of its parts: the least size of an objective
CONSTANT_SHARE = 100.0  # an objective this many times what x can change is mostly constant


class Check:
    """x with the value `penalty` of g, and one flat multiplier for each term.

    Parameters
    ----------
    diagonal : array, optional
        The scales of the Hessian at x, if they are known.
    spans : array, optional
        The size of the numbers that each entry of x was rounded as, if that is not its own.
    """

    def __init__(
        self,
        problem: FlatProblem,
        point: Point,
        penalty: float,
        duals: Sequence[Array] = (),
        diagonal: Array | None = None,
        spans: Array | None = None,
    ) -> None:
        self.problem, self.point, self.penalty, self.duals = problem, point, penalty, duals
        self._diagonal, self.spans, self._backend = diagonal, spans, problem.backend

    def afresh(self, point: Point) -> Check:
        """Of the same x, with nothing that an earlier point has told."""
        return Check(self.problem, point, self.penalty, self.duals, spans=self.spans)

    @lazy
    def images(self) -> list[Array]:
        return [term.image(self.point.x) for term in self.problem.terms]

    @lazy
    def diagonal(self) -> Array:
        return self.point.curvature_scales() if self._diagonal is None else self._diagonal

    @lazy
    def adjoints(self) -> list[Array]:
        """C'y for each term."""
        return [term.adjoint(y) for term, y in zip(self.problem.terms, self.duals, strict=True)]

    @lazy
    def values(self) -> list[float]:
        """Of f, g and each h. A constraint holds only up to the residual, so it is valued at z."""
        found = [self.point.value, self.penalty]
        for k, term in enumerate(self.problem.terms):
            value = 0.0 if term.is_box or term.is_cone else term.h.value(self.images[k])
            if value == math.inf:
                z = term.nearest(self.images[k]).point if term.pieces else self.rows[k].z
                value = term.h.value(z)
            found.append(value)
        return [found[0], *(0.0 if each == math.inf else each for each in found[1:])]

    @lazy
    def rows(self) -> list[Misfit]:
        pairs = enumerate(zip(self.images, self.duals, strict=True))
        return [of_rows(self.problem, k, *pair, self.point.x, self.spans) for k, pair in pairs]

    @property
    def slope(self) -> Array:
        """∇f + Σ C'y."""
        return sum(self.adjoints, self.point.gradient)

    @lazy
    def columns(self) -> Misfit:
        columns = Columns(self.problem, self.point, self.slope, self.diagonal)
        return columns.misfit(self.duals, self.spans, sum(self.values))

    @property
    def _misfits(self) -> list[Misfit]:
        return [*self.rows, self.columns]

    def release(self) -> None:
        """Free the long vectors. They are computed again if anything still needs them."""
        vars(self).pop("columns", None)

    @lazy
    def reach(self) -> float:
        """The size of the objective, without clipped outliers or a constant that dwarfs it."""
        changeable = sum(self._backend.dot(each.size, each.partner) for each in self._misfits)
        size = abs(sum(map(abs, self.values)) - self.problem.remnant)
        return min(size, CONSTANT_SHARE * changeable)

    @property
    def least_objective(self) -> float:
        """What stands in for an objective that vanishes."""
        scaling = self.problem.scaling if self.problem.needs_floors else None
        return scaling.slope_floor(self.diagonal) * scaling.least_length if scaling else 0.0

    def _row_effect(self, k: int) -> float:
        """Beside a kink, h may be far steeper than its multiplier."""
        term, rows = self.problem.terms[k], self.rows[k]
        if not rows.misses or term.is_box or not (term.h.finite or term.pieces):
            return rows.effect
        mended = self.images[k] - rows.residual
        value = term.h.value(mended if term.h.finite else term.nearest(mended).point)
        return max(rows.effect, self.values[2 + k] - value)

    @lazy
    def _rates(self) -> Array:
        """At which f changes with each entry, on the way to x."""
        return abs(self.point.gradient) + abs((self.problem.reference or self.point).gradient)

    def _size_of_objective(self) -> float:
        """Neither what the bounds force on it, nor a far x, excuses anything."""
        problem, x = self.problem, self.point.x
        objective, reach = abs(sum(self.values)), self.reach
        if problem.needs_floors:
            ceiling = CEILING * problem.scaling.usual_length * problem.scaling.unit
            x = clip(x - problem.own.nearest_to_zero, -ceiling, ceiling)
            objective = min(objective, abs(sum(self.values) - problem.forced_value))
            reach = min(reach, abs(sum(map(abs, self.values)) - abs(problem.forced_value)))
        share = _CANCELLATION[self._backend.precision(x) or "float64"]
        parts = reach + problem.remnant + self._backend.dot(abs(x), self._rates)
        return max(min(objective, reach), share * parts, self.least_objective)

    @lazy
    def effect(self) -> float:
        """What the residuals are worth, as a share of the objective."""
        effect = self.columns.effect + sum(map(self._row_effect, range(len(self.rows))))
        return effect and max(effect / (self._size_of_objective() + effect), self._effect_apart())

    def _effect_apart(self) -> float:
        """An outlier in the objective excuses nothing in the blocks that are independent of it."""
        problem, xp, dot = self.problem, self._backend.xp, self._backend.dot
        if not (problem.terms and problem.reference):
            return 0.0
        worth = abs(self.point.x) * self._rates
        usual = problem.scaling.slope * problem.scaling.usual_length
        if not xp.any(outliers := worth > CEILING * usual) or not (blocks := problem.blocks):
            return 0.0
        apart = [~xp.isin(labels, blocks[-1][outliers]) for labels in blocks]
        rows = zip(apart, self.duals, self.rows, strict=False)
        effect = sum(abs(dot(mask * y, each.residual)) for mask, y, each in rows)
        return effect / (usual + dot(worth, apart[-1]) + sum(map(abs, self.values[1:])) + effect)

    @lazy
    def rounding(self) -> float:
        """The largest share of a datum that rounding takes. Far out, it takes them whole."""
        return max(each.rounding for each in self._misfits)

    @lazy
    def residual(self) -> float:
        errors = [self.effect, *(each.error for each in self._misfits)]
        return max(errors) if math.isfinite(sum(errors) + self.point.value) else math.nan

    @lazy
    def gap(self) -> float | None:
        """(primal - dual) / |primal|."""
        if not (self.problem.has_gap and math.isfinite(self.point.value + self.penalty)):
            return None
        gap = duality_gap(self.problem, self.point, self.values, self.images, self.duals)
        if objective := sum(self.values):
            return abs(gap / objective)
        return 0.0 if gap == 0 and self.residual == 0 else math.inf  # both may have underflowed

    @lazy
    def bound(self) -> float:
        """The gap, as a share of that part of the objective which x can change."""
        if self.gap is None or math.isnan(self.gap):
            return math.inf
        size, reach = abs(sum(self.values)), self.reach
        if self.gap == 0 or size <= reach:
            return self.gap
        return self.gap * size / reach if reach else math.inf

    @lazy
    def error(self) -> float:
        """What tol bounds: the gap, as far as the residual bears it out."""
        residual = self.residual
        if math.isnan(residual):
            return math.inf
        if self.gap is None or math.isnan(self.gap):
            return residual
        # One entry's share of the gap is about its residual squared. A smaller gap is diluted.
        entries = sum(term.zeros.shape[0] for term in self.problem.parts)
        diluted = residual**2 > entries * self.gap
        error = max(self.gap, min(residual, max(self.bound, diluted * residual**2)))
        # At an objective near zero, or a weight near rounding, the gap is all noise.
        return min(error, residual) if residual <= ROUNDINGS * self.problem.eps else error

    @lazy
    def _outside(self) -> list[Array]:
        """For each term and g, how far each row lies outside its domain, as a share of its size."""
        shares, sizes = [], [*(each.size for each in self.rows), self.columns.partner]
        rows = zip(self.problem.parts, [*self.images, self.point.x], self._misfits, strict=True)
        for (term, v, misfit), size in zip(rows, sizes, strict=True):
            off = abs(v - (v if term.h.value(v) < math.inf else term.nearest(v).point))
            off = off if misfit.index is None else self._backend.take(off, misfit.index)
            shares.append(self._backend.xp.minimum(off / size, misfit.errors))
        return shares

    @lazy
    def primal(self) -> float:
        """The largest error that a broken constraint explains."""
        return max(map(self._backend.largest, self._outside))

    @lazy
    def dual(self) -> float:
        """The rest of the residual."""
        where, largest = self._backend.xp.where, self._backend.largest
        if self.residual > self.primal:
            return self.residual
        pairs = zip(self._misfits, self._outside, strict=True)
        return max(largest(where(share > 0, 0.0, each.errors)) for each, share in pairs)

    @lazy
    def worst(self) -> tuple[str, bool]:
        """The row or column with the largest error in words, and whether rounding swamps it."""
        part, misfit = max(enumerate(self._misfits), key=lambda each: each[1].error)
        return self.problem.name_of(part, misfit.worst), misfit.swamped
