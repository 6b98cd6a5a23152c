"""A sparse matrix on a GPU."""

from __future__ import annotations

from typing import Any

import scipy

from fbtn_core.extend import Array, Backend, LinearMap, SparseMap, count, lazy


class DeviceSparse(SparseMap):
    """A ``cupyx`` compressed-column matrix, and a copy by rows.

    cuSPARSE multiplies by columns as a transposed product, which is far slower.
    """

    @lazy
    def by_rows(self) -> Any:
        return self.entries.tocsr()

    @lazy
    def on_host(self) -> Any:
        return scipy.sparse.csc_array(self.entries.get())

    def apply(self, x: Array) -> Array:
        count(self.counter)
        return self.by_rows @ x

    def squared_row_norms(self, weights: Array) -> Array:
        return self.by_rows.power(2) @ weights

    def to(self, backend: Backend, precision: str) -> LinearMap:
        if backend is self.backend and precision != self.precision:
            return DeviceSparse(backend, self.entries.astype(precision))
        return super().to(backend, precision)

    def sparse(self) -> Any:
        return self.on_host

    def per_entry(self, per_column: Array, matrix: Any) -> Array:
        xp = self.backend.xp
        entries = xp.arange(matrix.data.shape[0], dtype=matrix.indptr.dtype)
        return per_column[xp.searchsorted(matrix.indptr, entries, side="right") - 1]
