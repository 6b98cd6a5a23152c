"""A partition of a vector's entries, with sums over its parts."""

from __future__ import annotations

from fbtn_core.backends import Array, backend_of
from fbtn_core.support.lazy import lazy
from fbtn_core.term import Movable


class Segments(Movable):
    """Assigns each entry a label in ``range(count)``. Parts may be uneven and interleaved."""

    def __init__(self, labels: Array, count: int) -> None:
        self.labels = labels
        self.count = count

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
