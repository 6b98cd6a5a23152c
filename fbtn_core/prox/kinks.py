"""Losses that are linear on both sides of one kink."""

from typing import Any, ClassVar

from fbtn_core import inputs
from fbtn_core.backends import Array, Pieces, backend_of, clip
from fbtn_core.linalg.eigenform import Eigenform
from fbtn_core.prox.base import Growth, Prox
from fbtn_core.prox.entrywise import Entrywise, scale_into
from fbtn_core.term import Verbatim


class _Kinked(Entrywise):
    """g(x) = Σ max(left (x - kink), right (x - kink)), with left ≤ 0 ≤ right."""

    powers: ClassVar[dict[str, int]] = {"left": 1, "right": 1, "kink": -1}
    finite = True

    def __init__(self, left: Array | float, right: Array | float, kink: float) -> None:
        self.left, self.right, self.kink = left, right, kink
        self._note_shape()
        if inputs.smallest(-left) > 0 and inputs.smallest(right) > 0:
            self.growth = Growth.LINEAR

    def value(self, x: Array) -> float:
        backend, offset = backend_of(x), x - self.kink
        return backend.total(backend.xp.maximum(self.left * offset, self.right * offset))

    def proximal(self, v: Array, gamma: float) -> Prox:
        offset, low, high = v - self.kink, gamma * self.left, gamma * self.right
        point = self.kink + (offset - clip(offset, low, high))

        def eigenform() -> Eigenform:
            return Eigenform(backend_of(v).as_real((offset <= low) | (offset >= high), v))

        return Prox(point, lambda: self.value(point), eigenform=eigenform)

    def conjugate(self, u: Array) -> tuple[float, float]:
        backend = backend_of(u)
        t = scale_into(backend.xp.maximum(u / self.left, u / self.right), 1.0)
        return t, t * backend.total(u * self.kink)

    def pieces(self) -> Pieces:
        return Pieces(kink=self.kink, left=self.left, right=self.right)


class Hinge(_Kinked):
    """g(x) = Σ weight max(0, 1 - x). The weight is one number, or one per entry."""

    _fields_of: ClassVar[Verbatim] = {}

    def __init__(self, weight: Any = 1.0) -> None:
        super().__init__(-inputs.weights("weight", weight), 0.0, 1.0)


class Pinball(_Kinked):
    """g(x) = Σ max(quantile x, (quantile - 1) x): the quantile loss of x = observed - predicted."""

    _fields_of: ClassVar[Verbatim] = {}

    def __init__(self, quantile: Any = 0.5) -> None:
        level = inputs.parameter("quantile", quantile)
        if inputs.smallest(level) < 0 or inputs.smallest(1 - level) < 0:
            raise ValueError(f"quantile must lie between 0 and 1, but is {quantile}")
        super().__init__(level - 1, level, 0.0)
