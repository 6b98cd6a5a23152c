"""The points of min f + g, with their duality gaps and residuals."""

from __future__ import annotations

import math

from fbtn_core.backends import Array, backend_of
from fbtn_core.certify.audit import audit_gradient
from fbtn_core.certify.iterate import FINAL_RESIDUAL, ROUNDINGS, Iterate, Review
from fbtn_core.certify.residual import Residual
from fbtn_core.certify.valleys import THOROUGH_ORDER, Effort, Valley
from fbtn_core.prepare.metric import Metric
from fbtn_core.prox.base import Growth, StructuredTerm, prox_of
from fbtn_core.smooth.base import Point
from fbtn_core.support.lazy import lazy

_FAR_BELOW = 1e4  # rounding level counts as final if it is this far below tol, as in float64
_CONSTANT_SHARE = 100.0  # an objective this many times what x can change is mostly constant


def feasible_start(g: StructuredTerm, x: Array) -> tuple[Array, float]:
    """x, or a point near it in the domain of g, and the value of g there."""
    penalty = g.value(x)
    if penalty < math.inf:
        return x, penalty
    prox = prox_of(g, x, 1.0)
    return prox.point, prox.value


def point_at_origin(start: Point) -> Point | None:
    """The same term at zero; None if it cannot be evaluated there."""
    backend = backend_of(start.x)
    if backend.largest(start.x) == 0:
        return start
    if not start.term.probe_origin:
        return None
    try:
        origin = start.term.at(backend.xp.zeros_like(start.x))
        return origin if math.isfinite(origin.value + backend.largest(origin.gradient)) else None
    except (ArithmeticError, ValueError):  # the user's f is not defined there
        return None


class Judge:
    """Flat terms f and g, with the scales against which their residuals are measured.

    Parameters
    ----------
    start : Point
        f at the starting point.
    earlier : Judge, optional
        One with the same f, whose measurements of it are reused.
    """

    def __init__(self, start: Point, g: StructuredTerm, earlier: Judge | None = None) -> None:
        f = start.term
        self.f, self.g, self.backend = f, g, backend_of(start.x)
        self.eps = self.backend.eps(start.x)
        self.has_gap = g.growth is Growth.SUPERLINEAR or (
            g.growth is Growth.LINEAR and f.has_conjugate
        )
        self.start, self._iterates, self.wary = start, 0, False
        self.origin: Point | None = earlier.origin if earlier else point_at_origin(start)
        self._earlier_metric = earlier.metric if earlier and f.quadratic else None

    @lazy
    def metric(self) -> Metric:
        earlier = self._earlier_metric
        return Metric(
            earlier.diagonal if earlier else self.start.curvature_scales(), self.g, earlier
        )

    @lazy
    def first_descent(self) -> float:
        """About the most that f falls by a step from the origin along one entry."""
        metric = self.metric
        slope = self.backend.largest(metric.outward((self.origin or self.start).gradient))
        return slope * (slope / metric.curvature) if metric.curvature else 0.0

    def iterate(
        self, point: Point, penalty: float, step: float | None = None, envelope: float | None = None
    ) -> Candidate:
        """A point of f, where g has the value `penalty`, as the driver wants it."""
        candidate = Candidate(self, point, penalty)
        candidate.step, candidate.envelope = step, envelope
        self._iterates += 1
        if self._iterates > 1 and self._iterates.bit_count() == 1:  # ever more rarely
            candidate.renew_metric()
        return candidate

    def review(self, here: Candidate, tol: float) -> Review:
        """Search the flat directions from a point."""
        if self._too_curved_to_hide(here, tol):
            return Review(None)
        point, metric = here.point.refined(), here.local.metric
        found, conclusive = self._search(here, point, metric, tol, THOROUGH_ORDER)
        return Review(found and self.iterate(*found), conclusive)

    def _too_curved_to_hide(self, here: Candidate, tol: float) -> bool:
        """Whether f is known to curve so much in every direction that no search is needed."""
        local, metric = here.local, here.local.metric
        share = here.point.hessian.least_share() if self.f.quadratic else 0.0
        if not share:
            return False
        least = share * self.backend.least(metric.outward(metric.outward(metric.diagonal)))
        # The Hessian's norm is at most its order times its diagonal, which the step is made for.
        order, norm = here.point.hessian.per_output()[0].size, self.backend.norm
        slope = (1 + order) * (norm(local.violation) + 4 * self.eps * norm(local.z) / local.natural)
        return slope * slope <= 2 * least * tol * min(here.reach, abs(here.objective))

    def _least_objective(self, tol: float) -> float:
        """What stands in for an objective that vanishes."""
        at_origin = min(
            abs((self.origin or self.start).value), _CONSTANT_SHARE * self.first_descent
        )
        # An exact fit has a floor to reach; a loss that only tends to zero has none.
        return at_origin * (tol if self.f.quadratic else math.sqrt(tol))

    def _search(
        self, here: Candidate, point: Point, metric: Metric, tol: float, thorough_order: int
    ) -> tuple[tuple[Point, float] | None, bool]:
        matters = tol * (here.reach + self._least_objective(tol))
        effort = Effort(matters, here.reach, thorough_order, self.wary)
        valley = Valley(point, here.penalty, metric, effort)
        found = valley.floor()
        self.wary |= found is not None
        return found, valley.conclusive


