"""Matrices stored sparse, by columns."""

from __future__ import annotations

from typing import Any

import numpy as np

from fbtn_core import cost
from fbtn_core.backends.dense import CHUNK_ENTRIES, row_chunks
from fbtn_core.backends.linear_map import AnyBackend, Array, LinearMap
from fbtn_core.support.lazy import lazy
from fbtn_core.support.memory import require_memory
from fbtn_core.support.meter import count


def with_values(matrix: Any, values: Array) -> Any:
    """A compressed matrix on the same pattern. SciPy's constructor is slow to check that."""
    if not isinstance(values, np.ndarray):
        return type(matrix)((values, matrix.indices, matrix.indptr), shape=matrix.shape)
    twin = object.__new__(type(matrix))
    vars(twin).update(vars(matrix), data=values)
    return twin


class SparseMap(LinearMap):
    """A compressed-column matrix with SciPy's interface, whose arrays live on the backend."""

    stored = True

    def __init__(self, backend: AnyBackend, entries: Any) -> None:
        self.backend = backend
        self.entries = entries
        self.shape = (entries.shape[0], entries.shape[1])
        self.work = 2 * cost.CALL + cost.SPARSE_ENTRY * (entries.nnz + sum(self.shape))
        self.precision = "float32" if entries.dtype == np.float32 else "float64"

    @lazy
    def _transposed(self) -> Any:
        return self.entries.T

    def apply(self, x: Array) -> Array:
        count(self.counter)
        return self.entries @ x

    def adjoint(self, y: Array) -> Array:
        count(self.counter)
        return self._transposed @ y

    def squared_column_norms(self, weights: Array | None = None) -> Array:
        xp, columns = self.backend.xp, self.shape[1]
        if weights is None:
            weights = xp.ones(self.shape[0], dtype=self.entries.dtype)
        if self.entries.nnz <= 4 * CHUNK_ENTRIES:
            return with_values(self._transposed, self.entries.data**2) @ weights
        width = max(columns * CHUNK_ENTRIES // self.entries.nnz, 1)
        slabs = (self.entries[:, first : first + width] for first in range(0, columns, width))
        return xp.concat([slab.power(2).T @ weights for slab in slabs])

    def squared_row_norms(self, weights: Array) -> Array:
        return with_values(self.entries, self.entries.data**2) @ weights

    def to(self, backend: AnyBackend, precision: str) -> LinearMap:
        if backend is self.backend and precision == self.precision:
            return self
        return backend.sparse_map(self.sparse().astype(precision, copy=False))

    def home(self) -> AnyBackend:
        return self.backend

    def columns(self, index: Array, scale: Array | None = None) -> LinearMap:
        chosen = self.entries[:, index]
        if scale is not None:
            chosen.data *= self.per_entry(scale, chosen)
        part = type(self)(self.backend, chosen)
        part.counter = "subset_products"
        return part

    def per_entry(self, per_column: Array, matrix: Any) -> Array:
        """For each stored entry of `matrix`, the number that belongs to its column."""
        return np.repeat(per_column, np.diff(matrix.indptr))

    def dense(self) -> Array:
        require_memory("a sparse matrix", self.shape, self.precision, "Keep it in terms= or in f")
        return self.entries.toarray()

    def _rooted(self, weights: Array | None) -> Any:
        if weights is None:
            return self.entries
        roots = self.backend.xp.sqrt(weights)[self.entries.indices]
        return with_values(self.entries, self.entries.data * roots)

    def _gram_by_pairs(self, weights: Array | None) -> Array:
        rooted = self._rooted(weights)
        return (rooted.T @ rooted).toarray()

    def _gram_by_slabs(self, weights: Array | None) -> Array:
        by_rows = self._rooted(weights).tocsr()
        slabs = (by_rows[rows].toarray() for rows in row_chunks(self.shape))
        return sum(slab.T @ slab for slab in slabs)

    def gram(self, weights: Array | None = None, centre: Array | None = None) -> Array:
        xp, size = self.backend.xp, self.shape[1]
        full_enough = self._slab_work(size) < self._pair_work(size)
        total = self._gram_by_slabs(weights) if full_enough else self._gram_by_pairs(weights)
        if centre is None:
            return total
        mass = self.shape[0] if weights is None else xp.sum(weights)
        return total - mass * centre[:, None] * centre

    def _nonzeros(self, columns: int) -> float:
        return float(self.entries.nnz * columns / max(self.shape[1], 1))

    def _slab_work(self, columns: int) -> float:
        return self.shape[0] * columns * (cost.GATHER + cost.BLOCK_FLOP * columns)

    def _pair_work(self, columns: int) -> float:
        # Real data has some long rows: about twice the pairs of an even spread.
        pairs = 2 * self._nonzeros(columns) ** 2 / self.shape[0]
        return cost.SPARSE_PAIR * pairs + cost.GATHER * columns**2

    def gram_work(self, columns: int) -> float:
        setup = 60 * cost.CALL + 2 * cost.SPARSE_PAIR * self._nonzeros(columns)
        return setup + min(self._slab_work(columns), self._pair_work(columns))

    def sparse(self) -> Any:
        return self.entries


class TripletMap(LinearMap):
    """A sparse matrix for array libraries that have none.

    Products gather and sum on the device. Column slices and Gram matrices are built on the
    host, once per working set, and sent over.
    """

    stored = True

    def __init__(self, backend: AnyBackend, host: SparseMap) -> None:
        self.backend = backend
        self._host = host
        self.shape, self.work, self.precision = host.shape, host.work, host.precision

    @lazy
    def _triplets(self) -> Any:
        return self._host.entries.tocoo()

    @lazy
    def _values(self) -> Array:
        return self.backend.from_host(self._triplets.data)

    @lazy
    def _rows(self) -> Array:
        return self.backend.from_host(self._triplets.row.astype(np.int64))

    @lazy
    def _columns(self) -> Array:
        return self.backend.from_host(self._triplets.col.astype(np.int64))

    def _product(self, values: Array, x: Array, source: Array, target: Array, size: int) -> Array:
        factors = values if x.ndim == 1 else values[:, None]
        return self.backend.segment_sum(factors * self.backend.take(x, source), target, size)

    def apply(self, x: Array) -> Array:
        count(self.counter)
        return self._product(self._values, x, self._columns, self._rows, self.shape[0])

    def adjoint(self, y: Array) -> Array:
        count(self.counter)
        return self._product(self._values, y, self._rows, self._columns, self.shape[1])

    def squared_column_norms(self, weights: Array | None = None) -> Array:
        squares = self._values * self._values
        if weights is not None:
            squares = squares * self.backend.take(weights, self._rows)
        return self.backend.segment_sum(squares, self._columns, self.shape[1])

    def squared_row_norms(self, weights: Array) -> Array:
        return self._product(self._values**2, weights, self._columns, self._rows, self.shape[0])

    def to(self, backend: AnyBackend, precision: str) -> LinearMap:
        if backend is self.backend and precision == self.precision:
            return self
        return self._host.to(backend, precision)

    def home(self) -> AnyBackend:
        return self.backend

    def _fetch(self, array: Array | None) -> Any:
        return None if array is None else self.backend.to_host(array)

    def columns(self, index: Array, scale: Array | None = None) -> LinearMap:
        part = self.backend.sparse_map(
            self._host.columns(self._fetch(index), self._fetch(scale)).sparse()
        )
        part.counter = "subset_products"
        return part

    def dense(self) -> Array:
        return self.backend.from_host(self._host.dense())

    def gram(self, weights: Array | None = None, centre: Array | None = None) -> Array:
        return self.backend.from_host(self._host.gram(self._fetch(weights), self._fetch(centre)))

    def gram_work(self, columns: int) -> float:
        return self._host.gram_work(columns)

    def sparse(self) -> Any:
        return self._host.entries
