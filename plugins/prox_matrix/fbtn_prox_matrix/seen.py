"""The seen entries of a matrix, and matrices that are zero in all the others."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
import scipy

from fbtn_core.extend import (
    NUMPY,
    Array,
    Backend,
    as_linear_map,
    as_real,
    backend_of,
    cost,
    count,
    is_sparse,
)
from fbtn_prox_matrix.low_rank import sampled

# From this share of seen entries on, dense products win. A large matrix needs more, for its memory.
_DENSE_SHARE, _LARGE_SHARE, _LARGE = 0.08, 0.3, 4e6


def checked_entries(M: Any) -> Any:
    """A SciPy CSR array of the seen entries, or a dense array with NaN in the others."""
    if is_sparse(M):
        stored = as_linear_map("M", M).sparse()
        assert stored is not None
        entries = scipy.sparse.coo_array(stored)
        seen = ~np.isnan(entries.data)
        positions = entries.row[seen], entries.col[seen]
        matrix = scipy.sparse.csr_array((entries.data[seen], positions), entries.shape)
        values = matrix.data
    else:
        if isinstance(M, np.ma.MaskedArray):
            M = np.where(np.ma.getmaskarray(M), np.nan, as_real("M", M.data))
        matrix = values = as_real("M", M)
        if matrix.ndim != 2:
            raise ValueError(f"M must be a matrix, but its shape is {tuple(matrix.shape)}")
    xp = backend_of(values).xp
    if xp.all(xp.isnan(values)):
        raise ValueError("M has no entry that is seen")
    if xp.any(xp.isinf(values)):
        raise ValueError("M contains inf; mark missing entries with NaN")
    return matrix


def with_gaps(matrix: Any) -> Array:
    """Checked entries in their dense form."""
    if not is_sparse(matrix):
        return matrix
    entries, dense = matrix.tocoo(), np.full(matrix.shape, np.nan, matrix.dtype)
    dense[entries.row, entries.col] = entries.data
    return dense


class Seen(ABC):
    """Arrays such as `targets` hold a number for each seen entry.

    Attributes
    ----------
    pattern : matrix
        One in each seen entry.
    share : float
        Of the entries, that are seen.
    """

    shape: tuple[int, int]
    targets: Array
    pattern: Any
    share: float

    @abstractmethod
    def sample(self, left: Array, right: Array) -> Array:
        """Those of left @ right.T."""

    @abstractmethod
    def matrix(self, numbers: Array) -> Any:
        """With zeros in the other entries. It has ``@`` and ``.T``."""

    @abstractmethod
    def work(self, columns: int) -> float:
        """The cost of a product with so many columns."""


def seen_on(matrix: Any, backend: Backend) -> Seen:
    """Checked entries, in the storage that suits their number."""
    size = math.prod(matrix.shape)
    if is_sparse(matrix):
        number = matrix.nnz
    else:
        home = backend_of(matrix)
        number = size - int(home.xp.count_nonzero(home.xp.isnan(matrix)))
    if number >= size * (_DENSE_SHARE if size <= _LARGE else _LARGE_SHARE):
        return _Masked(with_gaps(matrix), backend)
    if not is_sparse(matrix):
        dense = backend_of(matrix).to_host(matrix)
        positions = np.nonzero(~np.isnan(dense))
        matrix = scipy.sparse.csr_array((dense[positions], positions), dense.shape)
    return _Listed(matrix, backend)


class _Masked(Seen):
    def __init__(self, gaps: Array, backend: Backend) -> None:
        home, xp = backend_of(gaps), backend.xp
        gaps = backend.adopt(gaps, home, home.precision(gaps) or "float64")
        gaps = xp.reshape(xp.reshape(gaps, (-1,)), gaps.shape)  # in the order of a product
        self.shape, self.pattern = gaps.shape, backend.as_real(~xp.isnan(gaps), gaps)
        self.targets = xp.where(xp.isnan(gaps), 0.0, gaps)
        self.share = backend.total(self.pattern) / math.prod(self.shape)

    def sample(self, left: Array, right: Array) -> Array:
        count("products")
        numbers = left @ right.T
        numbers *= self.pattern
        return numbers

    def matrix(self, numbers: Array) -> Array:
        return numbers

    def work(self, columns: int) -> float:
        per_entry = cost.DENSE_ENTRY + 2 * cost.BLOCK_FLOP * columns
        return cost.CALL + math.prod(self.shape) * per_entry


class _Listed(Seen):
    def __init__(self, matrix: Any, backend: Backend) -> None:
        self._host, self._backend, self.shape = matrix, backend, matrix.shape
        rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        self._positions = [
            backend.from_host(each.astype(np.intp)) for each in (rows, matrix.indices)
        ]
        self.targets, self.share = (
            backend.from_host(matrix.data),
            matrix.nnz / math.prod(self.shape),
        )
        self.pattern = self.matrix(backend.xp.ones_like(self.targets))

    def sample(self, left: Array, right: Array) -> Array:
        count("products")
        return sampled(left, right, *self._positions)

    def matrix(self, numbers: Array) -> Any:
        if self._backend.xp is NUMPY.xp:
            return scipy.sparse.csr_array(
                (numbers, self._host.indices, self._host.indptr), self.shape
            )
        return _Triplets(numbers, self._positions[0], self._positions[1], self.shape)

    def work(self, columns: int) -> float:
        return 10 * cost.CALL + self._host.nnz * cost.SPARSE_ENTRY * (3 + columns / 2)


class _Triplets(NamedTuple):
    """A sparse matrix for any array library."""

    numbers: Array
    rows: Array
    columns: Array
    shape: tuple[int, int]

    @property
    def T(self) -> _Triplets:
        return _Triplets(self.numbers, self.columns, self.rows, (self.shape[1], self.shape[0]))

    def __matmul__(self, block: Array) -> Array:
        backend = backend_of(block)
        terms = self.numbers[:, None] * backend.take(block, self.columns)
        return backend.segment_sum(terms, self.rows, self.shape[0])