class Candidate(Iterate):
    """A point in the domain of g. Its gap and residual are computed when first read."""

    def __init__(self, judge: Judge, point: Point, penalty: float) -> None:
        super().__init__(point, point.value + penalty)
        self.judge, self.penalty = judge, penalty
        self._metric_is_own = judge.f.quadratic

    @lazy
    def local(self) -> Residual:
        """The gradient and the violations here, in the latest metric."""
        return Residual(self.point, self.judge.metric)

    @lazy
    def residual(self) -> float:
        if not math.isfinite(self.objective):
            return math.nan
        return self.local.relative(self.objective, self.judge.origin, self.judge.start, self.reach)

    @property
    def steepness(self) -> float:
        if self.duals:
            return math.inf
        return self.judge.backend.largest(self.local.metric.inward(self.local.violation))

    @lazy
    def reach(self) -> float:
        """The size of the objective, without a constant that dwarfs all that x can change."""
        judge, size = self.judge, abs(self.point.value) + abs(self.objective - self.point.value)
        if not size > _CONSTANT_SHARE * judge.first_descent:
            return size
        return min(size, _CONSTANT_SHARE * self._changeable())

    def _changeable(self) -> float:
        judge = self.judge
        slopes = abs((judge.origin or judge.start).gradient) + abs(self.point.gradient)
        return judge.first_descent + judge.backend.dot(slopes, abs(self.x))

    @property
    def _gap_in_reach(self) -> float:
        gap, size = self.gap, abs(self.objective)
        if gap is None or math.isnan(gap):
            return math.inf
        if gap == 0 or size <= self.reach:
            return gap
        return gap * size / self.reach if self.reach else math.inf

    @lazy
    def error(self) -> float:
        """The gap. Where a constant makes that look small, the residual must bear it out."""
        if self.gap is None:
            return super().error
        telling = self._gap_in_reach
        return max(min(telling, super().error), self.gap) if telling > self.gap else telling

    def release(self) -> None:
        """Free the vectors that only a step from here needs."""
        vars(self).pop("local", None)
        if self.point not in (self.judge.start, self.judge.origin):
            self.point._release()

    def _forget(self, *names: str) -> None:
        for name in (*names, "error"):
            vars(self).pop(name, None)

    def proven(self, tol: float) -> bool:
        return self._gap_in_reach <= tol

    def renew_metric(self) -> None:
        """Measure in the curvature at this point, which may differ from that at earlier ones."""
        if not self._metric_is_own and math.isfinite(self.objective):
            self._metric_is_own = True
            self._measure_curvature()
            self._forget("local", "residual")

    def _measure_curvature(self) -> None:
        self.judge.metric = Metric(self.point.curvature_scales(), self.judge.g)

    @lazy
    def gap(self) -> float | None:
        """(primal - dual) / |primal|, at the gradient scaled into the dual's domain."""
        judge, gradient = self.judge, self.point.gradient
        if not judge.has_gap or not math.isfinite(self.objective):
            return None
        t, conjugate = judge.g.conjugate(-gradient)
        gap = self.penalty + conjugate + t * judge.backend.dot(gradient, self.x)
        if t < 1:
            gap += self.point.dual_slack(t)
        if self.objective:
            return abs(gap / self.objective)
        return 0.0 if gap == 0 and self.residual == 0 else math.inf  # both may have underflowed

    def certified(self, tol: float) -> bool:
        if self.error <= tol:
            self.renew_metric()
        if not self.error <= tol:
            return False
        if self.gap is not None:
            # A gap allows a residual of about its root; more is hidden by a huge force on a bound.
            explained = math.sqrt(min(_CONSTANT_SHARE**3 * self.gap, tol))
            if self.residual > max(explained, FINAL_RESIDUAL * tol):
                return False
        if not self.judge.f.trusted:
            audit_gradient(self.judge.f, self.point, tol)
        return True

    def final(self, previous: Iterate | None, tol: float) -> bool:
        if self.gap is not None:
            return self.residual <= FINAL_RESIDUAL * tol
        rounding = ROUNDINGS * self.judge.eps
        if self.residual <= rounding and (previous is None or rounding < tol / _FAR_BELOW):
            return True
        return previous is not None and not self.descends_from(previous, tol)

    def reconsider(self, tol: float) -> None:
        # At an objective near zero, or a weight near rounding, the relative gap is all noise. So
        # is the residual of a small entry that nearly dependent columns tie to huge ones.
        judge = self.judge
        # Only the search of flat directions can tell that apart from a real residual, for a loss.
        nearly = tol * judge.eps**-0.25 if judge.f.has_conjugate else tol
        if self.error <= tol or not self.residual <= nearly:
            return
        self.renew_metric()
        tied = Residual(self.point, judge.metric, tied=judge.f.has_conjugate)
        unexplained = tied.relative(self.objective, judge.origin, judge.start, self.reach)
        enough = tol if self.gap is None else min(ROUNDINGS * judge.eps, tol)
        if unexplained <= enough and self.residual <= nearly:
            self.gap, self.residual = None, unexplained
            self._forget()
