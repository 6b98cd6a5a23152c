"""What products of cones in three dimensions share.

Where the boundary is curved, a projection's Jacobian is 1 along the ray that it lands on, 0 along
the normal, and one number in between across both.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

import fbtn_core as fbtn
from fbtn_core.extend import Array, Eigenform, Role, Segments, StructuredTerm, backend_of, indicator

_BISECTIONS, _SECANTS = 13, 6  # narrow a bracket of a hundred to a hundredth, then to rounding
_AT_ONCE = 1000  # an array operation takes about as long on so many entries as on one


class Projection(NamedTuple):
    """Each field has a row per cone."""

    point: Array
    values: Array  # of the Jacobian: along the normal, along the ray, and across; or else by entry
    normal: Array  # a unit vector where the boundary is curved, and else zero
    ray: Array  # likewise


class Triples(StructuredTerm):
    """The indicator that each three entries in turn lie in a cone: the rows of a matrix, say."""

    separable = rescalable = True
    _segments: Segments

    @abstractmethod
    def _project(self, x: Array, y: Array, z: Array) -> Projection:
        """Of float64 points whose largest entries have the size 1, or 0."""

    def for_shape(self, shape: tuple[int, ...], like: Array) -> Self:
        if math.prod(shape) % 3 or (len(shape) > 1 and shape[-1] != 3):
            raise ValueError(
                f"{type(self).__name__} needs three entries for each cone, in a row or in turn, "
                f"but x has shape {shape}"
            )
        return self._for_cones(math.prod(shape) // 3, like)

    def _in_turn(self, *roles: Role) -> Array:
        labels = self._segments.labels
        backend = backend_of(labels)
        return backend.take(backend.from_host(np.array(roles)), backend.arange(labels.shape[0]) % 3)

    def _for_cones(self, count: int, like: Array) -> Self:
        return self.replaced(_segments=Segments(backend_of(like).arange(3 * count) // 3, count))

    def blocks(self) -> Segments:
        return self._segments

    def restrict(self, index: Array, scale: Array | None = None) -> Self:
        return self._for_cones(index.shape[0] // 3, index)

    @np.errstate(all="ignore")
    def _scaled(self, v: Array) -> tuple[Array, Array, Projection]:
        """The rows over their sizes, those sizes, and the projection of the former."""
        xp = backend_of(v).xp
        rows = backend_of(v).widened(xp.reshape(v, (-1, 3)))
        sizes = xp.max(abs(rows), axis=1, keepdims=True)
        rows = rows / xp.where(sizes > 0, sizes, 1.0)
        return rows, sizes, self._project(rows[:, 0], rows[:, 1], rows[:, 2])

    def value(self, x: Array) -> float:
        rows, _, nearest = self._scaled(x)
        return indicator(backend_of(x).largest(rows - nearest.point), 1.0, x)

    def proximal(self, v: Array, gamma: float) -> fbtn.Prox:
        backend, (_, sizes, found) = backend_of(v), self._scaled(v)

        def like_v(rows: Array) -> Array:
            return backend.xp.astype(backend.xp.reshape(rows, (-1,)), v.dtype)

        def onto(place: int, directions: Array, curved: Array) -> Eigenform:
            pivots = curved & (backend.arange(v.shape[0]) % 3 == place)
            return Eigenform.along(self.blocks(), pivots, directions, 0.0, directions)

        def eigenform() -> Eigenform:
            normal = like_v(found.normal)
            curved = self.blocks().spread(self.blocks().norms(normal) > 0)
            (first,) = onto(0, normal, curved).rotations
            (second,) = onto(1, first.apply(like_v(found.ray)), curved).rotations
            return Eigenform(like_v(found.values), [first, second])

        return fbtn.Prox(like_v(sizes * found.point), 0.0, eigenform=eigenform)


def root(rising: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """For each entry, where a smooth function turns positive; or the end that is nearest."""
    backend = backend_of(low)
    xp, halvings = backend.xp, min(max(_AT_ONCE // max(low.shape[0], 1), 2).bit_length() - 1, 7)
    rounds = -(-_BISECTIONS // halvings)
    parts = 2 ** -(-_BISECTIONS // rounds)
    marks, width = backend.as_real(backend.arange(parts)[1:, None], low), high - low
    for _ in range(rounds):
        width = width / parts
        below = backend.as_real(~(rising(low + marks * width) > 0), low)
        low = low + width * xp.sum(below, axis=0)
    high = xp.minimum(low + width, high)
    earlier, latest, before = low, high, rising(low)
    for _ in range(_SECANTS):
        value = rising(latest)
        step = xp.where(value != before, value * (latest - earlier) / (value - before), 0.0)
        earlier, latest, before = latest, xp.minimum(xp.maximum(latest - step, low), high), value
    return latest


def unit(*entries: Array) -> tuple[Array, Array]:
    """Rows of these entries scaled to length 1, and their lengths."""
    xp = backend_of(entries[0]).xp
    lengths = xp.hypot(xp.hypot(entries[0], entries[1]), entries[2])
    return xp.stack(entries, axis=1) / lengths[:, None], lengths


def curved(point: Array, normal: Array, ray: Array, bend: Array) -> Projection:
    """Onto a boundary whose curvature, times the distance from it, is `bend`."""
    xp = backend_of(bend).xp
    across = xp.where(bend >= 0, 1 / (1 + bend), 0.0)  # NaN stands for 0/0 at the apex
    return Projection(point, xp.stack([0 * across, 0 * across + 1, across], axis=1), normal, ray)


def unless(projection: Projection, where: Array, kept: Array, point: Array) -> Projection:
    """There the projection only sets to zero the entries of the point that are not `kept`."""
    backend = backend_of(point)
    xp, zeros = backend.xp, 0 * point
    flat = xp.where(kept, point, 0.0), backend.as_real(kept, point), zeros, zeros
    pairs = zip(flat, projection, strict=True)
    return Projection(*(xp.where(where[:, None], new, old) for new, old in pairs))
