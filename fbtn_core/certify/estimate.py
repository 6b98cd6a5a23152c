"""The points of a problem with terms: what their multipliers add to the evidence."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import cast

from fbtn_core import cost
from fbtn_core.backends import Array
from fbtn_core.certify.candidate import Candidate, Judge
from fbtn_core.certify.iterate import Iterate, Review
from fbtn_core.certify.residual import Residual
from fbtn_core.certify.valleys import THOROUGH_ORDER
from fbtn_core.linalg.gram import exact_diagonal
from fbtn_core.prepare.balance import Balance
from fbtn_core.prepare.coupled import Coupled
from fbtn_core.prepare.lagrangian import Lagrangian, LagrangianPoint, Penalised, Split
from fbtn_core.prepare.metric import Metric
from fbtn_core.prox.base import StructuredTerm, prox_of
from fbtn_core.smooth.base import Point
from fbtn_core.support.lazy import lazy

_FLOOR = 1e-6  # where x or the multipliers vanish, this share of their typical size stands in
# Where a sum cancels, this share of the size of its terms stands in: as much as tol can resolve.
_CANCELLATION = {"float64": 1e-3, "float32": 0.3}
_FAR = 1e3  # times its typical size: an x that large is far out in a valley
_CLEARLY = 1e-3  # a share of the objective that rounding does not explain
_POLISHED = 1e-4  # cheap iterations go on until this share of tol, while they still gain
_SPARSE_ORDER = 64  # up to which the flat directions of a sparse program are searched thoroughly


class TermsJudge(Judge):
    """Each residual is the worse of that in the user's units and in equilibrated ones.

    Attributes
    ----------
    terms : list of Coupled
        With g last, as the term of the identity.
    modulus : float
        That of f's strong convexity, if it is known.
    """

    def __init__(self, start: Point, g: StructuredTerm, terms: Sequence[Coupled]) -> None:
        super().__init__(start, g)
        self.terms = [*terms, Coupled(g, None, (), self.backend.xp.zeros_like(start.x))]
        balance = self.balance = Balance(start, self.origin, self.terms)
        self.own_penalty = balance.penalty / balance.unit**2
        self.metric = Metric(self.own_penalty, g)
        self.diagonal: Array = exact_diagonal(start.hessian) if start.term.quadratic else None
        self.modulus = 0.0 if self.diagonal is None else self.backend.least(self.diagonal)
        own = self.terms[-1]
        self.has_g = not (own.is_box and g.finite)
        self.finite = all(term.h.finite for term in terms)
        self.has_gap = self.finite and self.modulus > 0
        largest = self.backend.largest
        self._widest = [largest(1 / unit) for unit in (*balance.row_units, balance.unit)]
        # Equilibrated rows have norm 1, so each entry of C'y sums more the taller C is.
        rows = sum(term.zeros.shape[0] for term in terms)
        self._column_norm = math.sqrt(max(rows / start.x.shape[0], 1.0))
        self._own_slope = largest(balance.unit * balance.reference)
        self._reference = balance.reference
        self._cancellation = _CANCELLATION[self.backend.precision(start.x) or "float64"]
        self._length = self._slope = 0.0  # stand-ins for an x and for multipliers that vanish

    def penalised(self, levels: Sequence[Array | float]) -> list[Penalised]:
        """The first so many terms, with these multiples of the natural penalties."""
        triples = zip(self.terms, self.balance.row_units, levels, strict=False)
        return [Penalised(t, self.balance.penalty * level * u * u) for t, u, level in triples]

    @lazy
    def natural(self) -> list[Penalised]:
        return self.penalised([1.0] * (len(self.terms) - 1))

    def estimate(
        self, point: Point, penalty: float, duals: Sequence[Array], cheap: bool = False
    ) -> Estimate:
        """From any multipliers, which one prox turns into exact subgradients."""
        # σ turns the rounding of Cx into an error in y, so it falls where x is unusually large.
        size = self.backend.largest(point.x / self.balance.unit) / self.balance.length
        parts = (
            self.natural if not _FAR < size < math.inf else self.penalised([1 / size] * len(duals))
        )
        pairs = zip(parts, duals, strict=True)
        splits = [part.split(part.term.image(point.x), y) for part, y in pairs]
        estimate = Estimate(self, point, penalty, splits, cheap)
        estimate.cold = not any(map(self.backend.largest, duals))
        return estimate

    def review(self, here: Candidate, tol: float) -> Review:
        """Search the flat directions of the augmented Lagrangian at the point's multipliers."""
        assert isinstance(here, Estimate)
        # Only a loss that is nearly zero can fall far along a slope at the level of rounding.
        if here.residual <= self.eps**0.75 and not self.f.has_conjugate:
            return Review(None)
        # With no curvature but that of a bare Jacobian, the search could not tell flat from curved.
        if self.f.lipschitz == 0 and any(split.prox.eigenform is None for split in here.splits):
            return Review(None)
        duals = [split.multiplier for split in here.splits]
        point = Lagrangian(self.f, self.balance.diagonal, self.natural, duals).over(here.point)
        sparse = point.hessian.sparse_work() < point.hessian.size**2 + 250 * cost.CALL
        order = _SPARSE_ORDER if sparse else THOROUGH_ORDER
        metric = Metric(point.curvature_scales(), self.g)
        found, conclusive = self._search(here, point, metric, tol, order)
        if found is None:
            return Review(None, conclusive)
        lower = cast(LagrangianPoint, found[0])
        return Review(Estimate(self, lower.inner, found[1], lower.splits))

    def _least_objective(self, tol: float) -> float:
        """If f is flat, or least at the origin, the terms give the scale."""
        slope, length = self._own_slope or self._slope / _FLOOR, self._length / _FLOOR
        return super()._least_objective(tol) or tol * slope * length

    def observe(self, x: Array, splits: Sequence[Split]) -> None:
        """Raise the stand-ins. An estimated size counts only as far as the iterates bear it out."""
        balance, largest = self.balance, self.backend.largest
        if self._length < _FLOOR * balance.length:
            pairs = zip(balance.row_units, splits, strict=False)
            length = max(largest(x / balance.unit), *(largest(u * split.z) for u, split in pairs))
            length = max(length, self.multiplier_size(splits) / balance.penalty)
            self._length = max(self._length, _FLOOR * min(balance.length, length))
        if not self._own_slope:
            self._slope = max(
                self._slope, _FLOOR * min(balance.slope, self.multiplier_size(splits))
            )

    def note_curvature(self, point: Point) -> None:
        """Where f has flattened out, its gradient at the origin is too large a scale."""
        largest, balance = self.backend.largest, self.balance
        local = largest(point.curvature_scales() * balance.unit**2) * largest(
            point.x / balance.unit
        )
        share = max(_ratio(local, self._own_slope), self.eps**0.25)
        self._reference = min(share, 1.0) * balance.reference

    def multiplier_size(self, splits: Sequence[Split]) -> float:
        pairs = zip(self.balance.row_units, splits, strict=False)
        return max(self.backend.largest(split.multiplier / unit) for unit, split in pairs)

    def _least_length(self, length: float) -> float:
        """What stands in for an x of this size. However large the forces are, bounds limit it."""
        if not self._cancellation * length < self._length:
            return 0.0
        return min(self._length, _FLOOR * self.balance.allowed or math.inf)

    def vanishes(self, x: Array) -> bool:
        length = self.backend.largest(x / self.balance.unit)
        return length < self._least_length(length)

    def primal(self, x: Array, splits: Sequence[Split]) -> float:
        """Of Cx = z."""
        largest, worst = self.backend.largest, 0.0
        length = largest(x / self.balance.unit)
        least = self._least_length(length)
        length, cancelled = max(length, least), max(self._cancellation * length, least)
        for unit, widest, split in zip(self.balance.row_units, self._widest, splits, strict=False):
            error = split.image - split.z
            if plain := largest(error):
                size = max(largest(split.z) + plain, cancelled * widest)
                worst = max(worst, plain / size, _ratio(largest(unit * error), length))
        return worst

    def blur(self, splits: Sequence[Split]) -> float:
        """The rounding in the slopes of the penalties. At a wild x they all round to zero.

        So they do beside a far offset, unless the term has pieces, whose prox never subtracts it.
        """
        sizes = (
            self.backend.largest(s.penalty * z / u)
            for t, u, s in zip(self.terms, self.balance.row_units, splits, strict=True)
            if not t.is_box
            for z in ([s.z] if t.pieces else [s.z, t.resting_point])
        )
        return min(self.eps * max(sizes, default=0.0) / self.balance.slope, 1.0)

    def dual_scales(
        self, point: Point, pulls: Sequence[Array], multiplier_size: float
    ) -> tuple[float, float]:
        """What a residual of ∇f + Σ C'y = 0 is relative to, in either units."""
        largest, balance = self.backend.largest, self.balance
        # If f is least at zero, its gradient there is no scale, but its curvature gives one.
        sizes = self._reference if self._own_slope else balance.diagonal * abs(point.x)
        for part in (point.gradient, *pulls):
            sizes = self.backend.xp.maximum(sizes, abs(part))
        slope = max(largest(balance.unit * sizes), self._slope)
        cancelled = self._cancellation * max(slope, self._column_norm * multiplier_size)
        cancelled = max(cancelled, self._slope)
        return max(largest(sizes), cancelled * self._widest[-1]), max(slope, cancelled)

    def dual(self, residual: Array, scales: tuple[float, float]) -> float:
        largest = self.backend.largest
        balanced = largest(self.balance.unit * residual)
        return max(_ratio(largest(residual), scales[0]), _ratio(balanced, scales[1]))

    def objective_size(
        self, point: Point, values: Sequence[float], multiplier_size: float
    ) -> float:
        """The objective, or what stands in for one that cancels or vanishes."""
        dot, balance = self.backend.dot, self.balance
        parts = sum(map(abs, values)) + dot(abs(point.x), abs(point.gradient) + balance.reference)
        slope = max(self._slope, multiplier_size, self._own_slope)
        length = max(self._length, _FLOOR * self.backend.largest(point.x / balance.unit))
        floor = slope * length + self._slope * length / _FLOOR
        if not self._own_slope:
            floor += _FLOOR * dot(balance.diagonal, point.x**2)
        return max(abs(sum(values)), self._cancellation * parts, floor)


