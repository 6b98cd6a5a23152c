"""A point of a problem with terms, with what the solvers need to go on from it."""

from __future__ import annotations

import math
from collections.abc import Sequence

from fbtn_core.backends import Array
from fbtn_core.prepare.flat import FlatProblem
from fbtn_core.prepare.gradient_step import GradientStep
from fbtn_core.prepare.lagrangian import Split
from fbtn_core.smooth.base import Point
from fbtn_core.stopping.candidate import Candidate
from fbtn_core.stopping.check import ROUNDINGS, Check
from fbtn_core.stopping.iterate import Iterate
from fbtn_core.support.lazy import lazy

_FAR = 1e3  # times its typical size: an x that large is far along a flat direction
_CLEARLY = 1e-3  # a share of the objective that rounding does not explain
_NEGLIGIBLE = 1e-12  # an error that no row can lag behind
_FAR_OFF = 0.1  # an error that no column's could exceed by much
_NOISE = 100.0  # times the pooled residual: a smaller entry may stand for zero
_MARGIN = 10.0  # since the size of a row may be many times its bound
_POLISHED = 1e-4  # cheap iterations go on until this share of tol, while they still gain


class PrimalDual(Candidate):
    """A point in the domain of g, with a multiplier for each term. `cheap` to improve, or not."""

    from_search = False  # the search of flat directions found it

    def __init__(
        self,
        problem: FlatProblem,
        point: Point,
        penalty: float,
        duals: Sequence[Array],
        cheap: bool = False,
    ) -> None:
        diagonal = problem.scaling.diagonal if problem.f.quadratic else None
        super().__init__(Check(problem, point, penalty, duals, diagonal))
        self._cheap = cheap

    @classmethod
    def at(
        cls, problem: FlatProblem, x: Array, duals: Sequence[Array], cheap: bool = False
    ) -> PrimalDual:
        return cls(problem, problem.f.at(x), problem.g.value(x), duals, cheap)

    @classmethod
    def cold_start(cls, problem: FlatProblem) -> PrimalDual:
        return cls.at(problem, problem.feasible(problem.zeros)[0], [t.zeros for t in problem.terms])

    @classmethod
    def of_splits(
        cls,
        problem: FlatProblem,
        point: Point,
        penalty: float,
        splits: Sequence[Split],
        cheap: bool,
    ) -> PrimalDual:
        """Their images may carry the rounding of many updates, so the test takes its own."""
        estimate = cls(problem, point, penalty, [split.multiplier for split in splits], cheap)
        estimate.splits = list(splits)
        return estimate

    @lazy
    def error(self) -> float:
        """If the rows are far off at the start, the columns need no test."""
        rows = self.check.rows if self.is_start and not self.problem.has_gap else ()
        if (error := max((each.misses for each in rows), default=0.0)) > _FAR_OFF:
            self.pooled = error
            return error
        return super().error

    @lazy
    def cold(self) -> bool:
        """Whether it has no multipliers. Those of its splits then only reflect a guess at x."""
        return not any(map(self.problem.backend.largest, self.duals))

    @lazy
    def _size(self) -> float:
        """Of x, as a multiple of its typical size."""
        scaling = self.problem.scaling
        return self.problem.backend.largest(self.x / scaling.unit) / scaling.length

    @lazy
    def splits(self) -> list[Split]:
        """One prox turns each multiplier into an exact subgradient."""
        problem, size = self.problem, self._size
        # σ turns the rounding of Cx into an error in y, so it falls where x is unusually large.
        far = _FAR < size < math.inf
        parts = problem.penalised([1 / size] * len(self.duals)) if far else problem.natural
        triples = zip(parts, self.check.images, self.duals, strict=True)
        return [part.split(image, y) for part, image, y in triples]

    @lazy
    def local(self) -> GradientStep:
        first, *others = self.check.adjoints
        return GradientStep(self.point, self.problem.metric, adjoint=sum(others, first))

    @lazy
    def own_split(self) -> Split:
        """That of g."""
        local, metric = self.local, self.local.metric
        z = metric.outward(local.prox.point)
        return Split(self.x, z, local.push, local.prox, metric.diagonal)

    @lazy
    def pooled(self) -> float:
        """The residual, if no row or column counted as smaller than the typical one."""
        check, scaling, backend = self.check, self.problem.scaling, self.problem.backend
        if max(check.residual, self.problem.eps) == max(check.effect, self.problem.eps):
            return max(check.effect, self.problem.eps)
        floors = [scaling.length / unit for unit in scaling.row_units[:-1]]
        pairs = zip(
            [*check.rows, check.columns], [*floors, scaling.slope / scaling.unit], strict=True
        )
        errors = (abs(m.residual) / (m.size + abs(m.residual) + floor) for m, floor in pairs)
        return max(*map(backend.largest, errors), check.effect, self.problem.eps)

    @lazy
    def merit(self) -> float:
        """A row that is far smaller than the others has an error of 1 until nearly the end."""
        if self.gap is not None or not _NEGLIGIBLE < self.error < math.inf:
            return self.error
        return math.sqrt(self.error * self.pooled)

    def better_than(self, other: Iterate) -> bool:
        """Without constraints the objective is true, and a clear difference in it decides."""
        scaling, fall = self.problem.scaling, other.objective - self.objective
        size = abs(self.objective) + _CLEARLY**2 * scaling.slope * scaling.length
        if self.problem.finite and abs(fall) > _CLEARLY * size:
            return fall > 0
        return self.merit < other.merit

    def suffices(self, tol: float) -> bool:
        """Whether the solvers have reached their aim, which with constraints lies beyond tol."""
        return self.error <= (tol if self.problem.finite else tol / _MARGIN)

    def final(self, previous: Iterate | None, tol: float) -> bool:
        if previous is None:
            return True
        return self.suffices(tol) and (not self._cheap or self._is_polished(previous, tol))

    def _is_polished(self, previous: Iterate, tol: float) -> bool:
        error, rows, largest = self.residual, self.check.rows, self.problem.backend.largest
        if not self.problem.finite:  # constraints are what users check, in absolute terms
            error = max(min(each.error, _POLISHED * largest(each.residual)) for each in rows)
        return error <= _POLISHED * tol or self.residual > previous.residual / 2

    def or_cold(self) -> PrimalDual:
        """Zero instead, if this point is both far out and far from optimal."""
        problem, scaling, largest = self.problem, self.problem.scaling, self.problem.backend.largest
        if not problem.reference:
            return self
        pairs = zip(self.duals, scaling.row_units, strict=False)
        force = max(largest(y / unit) for y, unit in pairs) / scaling.penalty
        size = max(scaling.length, scaling.slope / scaling.penalty)
        if max(largest(self.x / scaling.unit), force) < _FAR * size or self.pooled < _CLEARLY:
            return self
        return PrimalDual.cold_start(problem)

    def cleaned(self, tol: float) -> PrimalDual:
        """With zeros for the entries of x and y that are only noise, if that lowers the error.

        A row that holds nothing else is as large as its own error, however small that gets.
        """
        if self.error <= tol or self.gap is not None:
            return self
        if not any(self.check.values) and not self.problem.backend.largest(self.point.gradient):
            zeros = [term.zeros for term in self.problem.terms]  # any feasible x is optimal
            return self._or(PrimalDual(self.problem, self.point, self.penalty, zeros, self._cheap))
        noise = self.pooled
        if not noise <= tol:  # in an exact fit, noise is worth much beside the objective
            noise = _NOISE * max(each.error for each in [*self.check.rows, self.check.columns])
        if not noise <= tol:
            return self
        problem, scaling, xp = self.problem, self.problem.scaling, self.problem.backend.xp
        x, largest = abs(self.x) / scaling.unit, problem.backend.largest
        duals = [abs(y) / unit for y, unit in zip(self.duals, scaling.row_units, strict=False)]
        length = _NOISE * noise * max(largest(x), scaling.length)
        slope = _NOISE * noise * max(*map(largest, duals), scaling.slope)
        point = xp.where(problem.own.tied(x) > length, self.x, 0.0)
        triples = zip(problem.terms, duals, self.duals, strict=True)
        duals = [xp.where(term.tied(size) > slope, y, 0.0) for term, size, y in triples]
        if not problem.g.value(point) < math.inf:
            point = problem.own.nearest(point).point
        return self._or(PrimalDual.at(problem, point, duals, self._cheap))

    def or_zero(self, tol: float) -> PrimalDual:
        """Zero instead, if it is as good, or too near for the test to tell them apart.

        Only idle bounds then give x a size, and the rounding of a distant one would blur each row.
        """
        problem, origin = self.problem, self.problem.reference
        if origin is None:
            return self
        parts = problem.backend.dot(abs(self.x - origin.x), abs(self.point.gradient))
        is_near = self._size * problem.scaling.length <= tol * problem.scaling.least_length
        if not (is_near or abs(origin.value - self.objective) <= ROUNDINGS * problem.eps * parts):
            return self
        zero = PrimalDual(problem, origin, problem.g.value(origin.x), self.duals, self._cheap)
        return zero if zero.penalty < math.inf and zero.error <= tol else self

    def _or(self, other: PrimalDual) -> PrimalDual:
        return other if other.error < self.error and math.isfinite(other.objective) else self
