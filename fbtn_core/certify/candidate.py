"""The problem min f + g on flat vectors, and the certificates of its points."""

from __future__ import annotations

import math

from fbtn_core.backends import Array, backend_of
from fbtn_core.certify.audit import audit_gradient
from fbtn_core.certify.iterate import ROUNDINGS, Iterate
from fbtn_core.certify.residual import Residual
from fbtn_core.prepare.metric import Metric
from fbtn_core.prox.base import Growth, StructuredTerm, prox_of
from fbtn_core.smooth.base import Point
from fbtn_core.support.lazy import lazy

# A gap can be the square of the error in x, so x counts as sharp at this multiple of tol.
_SHARP_RESIDUAL = 5
_FAR_BELOW = 1e4  # rounding level counts as sharp if it is this far below tol, as in float64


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


class Problem:
    """Flat terms f and g, with the scales against which their residuals are measured.

    Parameters
    ----------
    start : Point
        f at the starting point.
    earlier : Problem, optional
        One with the same f, whose measurements of it are reused.
    """

    def __init__(self, start: Point, g: StructuredTerm, earlier: Problem | None = None) -> None:
        f = start.term
        self.f, self.g, self.backend = f, g, backend_of(start.x)
        self.eps = self.backend.eps(start.x)
        self.has_gap = g.growth is Growth.SUPERLINEAR or (
            g.growth is Growth.LINEAR and f.has_conjugate
        )
        self.start, self._iterates = start, 0
        self.origin: Point | None = earlier.origin if earlier else point_at_origin(start)
        self._earlier_metric = earlier.metric if earlier and f.quadratic else None

    @lazy
    def metric(self) -> Metric:
        return Metric(self.start, self.g, self._earlier_metric)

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


class Candidate(Iterate):
    """A point in the domain of g. Its gap and residual are computed when first read."""

    def __init__(self, problem: Problem, point: Point, penalty: float) -> None:
        self.problem, self.point, self.penalty = problem, point, penalty
        self.x, self.intercept = point.x, point.intercept
        self.objective = point.value + penalty
        self._metric_is_own = problem.f.quadratic

    @lazy
    def local(self) -> Residual:
        """The gradient and the violations here, in the latest metric."""
        return Residual(self.point, self.problem.metric)

    @lazy
    def residual(self) -> float:
        if not math.isfinite(self.objective):
            return math.nan
        return self.local.relative(self.objective, self.problem.origin, self.problem.start)

    def renew_metric(self) -> None:
        """Measure in the curvature at this point, which may differ from that at earlier ones."""
        if not self._metric_is_own and math.isfinite(self.objective):
            self._metric_is_own = True
            self.problem.metric = Metric(self.point, self.problem.g)
            for name in ("local", "residual"):
                vars(self).pop(name, None)

    @lazy
    def gap(self) -> float | None:
        """(primal - dual) / |primal|, at the gradient scaled into the dual's domain."""
        problem, gradient = self.problem, self.point.gradient
        if not problem.has_gap or not math.isfinite(self.objective):
            return None
        t, conjugate = problem.g.conjugate(-gradient)
        gap = self.penalty + conjugate + t * problem.backend.dot(gradient, self.x)
        if t < 1:
            gap += self.point.dual_slack(t)
        if self.objective:
            return abs(gap / self.objective)
        return 0.0 if gap == 0 and self.residual == 0 else math.inf  # both may have underflowed

    def certified(self, tol: float) -> bool:
        if self.error <= tol:
            self.renew_metric()
        if self.error <= tol and not self.problem.f.trusted:
            audit_gradient(self.problem.f, self.point, tol)
        return self.error <= tol

    def sharp(self, previous: Iterate | None, tol: float) -> bool:
        if self.gap is not None:
            return self.residual <= _SHARP_RESIDUAL * tol
        rounding = ROUNDINGS * self.problem.eps
        if self.residual <= rounding and (previous is None or rounding < tol / _FAR_BELOW):
            return True
        return previous is not None and not self.descends_from(previous, tol)

    def reconsider(self, tol: float) -> None:
        # At an objective near zero, or a weight near rounding, the relative gap is all noise.
        if self.gap is not None and not self.gap <= tol:
            self.renew_metric()
            if self.residual <= min(ROUNDINGS * self.problem.eps, tol):
                self.gap = None
