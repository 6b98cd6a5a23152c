"""Takes multiples of one column out of others, without changing how the matrix is stored."""

from __future__ import annotations

import numpy as np
import scipy

from fbtn_core.backends import Array, Backend, LinearMap, backend_of
from fbtn_core.backends.dense import DenseMap, row_chunks
from fbtn_core.backends.resident import Resident
from fbtn_core.linalg.maps import OperatorMap


def column_of(matrix: LinearMap, index: int, like: Array) -> Array:
    return matrix.apply(unit_vector(matrix.shape[1], index, like))


def unit_vector(size: int, index: int, like: Array) -> Array:
    backend = backend_of(like)
    return backend.as_real(backend.arange(size) == index, like)


def sheared(matrix: LinearMap, column: Array, multiples: Array) -> LinearMap:
    """matrix - column multiples', for multiples on the host. Each entry is rounded once."""
    backend, index = backend_of(column), np.flatnonzero(multiples)
    if not len(index) or not backend.largest(column):
        return matrix
    if isinstance(matrix, Resident) and matrix.stored:
        device = matrix.device
        return Resident(sheared(matrix.inner, device.from_host(column), multiples), device)
    if matrix.remote or not matrix.stored:
        patched = _Patched(matrix, backend, index, column, multiples)
        return OperatorMap(patched, backend, backend.precision(column))
    entries = matrix.sparse()
    if entries is not None:
        left, right = backend.to_host(column)[:, None], multiples[None, :]
        change = scipy.sparse.csc_array(left) @ scipy.sparse.csc_array(right)
        return backend.sparse_map(scipy.sparse.csc_array(entries - change))
    moved, row = +matrix.dense(), backend.from_host(multiples)
    for rows in row_chunks(matrix.shape, fewest=1):
        moved[rows, :] -= column[rows][:, None] * row
    return DenseMap(backend, moved)


class _Patched:
    """An operator whose moved columns are held explicitly, so that no product cancels."""

    def __init__(
        self, matrix: LinearMap, backend: Backend, index: Array, column: Array, multiples: Array
    ) -> None:
        self.shape, self._matrix, self._backend = matrix.shape, matrix, backend
        self._index = backend.from_host(index)
        self._kept = backend.from_host((multiples == 0).astype(multiples.dtype))
        moved = [column_of(matrix, int(j), column) - float(multiples[j]) * column for j in index]
        self._columns = backend.xp.stack(moved)

    def matvec(self, x: Array) -> Array:
        own = self._backend.take(x, self._index) @ self._columns
        return self._matrix.apply(self._kept * x) + own

    def rmatvec(self, y: Array) -> Array:
        return self._backend.put(self._matrix.adjoint(y), self._index, self._columns @ y)
