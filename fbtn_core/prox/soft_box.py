"""Bounds that may be broken, at a price."""

import math
from typing import Any, ClassVar

from fbtn_core import inputs
from fbtn_core.backends import Array, Pieces, backend_of, clip
from fbtn_core.linalg.eigenform import Eigenform
from fbtn_core.prox.base import Growth, Prox, StructuredTerm
from fbtn_core.prox.box import Box
from fbtn_core.prox.entrywise import Entrywise, scale_into, weighted_sum
from fbtn_core.prox.piecewise import Piecewise


class SoftBox(Entrywise):
    """g(x) = Σ weight times the distance of each entry from its interval [low, up].

    Parameters
    ----------
    low, up : float, array or None
        As the bounds of `Box`.
    weight : float or array
        One number, or one per entry.
    """

    powers: ClassVar[dict[str, int]] = {"low": -1, "up": -1, "weight": 1}
    finite = True

    def __init__(self, low: Any = None, up: Any = None, weight: Any = 1.0) -> None:
        box = Box(low, up)
        self.low, self.up, self.weight = box.lower, box.upper, inputs.weights("weight", weight)
        self._note_shape()
        if box.growth is Growth.SUPERLINEAR and inputs.smallest(self.weight) > 0:
            self.growth = Growth.LINEAR

    def value(self, x: Array) -> float:
        return weighted_sum(self.weight, abs(x - clip(x, self.low, self.up)))

    def proximal(self, v: Array, gamma: float) -> Prox:
        nearest, reach = clip(v, self.low, self.up), gamma * self.weight
        point = clip(nearest, v - reach, v + reach)

        def eigenform() -> Eigenform:
            moves = ((v > self.low) & (v < self.up)) | (abs(v - nearest) >= reach)
            return Eigenform(backend_of(v).as_real(moves, v))

        return Prox(point, lambda: self.value(point), eigenform=eigenform)

    def conjugate(self, u: Array) -> tuple[float, float]:
        backend, t = backend_of(u), scale_into(u, self.weight)
        return t, t * backend.total(backend.xp.maximum(u * self.low, u * self.up))

    def as_terms(self, like: Array) -> list[tuple[StructuredTerm, Any]]:
        """A hinge at either end."""
        xp, zeros = backend_of(like).xp, 0 * like
        low, up = (xp.where(abs(zeros + end) < math.inf, end, 0.0) for end in (self.low, self.up))
        below = Pieces(kink=low, left=-self.weight * (zeros + self.low > -math.inf))
        above = Pieces(kink=up, right=self.weight * (zeros + self.up < math.inf))
        return [(Piecewise(each, like), None) for each in (below, above)]
