"""Bounds on each entry."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

from fbtn_core import inputs
from fbtn_core.backends import Array, Pieces, backend_of, clip
from fbtn_core.linalg.eigenform import Eigenform
from fbtn_core.prox.base import Growth, Prox
from fbtn_core.prox.entrywise import Entrywise
from fbtn_core.tangent import Tangent
from fbtn_core.term import Verbatim


class Box(Entrywise):
    """The indicator of lower ≤ x ≤ upper.

    Parameters
    ----------
    lower, upper : float, array or None
        One bound, or one per entry. None and ±inf mean no bound.
    """

    powers: ClassVar[dict[str, int]] = {"lower": -1, "upper": -1}
    _fields_of: ClassVar[Verbatim] = {"lower": [("lower", 1)], "upper": [("upper", 1)]}

    def __init__(self, lower: Any = None, upper: Any = None) -> None:
        self.lower = inputs.parameter("lower", -math.inf if lower is None else lower, infinite=True)
        self.upper = inputs.parameter("upper", math.inf if upper is None else upper, infinite=True)
        if float not in (type(self.lower), type(self.upper)):  # they are compared below
            source = backend_of(self.upper)
            self.upper = backend_of(self.lower).adopt(self.upper, source, "float64")
        self._note_shape()
        lower, upper = self.lower, self.upper
        if math.inf in (-inputs.smallest(-lower), -inputs.smallest(upper)):
            raise ValueError("the box is empty: lower must be below inf, and upper above -inf")
        if inputs.smallest(width := upper - lower) < 0:
            raise ValueError("the box is empty: lower exceeds upper")
        if (width if isinstance(width, float) else backend_of(width).largest(width)) < math.inf:
            self.growth = Growth.SUPERLINEAR

    def argument_vjp(self, name: str, arguments: Mapping[str, Any], tangent: Tangent) -> Any:
        z, y, _, dy, _ = tangent
        to_lower, to_upper = abs(z - self.lower), abs(z - self.upper)
        at_upper = (to_upper < to_lower) | ((to_upper == to_lower) & (y > 0))
        return -dy * (at_upper == (name == "upper")) * (abs(getattr(self, name)) < math.inf)

    def value(self, x: Array) -> float:
        inside = backend_of(x).xp.all((x >= self.lower) & (x <= self.upper))
        return 0.0 if inside else math.inf

    def proximal(self, v: Array, gamma: float) -> Prox:
        def eigenform() -> Eigenform:
            return Eigenform(backend_of(v).as_real((v > self.lower) & (v < self.upper), v))

        return Prox(clip(v, self.lower, self.upper), 0.0, eigenform=eigenform)

    def conjugate(self, u: Array) -> tuple[float, float]:
        backend = backend_of(u)
        return 1.0, backend.total(backend.xp.maximum(u * self.lower, u * self.upper))

    def pieces(self) -> Pieces:
        return Pieces(self.lower, self.upper)


class NonNegative(Box):
    """The indicator of x ≥ 0."""

    _fields_of: ClassVar[Verbatim] = {}

    def __init__(self) -> None:
        self.lower, self.upper = 0.0, math.inf


_ANY_BOX = Box()


def unchecked_box(lower: Array, upper: Array) -> Box:
    """For bounds that a solve has worked out itself."""
    bounded = backend_of(lower).largest(upper - lower) < math.inf
    growth = Growth.SUPERLINEAR if bounded else Growth.UNKNOWN
    return _ANY_BOX.replaced(lower=lower, upper=upper, shape=tuple(lower.shape), growth=growth)
