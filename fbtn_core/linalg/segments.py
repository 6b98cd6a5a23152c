"""A partition of a vector's entries, with sums over its parts."""

from __future__ import annotations

import math

import numpy as np

from fbtn_core.backends import Array, backend_of
from fbtn_core.support.lazy import lazy
from fbtn_core.term import Movable


class Segments(Movable):
    """Assigns each entry a label in ``range(count)``. Parts may be uneven and interleaved."""

    def __init__(self, labels: Array, count: int) -> None:
        self.labels = labels
        self.count = count

    @property
    def size(self) -> int:
        return self.labels.shape[0]

    @staticmethod
    def stacked(layers: int, length: int, runs: int = 1, like: Array = None) -> Segments:
        """Of an array of shape (runs, layers, length): each segment lies along the middle axis."""
        return _Stacked((runs, layers, length), np.zeros(1) if like is None else like[:1])

    @classmethod
    def whole(cls, like: Array) -> Segments:
        """One segment that holds all the entries of `like`."""
        return cls(0 * backend_of(like).arange(like.shape[0]), 1)

    def sum(self, values: Array) -> Array:
        """One sum per segment, of a vector's entries or a matrix's rows."""
        return backend_of(values).segment_sum(values, self.labels, self.count)

    def spread(self, per_segment: Array) -> Array:
        """Each entry's copy of its segment's value."""
        return backend_of(per_segment).take(per_segment, self.labels)

    def norms(self, values: Array) -> Array:
        return backend_of(values).xp.sqrt(self.sum(values * values))

    @lazy
    def first(self) -> Array:
        """The position of the first entry of each segment. No segment may be empty."""
        backend = backend_of(self.labels)
        order = backend.xp.argsort(self.labels, stable=True)
        ordered = backend.take(self.labels, order)
        return backend.take(order, backend.xp.searchsorted(ordered, backend.arange(self.count)))

    @lazy
    def leaders(self) -> Array:
        """A mask of the first entry of each segment."""
        return self.spread(self.first) == backend_of(self.labels).arange(self.labels.shape[0])

    def leaders_among(self, mask: Array) -> Array:
        """A mask of each segment's first entry among those in `mask`."""
        backend = backend_of(mask)
        index = backend.nonzero(mask)
        return backend.put(mask, index, self.restrict(index)[0].leaders) if index.shape[0] else mask

    def restrict(self, index: Array) -> tuple[Segments, Array]:
        """The partition of the entries `index`, and the old label of each of its segments."""
        backend = backend_of(index)
        labels = backend.take(self.labels, index)
        ones = backend.xp.ones_like(labels, dtype=backend.xp.float32)
        kept = backend.nonzero(backend.segment_sum(ones, labels, self.count))
        return Segments(backend.xp.searchsorted(kept, labels), kept.shape[0]), kept


class _Stacked(Segments):
    """Sums and copies need no labels, which would take more memory than the entries."""

    def __init__(self, shape: tuple[int, int, int], like: Array) -> None:
        self._shape, self._like, self.count = shape, like, shape[0] * shape[2]

    @property
    def size(self) -> int:
        return math.prod(self._shape)

    @lazy
    def labels(self) -> Array:
        return self.spread(backend_of(self._like).arange(self.count))

    def sum(self, values: Array) -> Array:
        xp, rest = backend_of(values).xp, tuple(values.shape[1:])
        sums = xp.sum(xp.reshape(values, self._shape + rest), axis=1)
        return xp.reshape(sums, (self.count, *rest))

    def spread(self, per_segment: Array) -> Array:
        xp, rest = backend_of(per_segment).xp, tuple(per_segment.shape[1:])
        runs, layers, length = self._shape
        one = xp.reshape(per_segment, (runs, 1, length, *rest))
        return xp.reshape(xp.concat([one] * layers, axis=1), (self.size, *rest))

    def norms(self, values: Array) -> Array:
        if type(values) is not np.ndarray or values.ndim > 1:
            return super().norms(values)
        layers = values.reshape(self._shape)
        squares = np.einsum("rln,rln->rn", layers, layers).ravel()
        return np.sqrt(squares, out=squares)
