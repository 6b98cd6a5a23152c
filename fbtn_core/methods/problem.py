"""The problem min f + g on flat vectors, and the certificates of its points."""

from __future__ import annotations

import math

from fbtn_core.backends import Array, backend_of
from fbtn_core.lazy import lazy
from fbtn_core.meter import count
from fbtn_core.methods.audit import audit_gradient
from fbtn_core.methods.driver import ROUNDINGS, Iterate
from fbtn_core.methods.metric import Metric
from fbtn_core.prox.base import Growth, Prox, StructuredTerm
from fbtn_core.smooth.base import Point, SmoothTerm

# A prox-gradient step resolves a residual only if it is within this factor of the size of x.
_STEP_RANGE = 1e4
# A gap can be the square of the error in x, so x counts as sharp at this multiple of tol.
_SHARP_RESIDUAL = 5


def prox_of(g: StructuredTerm, v: Array, gamma: float) -> Prox:
    count("prox")
    return g.proximal(v, gamma)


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

    def __init__(
        self, f: SmoothTerm, g: StructuredTerm, start: Point, earlier: Problem | None = None
    ) -> None:
        self.f, self.g, self.backend = f, g, backend_of(start.x)
        self.eps = self.backend.eps(start.x)
        self.has_gap = g.growth is Growth.SUPERLINEAR or (
            g.growth is Growth.LINEAR and f.has_conjugate
        )
        self._start, self._iterates = start, 0
        self.origin: Point | None = earlier.origin if earlier else point_at_origin(start)
        self._earlier_metric = earlier.metric if earlier and f.quadratic else None

    @lazy
    def metric(self) -> Metric:
        return Metric(self._start, self.g, self._earlier_metric)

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

    def reference_slope(self, metric: Metric) -> tuple[float, float]:
        """The size of the gradient at zero, and the least size to assume for x.

        Measuring against zero keeps a wild x0 or a diverging x from making residuals look small.
        If f is least at zero, nothing but the starting point gives the problem a scale.
        """
        if self.origin is None:
            return math.inf, 0.0
        slope = self.backend.largest(metric.outward(self.origin.gradient))
        if slope:
            return slope, 0.0
        return math.inf, self.backend.largest(metric.inward(self._start.x)) / _STEP_RANGE


