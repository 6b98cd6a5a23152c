"""The Moreau envelope: any nonsmooth term, smoothed."""

from __future__ import annotations

from typing import Self

from fbtn_core import inputs
from fbtn_core.backends import Array, backend_of
from fbtn_core.linalg.curvature import Curvature
from fbtn_core.linalg.moreau import moreau_hessian
from fbtn_core.prox.base import Proximable, Shape, StructuredTerm, checked_term, flatten
from fbtn_core.smooth.base import Point, SmoothTerm
from fbtn_core.support.lazy import lazy
from fbtn_core.support.meter import count


class MoreauEnvelope(SmoothTerm):
    """f(x) = min over z of g(z) + ‖z - x‖²/(2 gamma).

    For an indicator this is the squared distance to the set over 2 gamma.
    """

    flat_term: StructuredTerm  # g on flat vectors; set by for_shape

    def __init__(self, g: Proximable, gamma: float = 1.0) -> None:
        self.g, self.gamma = checked_term("g", g), inputs.positive("gamma", gamma)
        self.shape, self.lipschitz = g.shape, 1 / self.gamma

    def for_shape(self, shape: Shape, like: Array) -> Self:
        return self.replaced(flat_term=flatten(self.g, shape, like))

    def at(self, x: Array) -> Point:
        return _MoreauPoint(self, x)


class _MoreauPoint(Point):
    term: MoreauEnvelope

    def __init__(self, term: MoreauEnvelope, x: Array) -> None:
        super().__init__(term, x)
        count("prox")
        self._prox = term.flat_term.proximal(x, term.gamma)
        self.gradient = (x - self._prox.point) / term.gamma

    @lazy
    def value(self) -> float:
        return (
            self._prox.value
            + self.term.gamma * backend_of(self.x).dot(self.gradient, self.gradient) / 2
        )

    @lazy
    def hessian(self) -> Curvature:
        return moreau_hessian(self._prox, self.term.gamma, None, self.x)

    def curvature_scales(self) -> Array:
        return backend_of(self.x).full(self.x.shape[0], 1 / self.term.gamma, self.x)
