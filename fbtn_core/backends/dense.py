"""A matrix stored as a dense array."""

from __future__ import annotations

from collections.abc import Iterator

from fbtn_core import cost
from fbtn_core.backends.linear_map import AnyBackend, Array, LinearMap
from fbtn_core.support.meter import check_time, count

# Temporaries cover this many entries at a time, so that no second copy of A is ever made.
CHUNK_ENTRIES = 1 << 19
_FEWEST_CHUNK_ROWS = 256  # thinner slabs would waste a matrix-matrix product
_CACHED = 1 << 14  # entries
_SLAB_FLOPS = 10**10  # a fraction of a second


def row_chunks(shape: tuple[int, int], fewest: int = _FEWEST_CHUNK_ROWS) -> Iterator[slice]:
    """Slices that cut a matrix of this shape into slabs of rows."""
    rows = max(CHUNK_ENTRIES // max(shape[1], 1), fewest)
    for first in range(0, shape[0], rows):
        check_time()
        yield slice(first, min(first + rows, shape[0]))


def thin_product(matrix: Array, x: Array) -> Array:
    """Beyond the cache, BLAS is faster when the few columns of x give the rows of the result."""
    if x.ndim == 1 or matrix.shape[0] * matrix.shape[1] < _CACHED:
        return matrix @ x
    return (x.T @ matrix.T).T


class DenseMap(LinearMap):
    """A two-dimensional array of any backend."""

    stored = True

    def __init__(self, backend: AnyBackend, entries: Array) -> None:
        self.backend = backend
        self.entries = entries
        self.shape = (entries.shape[0], entries.shape[1])
        self.work = cost.CALL + cost.DENSE_ENTRY * self.shape[0] * self.shape[1]
        self.precision = backend.precision(entries)

    def apply(self, x: Array) -> Array:
        count(self.counter)
        return self.backend.product(self.entries, x)

    def adjoint(self, y: Array) -> Array:
        count(self.counter)
        return thin_product(self.entries.T, y)

    def squared_column_norms(self, weights: Array | None = None) -> Array:
        return self.backend.squared_column_norms(self.entries, weights)

    def squared_row_norms(self, weights: Array) -> Array:
        return self.backend.squared_column_norms(self.entries.T, weights)

    def to(self, backend: AnyBackend, precision: str) -> LinearMap:
        if backend is self.backend and precision == self.precision:
            return self
        return DenseMap(backend, backend.adopt(self.entries, self.backend, precision))

    def home(self) -> AnyBackend:
        return self.backend

    def columns(self, index: Array, scale: Array | None = None) -> LinearMap:
        chosen = self.backend.take_columns(self.entries, index)
        if scale is not None:
            chosen *= scale
        part = DenseMap(self.backend, chosen)
        part.counter = "subset_products"
        return part

    def dense(self) -> Array:
        return self.entries

    def gram(self, weights: Array | None = None, centre: Array | None = None) -> Array:
        if weights is not None and self.shape[0] > _FEWEST_CHUNK_ROWS:
            used, take = self.backend.nonzero(weights), self.backend.take
            if 0 < 4 * used.shape[0] < self.shape[0]:  # a copy of so few rows is small
                return DenseMap(self.backend, take(self.entries, used)).gram(
                    take(weights, used), centre
                )
        # Slabs that need no temporary may be as thick as the time limit allows.
        thickest = _SLAB_FLOPS // self.shape[1] ** 2 if weights is None and centre is None else 0
        total = None
        for rows in row_chunks(self.shape, max(thickest, _FEWEST_CHUNK_ROWS)):
            slab = self.entries[rows, :]
            roots = None if weights is None else self.backend.xp.sqrt(weights[rows])[:, None]
            if centre is None:
                slab = slab if roots is None else slab * roots
            else:
                slab = slab - centre
                if roots is not None:
                    slab *= roots
            total = slab.T @ slab if total is None else total + slab.T @ slab
        return total

    def gram_work(self, columns: int) -> float:
        rows = self.shape[0]
        return 3 * cost.CALL + rows * columns * (cost.GATHER + cost.BLOCK_FLOP * columns)
