"""The Euclidean ball and the second-order cone, and products of many of them."""

import math
from typing import Any, ClassVar, Self

from fbtn_core import inputs
from fbtn_core.backends import Array, Pieces, backend_of
from fbtn_core.linalg.eigenform import Eigenform, Reflections
from fbtn_core.prox.base import Growth, Prox, Shape, indicator
from fbtn_core.prox.conic import Conic, Role
from fbtn_core.prox.entrywise import weighted_sum
from fbtn_core.prox.grouped import Grouped


class L2Ball(Grouped):
    """The indicator of ‖x‖ ≤ radius.

    With `groups` (a label per entry) each group has its own ball, and may have its own radius.
    """

    powers: ClassVar[dict[str, int]] = {"radius": -1}
    growth = Growth.SUPERLINEAR
    radius: Array | float

    def __init__(self, radius: Any = 1.0, *, groups: Any = None) -> None:
        super().__init__(groups, radius=inputs.weights("radius", radius))

    def real_form(self, shape: Shape) -> Self:
        return self._with_both_parts(shape)

    def value(self, x: Array) -> float:
        return _all_within(self.segments.norms(x), self.radius)

    def proximal(self, v: Array, gamma: float) -> Prox:
        xp, segments = backend_of(v).xp, self.segments
        norms = segments.norms(v)
        outside = norms >= self.radius
        per_entry = segments.spread(
            xp.where(outside, self.radius / xp.where(norms > 0, norms, 1.0), 1.0)
        )

        def eigenform() -> Eigenform:
            curved = outside & (norms > 0)
            pivots = segments.leaders & segments.spread(curved)
            return Eigenform.along(
                segments, pivots, self._directions(v, norms, curved), 0.0, per_entry
            )

        return Prox(per_entry * v, 0.0, eigenform=eigenform)

    def conjugate(self, u: Array) -> tuple[float, float]:
        return 1.0, weighted_sum(self.radius, self.segments.norms(u))

    def conic(self) -> Conic | None:
        form = Conic(Pieces(0.0, 0.0), Role.TAIL, math.inf, self._spread(self.radius))
        return form if inputs.smallest(self.radius) > 0 else None


class SecondOrderCone(Grouped):
    """The indicator of x[0] ≥ ‖x[1:]‖.

    With `groups` (a label per entry) each group is a cone, headed by its first entry.
    """

    def __init__(self, *, groups: Any = None) -> None:
        super().__init__(groups)

    def _split(self, x: Array) -> tuple[Array, Array, Array]:
        """Each cone's head and the norm of its tail, and x with the heads set to zero."""
        backend = backend_of(x)
        tails = backend.xp.where(self.segments.leaders, 0.0, x)
        return backend.take(x, self.segments.first), self.segments.norms(tails), tails

    def value(self, x: Array) -> float:
        heads, norms, _ = self._split(x)
        return _all_within(norms, heads)

    def proximal(self, v: Array, gamma: float) -> Prox:
        backend, segments = backend_of(v), self.segments
        xp, is_head = backend.xp, segments.leaders
        heads, norms, tails = self._split(v)
        inside, curved = heads > norms, norms > abs(heads)
        height = xp.maximum((heads + norms) / 2, 0.0)
        on_ray = height / xp.where(norms > 0, norms, 1.0)
        shrinkage = segments.spread(xp.where(inside, 1.0, on_ray))
        point = xp.where(is_head, segments.spread(xp.where(inside, heads, height)), shrinkage * v)

        def eigenform() -> Eigenform:
            # With w the tail's direction: 1 along (1, w), 0 along (1, -w), the shrinkage elsewhere.
            directions, bent = self._directions(tails, norms, curved), segments.spread(curved)
            seconds, firsts = segments.leaders_among(bent & ~is_head), bent & is_head
            to_tail = Reflections.onto(segments, seconds, directions)
            ray = to_tail.apply(directions + backend.as_real(firsts, v)) / math.sqrt(2)
            values = xp.where(firsts, 1.0, xp.where(seconds, 0.0, shrinkage))
            return Eigenform(values, [to_tail, Reflections.onto(segments, firsts, ray)])

        return Prox(point, 0.0, eigenform=eigenform)

    def conic(self) -> Conic:
        labels = self.segments.labels
        heads = backend_of(labels).xp.astype(self.segments.leaders, labels.dtype)
        return Conic(Pieces(0.0, 0.0), heads + int(Role.TAIL), math.inf)


def _all_within(norms: Array, bounds: Array | float) -> float:
    """The indicator of norms ≤ bounds, each up to its own rounding."""
    xp = backend_of(norms).xp
    scale = norms + abs(bounds)
    return indicator(float(xp.max((norms - bounds) / xp.where(scale > 0, scale, 1.0))), 1.0, norms)