def _ratio(error: float, size: float) -> float:
    return error / size if size else (1.0 if error else 0.0)


class Estimate(Candidate):
    """A point in the domain of g, with a split of each term. `cheap` to improve, or not."""

    judge: TermsJudge
    cold = False  # its multipliers only reflect how far a guess at x is from feasible

    def __init__(
        self,
        judge: TermsJudge,
        point: Point,
        penalty: float,
        splits: Sequence[Split],
        cheap: bool = False,
    ) -> None:
        super().__init__(judge, point, penalty)
        self.splits, self._cheap = splits, cheap
        self._values = [point.value, penalty]
        for term, split in zip(judge.terms, splits, strict=False):
            # A constraint holds only up to the residual, so it is valued at z.
            value = math.inf if term.is_box else term.h.value(split.image)
            self._values.append(value if value < math.inf else split.prox.value)
        self.objective = sum(self._values)
        pairs = zip(judge.terms, splits, strict=False)
        self.duals = [judge.backend.xp.reshape(s.multiplier, term.shape) for term, s in pairs]

    @lazy
    def pulls(self) -> list[Array]:
        pairs = zip(self.judge.terms, self.splits, strict=False)
        return [term.pull(split.multiplier) for term, split in pairs]

    @lazy
    def local(self) -> Residual:
        return Residual(self.point, self.judge.metric, pull=sum(self.pulls[1:], self.pulls[0]))

    @lazy
    def own_split(self) -> Split:
        """That of g."""
        local = self.local
        return Split(
            self.x,
            local.metric.outward(local.prox.point),
            local.push,
            local.prox,
            self.judge.own_penalty,
        )

    @lazy
    def residual(self) -> float:
        """The largest of the primal and dual residuals, and of their effect on the objective."""
        judge, dot, splits = self.judge, self.judge.backend.dot, [*self.splits, self.own_split]
        pulls, multipliers = [*self.pulls, splits[-1].multiplier], judge.multiplier_size(splits)
        dual = sum(pulls, self.point.gradient)
        judge.observe(self.x, splits)
        slip = abs(sum(dot(split.multiplier, split.image - split.z) for split in splits))
        slip += abs(dot(self.x, dual))
        if not math.isfinite(slip):
            return math.nan
        return max(
            # The split of g is a step from x, which a vanishing x gives no scale to.
            judge.primal(self.x, self.splits if judge.vanishes(self.x) else splits),
            judge.blur(splits) ** 2,
            judge.dual(dual, judge.dual_scales(self.point, pulls, multipliers)),
            _ratio(slip, judge.objective_size(self.point, self._values, multipliers)),
        )

    @lazy
    def gap(self) -> float | None:
        """From the tangents of each h at z, and the parabola below a strongly convex f."""
        judge, dot = self.judge, self.judge.backend.dot
        if not judge.has_gap or not math.isfinite(self.objective):
            return None
        gradient = sum(self.pulls, self.point.gradient)
        prox = prox_of(judge.g, self.x - gradient / judge.modulus, 1 / judge.modulus)
        move = prox.point - self.x
        gap = self.penalty - prox.value - dot(gradient, move) - judge.modulus * dot(move, move) / 2
        for value, split in zip(self._values[2:], self.splits, strict=True):
            gap += value - split.prox.value - dot(split.multiplier, split.image - split.z)
        return abs(gap / self.objective) if self.objective else math.inf

    def _changeable(self) -> float:
        balance, dot = self.judge.balance, self.judge.backend.dot
        forces = sum(dot(abs(split.multiplier), abs(split.image)) for split in self.splits)
        return super()._changeable() + forces + _FLOOR * balance.slope * balance.length

    def _measure_curvature(self) -> None:
        self.judge.note_curvature(self.point)

    def descends_from(self, other: Iterate, share: float = 0.0) -> bool:
        return False  # the objective of an infeasible point proves nothing

    def better_than(self, other: Iterate) -> bool:
        """Without constraints the objective is true, and a clear difference in it decides."""
        balance, fall = self.judge.balance, other.objective - self.objective
        size = abs(self.objective) + _FLOOR * balance.slope * balance.length
        if self.judge.finite and abs(fall) > _CLEARLY * size:
            return fall > 0
        return super().better_than(other)

    def final(self, previous: Iterate | None, tol: float) -> bool:
        if previous is None or not self._cheap:
            return True
        return self.residual <= _POLISHED * tol or self.residual > previous.residual / 2

    def reconsider(self, tol: float) -> None:
        if self.gap is not None and not self.error <= tol and self.residual <= tol:
            self.gap = None  # the rounding of a term's value has swamped it
            self._forget()
