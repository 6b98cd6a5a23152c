"""The relative optimality residual of a point: the certificate where there is no duality gap."""

from __future__ import annotations

import math

from fbtn_core.backends import Array, backend_of
from fbtn_core.prepare.metric import Metric
from fbtn_core.prox.base import Prox, prox_of
from fbtn_core.smooth.base import Point
from fbtn_core.support.lazy import lazy

# A prox-gradient step resolves a residual only if it is within this factor of the size of x.
_STEP_RANGE = 1e4
_LONG = 2000  # entries, from which their memory and their zeros matter


class Residual:
    """R(x) = (x - T(x))/γ at one point, in a metric's units.

    If the entries are `tied`, rounding any of them explains a residual in all. The `pull` of
    further terms adds to the gradient.

    Attributes
    ----------
    z, gradient : array
        x and the gradient of f in those units.
    natural : float
        The step γ that suits them.
    """

    def __init__(
        self, point: Point, metric: Metric, tied: bool = False, pull: Array | None = None
    ) -> None:
        self._point, self.metric, self._backend = point, metric, backend_of(point.x)
        gradient = point.gradient if pull is None else point.gradient + pull
        self.z, self.gradient = metric.inward(point.x), metric.outward(gradient)
        self.natural = metric.natural_step(self.z, self.gradient)
        self._rounding = 4 * self._backend.eps(point.x)
        self._rounded = self._backend.norm(self.z) if tied else None

    def _prox(self, gamma: float) -> Prox:
        return prox_of(self.metric.g, self.z - gamma * self.gradient, gamma)

    def _at(self, gamma: float) -> Array:
        return (self.z - self._prox(gamma).point) / gamma

    @lazy
    def prox(self) -> Prox:
        """With the natural step."""
        return self._prox(self.natural)

    @lazy
    def violation(self) -> Array:
        """R with the natural step: zero in the entries that are optimal given the others."""
        if self.z.shape[0] > _LONG and self.metric.g.pieces():
            return self._at(self.natural)  # such a prox is cheaper to repeat than to keep
        return (self.z - self.prox.point) / self.natural

    @lazy
    def push(self) -> Array:
        """The subgradient of g at the prox's point, in the user's units."""
        argument = self.z - self.natural * self.gradient
        return self.metric.inward(argument - self.prox.point) / self.natural

    def relative(self, objective: float, origin: Point | None, start: Point, reach: float) -> float:
        """The larger of ‖R‖ relative to the gradients, and of the step γR relative to x.

        The first alone would overlook entries with tiny columns, the second a diverging x. The
        gradient at the origin caps the scale, so that a wild x cannot make R look small. `reach`
        is the size of the objective without its constant part.
        """
        largest, metric, natural = self._backend.largest, self.metric, self.natural
        at_origin = math.inf if origin is None else largest(metric.outward(origin.gradient))
        size, steepest, violation = self._backend.largest_of(self.z, self.gradient, self.violation)
        if at_origin == 0:  # f is least at zero, and only the start gives the problem a scale
            size = max(size, largest(metric.inward(start.x)) / _STEP_RANGE)
        size = size or natural * violation
        slope = max(min(at_origin or math.inf, metric.curvature * size), steepest)
        if not math.isfinite(size + steepest + violation):
            return math.nan
        floor = self._gradient_terms(origin or self._point, reach, size)
        if self._point.term.has_conjugate and origin and not self._point.term.quadratic:
            # A loss may flatten out for ever, as on separable classes. This is where that ends.
            floor = floor + at_origin
        worst = self._share(self.violation, natural, size, slope, floor)
        if size and slope and not 1 / _STEP_RANGE <= natural * slope / size <= _STEP_RANGE:
            gamma = size / slope * min(max(natural * slope / size, 1 / _STEP_RANGE), _STEP_RANGE)
            worst = max(worst, self._share(self._at(gamma), gamma, size, slope, floor))
        if metric.spread > _STEP_RANGE:
            worst = max(
                worst,
                self._hidden_descent(
                    min(abs(objective), reach), origin or self._point, slope * size
                ),
            )
        return worst

    def _gradient_terms(self, origin: Point, reach: float, size: float) -> Array | float:
        """The size of the numbers that cancel in the gradient, and leave their rounding there."""
        value = min(abs(self._point.value), abs(origin.value))
        # The value bounds them all. That is too coarse if it dwarfs what a move of x would cause.
        coarse = size and value > self.metric.curvature * (_STEP_RANGE * size) ** 2
        known = self._point.gradient_magnitudes() if coarse else None
        if known is not None:
            return self.metric.outward(known)
        return math.sqrt(self.metric.curvature * min(value, reach))

    def _share(
        self, residual: Array, gamma: float, size: float, slope: float, floor: Array | float
    ) -> float:
        """Of one step, with what rounding explains left out."""
        backend, metric = self._backend, self.metric
        xp, largest, z, gradient = backend.xp, backend.largest, self.z, self.gradient
        scale = 1.0 if metric.scale is None else metric.scale
        moving = [residual, z, gradient, floor, scale]
        if z.shape[0] > _LONG:  # most entries of a long residual are zero
            index = backend.nonzero(residual != 0)
            moving = [
                each if isinstance(each, float) else backend.take(each, index) for each in moving
            ]
        residual, z, gradient, floor, scale = moving
        # What the rounding of tied entries leaves in the gradient does not shrink with the step.
        of_x = self._rounded / min(gamma, self.natural) if self._rounded else abs(z) / gamma
        noise = of_x + abs(gradient) + floor
        excess = xp.maximum(abs(residual) - self._rounding * noise, 0.0)
        if (worst := largest(excess)) == 0:
            return 0.0
        movement, push, *extents = backend.largest_of(
            scale * xp.maximum(gamma * excess - self._rounding * size, 0.0),
            residual - gradient,
            self._point.x,
            scale * (z - gamma * residual),
        )
        return max(worst / max(slope, push), movement / max(size, *extents))

    def _hidden_descent(self, objective: float, origin: Point, energy: float) -> float:
        """The share of the objective that a step as long as the flattest entry allows could gain.

        Where g rules out a change of units, the natural step is too short to move such an entry.
        """
        backend, gamma = self._backend, self.natural * self.metric.spread
        excess = backend.largest(self._at(gamma)) - self._rounding * backend.largest(self.gradient)
        change = backend.dot(abs(origin.gradient), abs(self._point.x))
        scale = max(objective, change / _STEP_RANGE) or energy
        if not (excess > 0 and scale):
            return 0.0
        share = gamma * excess * excess / scale
        if self.metric.spread > self._rounding**-0.75:
            # Such entries are lost in the rounding of any objective: the step itself must vanish.
            return max(share, gamma * excess / (backend.largest(self.z) or gamma * excess))
        return share