class Candidate(Iterate):
    """A point in the domain of g. Its gap and residual are computed when first read."""

    def __init__(self, problem: Problem, point: Point, penalty: float) -> None:
        self._problem, self.point, self.penalty = problem, point, penalty
        self.x, self.intercept = point.x, point.intercept
        self.objective = point.value + penalty
        self._metric_is_own = problem.f.quadratic

    @lazy
    def metric(self) -> Metric:
        return self._problem.metric

    def renew_metric(self) -> None:
        """Measure in the curvature at this point, which may differ from that at earlier ones."""
        if not self._metric_is_own and math.isfinite(self.objective):
            self._metric_is_own = True
            self.metric = self._problem.metric = Metric(self.point, self._problem.g)
            for name in ("scaled", "natural_prox", "violation", "residual"):
                vars(self).pop(name, None)

    @lazy
    def gap(self) -> float | None:
        """(primal - dual) / |primal|, at the gradient scaled into the dual's domain."""
        problem, gradient = self._problem, self.point.gradient
        if not problem.has_gap or not math.isfinite(self.objective):
            return None
        t, conjugate = problem.g.conjugate(-gradient)
        gap = self.penalty + conjugate + t * problem.backend.dot(gradient, self.x)
        if t < 1:
            gap += self.point.dual_slack(t)
        return abs(gap / self.objective) if self.objective else (math.inf if gap else 0.0)

    @lazy
    def scaled(self) -> tuple[Array, Array, float]:
        """x and the gradient in the metric's units, and the natural step there."""
        z, gradient = self.metric.inward(self.x), self.metric.outward(self.point.gradient)
        return z, gradient, self.metric.natural_step(z, gradient)

    def _fixed_point_residual(self, gamma: float) -> Array:
        z, gradient, _ = self.scaled
        return (z - prox_of(self.metric.g, z - gamma * gradient, gamma).point) / gamma

    @lazy
    def natural_prox(self) -> Prox:
        z, gradient, gamma = self.scaled
        return prox_of(self.metric.g, z - gamma * gradient, gamma)

    @lazy
    def violation(self) -> Array:
        """R(x) in the metric's units: zero in the entries that are optimal given the others."""
        return (self.scaled[0] - self.natural_prox.point) / self.scaled[2]

    @lazy
    def residual(self) -> float:
        """The larger of ‖R‖ relative to the gradients, and of the step γR relative to x.

        The first alone would overlook entries with tiny columns, the second a diverging x.
        """
        if not math.isfinite(self.objective):
            return math.nan
        problem, metric, (z, gradient, natural) = self._problem, self.metric, self.scaled
        largest = problem.backend.largest
        reference, least_size = problem.reference_slope(metric)
        size = max(largest(z), least_size) or natural * largest(self.violation)
        slope = max(min(reference, metric.curvature * size), largest(gradient))
        if not math.isfinite(size + largest(gradient) + largest(self.violation)):
            return math.nan
        worst = self._relative(self.violation, natural, size, slope)
        if size and slope and not 1 / _STEP_RANGE <= natural * slope / size <= _STEP_RANGE:
            gamma = size / slope * min(max(natural * slope / size, 1 / _STEP_RANGE), _STEP_RANGE)
            worst = max(
                worst, self._relative(self._fixed_point_residual(gamma), gamma, size, slope)
            )
        if metric.spread > _STEP_RANGE:
            worst = max(worst, self._hidden_descent(natural * metric.spread, slope * size))
        return worst

    def _hidden_descent(self, gamma: float, energy: float) -> float:
        """The share of the objective that a step as long as the flattest entry allows could gain.

        Where g rules out a change of units, the natural step is too short to move such an entry.
        """
        backend, gradient = self._problem.backend, self.scaled[1]
        rounding = 4 * self._problem.eps * backend.largest(gradient)
        excess = max(backend.largest(self._fixed_point_residual(gamma)) - rounding, 0.0)
        origin = self._problem.origin or self.point
        reach = abs(origin.value) + backend.dot(abs(origin.gradient), abs(self.x))
        scale = max(abs(self.objective), reach / _STEP_RANGE) or energy
        return gamma * excess * excess / scale if excess and scale else 0.0

    def _relative(self, residual: Array, gamma: float, size: float, slope: float) -> float:
        problem, metric, (z, gradient, _) = self._problem, self.metric, self.scaled
        xp, largest, rounding = problem.backend.xp, problem.backend.largest, 4 * problem.eps
        value = min(abs(self.point.value), abs((problem.origin or self.point).value))
        floor = math.sqrt(metric.curvature * value)
        if problem.f.has_conjugate and problem.origin:
            # A loss may flatten out for ever, as on separable classes. This is where that ends.
            floor += largest(metric.outward(problem.origin.gradient))
        noise = rounding * (abs(z) / gamma + abs(gradient) + floor)
        excess = xp.maximum(abs(residual) - noise, 0.0)
        if largest(excess) == 0:
            return 0.0
        movement = metric.outward(xp.maximum(gamma * excess - rounding * size, 0.0))
        extent = max(size, largest(self.x), largest(metric.outward(z - gamma * residual)))
        return max(
            largest(excess) / max(slope, largest(residual - gradient)), largest(movement) / extent
        )

    def certified(self, tol: float) -> bool:
        if self.error <= tol:
            self.renew_metric()
        if self.error <= tol and not self._problem.f.trusted:
            audit_gradient(self._problem.f, self.point, tol)
        return self.error <= tol

    def sharp(self, previous: Iterate | None, tol: float) -> bool:
        if self.gap is not None:
            return self.residual <= _SHARP_RESIDUAL * tol
        rounding = ROUNDINGS * self._problem.eps
        if self.residual <= rounding and (previous is None or rounding < tol / _STEP_RANGE):
            return True
        return previous is not None and not self.descends_from(previous, tol)

    def reconsider(self, tol: float) -> None:
        # At an objective near zero, or a weight near rounding, the relative gap is all noise.
        if self.gap is not None and not self.gap <= tol:
            self.renew_metric()
            if self.residual <= min(ROUNDINGS * self._problem.eps, tol):
                self.gap = None
