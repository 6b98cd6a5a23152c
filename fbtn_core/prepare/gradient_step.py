"""One proximal gradient step in a metric's units: where each model of f starts from."""

from __future__ import annotations

from fbtn_core.backends import Array
from fbtn_core.prepare.metric import Metric
from fbtn_core.prox.base import Prox, prox_of
from fbtn_core.smooth.base import Point
from fbtn_core.support.lazy import lazy

_LONG = 2000  # entries, from which their memory matters


class GradientStep:
    """From x to T(x). `adjoint`, the C'y of further terms, adds to the gradient.

    Attributes
    ----------
    z, gradient : array
        x and the gradient in the metric's units.
    natural : float
        The step γ that suits them.
    """

    def __init__(self, point: Point, metric: Metric, adjoint: Array | None = None) -> None:
        gradient = point.gradient if adjoint is None else point.gradient + adjoint
        self.metric = metric
        self.z = metric.inward(point.x)
        self.gradient = metric.outward(gradient)
        self.natural = metric.natural_step(self.z, self.gradient)

    def _prox(self) -> Prox:
        return prox_of(self.metric.g, self.z - self.natural * self.gradient, self.natural)

    @lazy
    def prox(self) -> Prox:
        return self._prox()

    @lazy
    def violation(self) -> Array:
        """(x - T(x))/γ: zero in the entries that are optimal given the others."""
        cheaper_to_repeat = self.z.shape[0] > _LONG and self.metric.g.pieces()
        return (self.z - (self._prox() if cheaper_to_repeat else self.prox).point) / self.natural

    @lazy
    def push(self) -> Array:
        """The subgradient of g at the prox's point, in the user's units."""
        argument = self.z - self.natural * self.gradient
        return self.metric.inward(argument - self.prox.point) / self.natural
