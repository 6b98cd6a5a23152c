"""The rotated second-order cone: the plain one, in the sum and difference of two entries."""

from __future__ import annotations

import math
from typing import Any, Self

import fbtn_core as fbtn
from fbtn_core.extend import Array, Eigenform, Rotation, Segments, StructuredTerm, backend_of


class RotatedSecondOrderCone(StructuredTerm):
    """The indicator of 2 x[0] x[1] ≥ ‖x[2:]‖², with x[0], x[1] ≥ 0.

    With `groups` (a label per entry) each group is such a cone.
    """

    separable = rescalable = True
    _turn: Rotation

    def __init__(self, *, groups: Any = None) -> None:
        self._cone = fbtn.SecondOrderCone(groups=groups)
        self.shape = self._cone.shape

    def for_shape(self, shape: tuple[int, ...], like: Array) -> Self:
        cone = self._cone.for_shape(shape, like)
        backend, segments = backend_of(like), cone.blocks()
        seconds = segments.leaders_among(~segments.leaders)
        if backend.xp.count_nonzero(seconds) < segments.count:
            raise ValueError("RotatedSecondOrderCone needs at least two entries in each cone")
        # This reflection takes the (a, b) at the head of each cone to (a + b, a - b)/√2.
        diagonal = backend.as_real(segments.leaders, like) - backend.as_real(seconds, like)
        diagonal *= math.sqrt(0.5)
        (turn,) = Eigenform.along(segments, seconds, diagonal, 0.0, diagonal).rotations
        return self.replaced(_cone=cone, _turn=turn)

    def blocks(self) -> Segments:
        return self._cone.blocks()

    def restrict(self, index: Array, scale: Array | None = None) -> Self:
        return self.replaced(_cone=self._cone.restrict(index), _turn=self._turn.restrict(index))

    def as_terms(self, like: Array) -> list[tuple[StructuredTerm, Any]]:
        return [(fbtn.Zero(), None), (self._cone, self._turn.sparse(len(like), 2 * len(like)))]

    def value(self, x: Array) -> float:
        return self._cone.value(self._turn.apply(x))

    def proximal(self, v: Array, gamma: float) -> fbtn.Prox:
        plain = self._cone.proximal(self._turn.apply(v), gamma)

        def eigenform() -> Eigenform:
            assert plain.eigenform is not None
            return Eigenform(plain.eigenform.values, [self._turn, *plain.eigenform.rotations])

        return fbtn.Prox(self._turn.apply(plain.point), 0.0, eigenform=eigenform)
