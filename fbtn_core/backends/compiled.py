"""The NumPy backend's C kernels. They are built at install time if a compiler is at hand.

Nothing depends on them but speed: without them the same problems take the array route.
"""

import functools
import importlib
from collections.abc import Callable
from typing import Any

import numpy as np

from fbtn_core import cost
from fbtn_core.backends.linear_map import Array, LinearMap
from fbtn_core.backends.models import Pieces as Pieces  # stored pickles name it here
from fbtn_core.backends.sparse import SparseMap
from fbtn_core.backends.threads import in_parallel, threads_for
from fbtn_core.support.lazy import lazy
from fbtn_core.support.meter import check_time, count

try:
    kernels: Any = importlib.import_module("fbtn_core.backends._kernels")
except ImportError:
    kernels = None

AVAILABLE = kernels is not None
largest: Callable[[Array], float | None] = kernels.largest if AVAILABLE else lambda array: None

ABSENT = np.empty(0)
_COPIED_WORK = 2e6  # of a product; a larger matrix cannot afford a copy of 64-bit indices
_PAIR = 1.5  # the cost of one multiplication in the sparse Gram kernel


def reals(array: Array | None) -> Array:
    return ABSENT if array is None else np.ascontiguousarray(array, dtype=np.float64)


def cholesky(square: Array) -> Array:
    """Overwrite the upper triangle with its factor. A pivot that is not positive leaves a zero."""
    kernels.cholesky(square, np.zeros(len(square)), check_time)
    return square


def stored_columns(matrix: LinearMap) -> tuple[Array, Array, Array]:
    """The values column by column and, if they are sparse, their rows and each column's start."""
    stored = matrix.sparse()
    if stored is None:
        return reals(matrix.dense().T), ABSENT, ABSENT
    rows = np.ascontiguousarray(stored.indices, dtype=np.int32)
    return reals(stored.data), rows, np.ascontiguousarray(stored.indptr, dtype=np.int32)


class CompiledSparseMap(SparseMap):
    """Multiplies in threads, skips the zeros of x, and forms Gram matrices row by row."""

    @lazy
    def _by_columns(self) -> tuple[Array, Array, Array]:
        return stored_columns(self)

    def _compiles(self, vector: Array) -> bool:
        double = vector.dtype == self.entries.dtype == np.float64
        narrow = self.entries.indices.dtype == np.int32 or self.work < _COPIED_WORK
        return double and narrow and vector.ndim == 1

    def _in_shares(self, multiply: Callable[[slice, Array], Array]) -> list[Array]:
        """Over runs of columns with about equally many entries, each with its starts."""
        count(self.counter)
        starts, threads = self._by_columns[2], threads_for(self.work)
        if threads == 1:
            return [multiply(slice(None), starts)]
        cuts = [
            0,
            *starts.searchsorted(np.arange(1, threads) * int(starts[-1]) // threads),
            self.shape[1],
        ]
        return in_parallel(
            lambda k: multiply(slice(cuts[k], cuts[k + 1]), starts[cuts[k] : cuts[k + 1] + 1]),
            threads,
        )

    def apply(self, x: Array) -> Array:
        if not self._compiles(x) or len(x) != self.shape[1]:
            return super().apply(x)

        def multiply(columns: slice, starts: Array) -> Array:
            image = np.zeros(self.shape[0])
            kernels.sparse_product(*self._by_columns[:2], starts, reals(x[columns]), image, False)
            return image

        return functools.reduce(np.add, self._in_shares(multiply))

    def adjoint(self, y: Array) -> Array:
        if not self._compiles(y) or len(y) != self.shape[0]:
            return super().adjoint(y)
        y, product = reals(y), np.empty(self.shape[1])
        self._in_shares(
            lambda columns, starts: kernels.sparse_product(
                *self._by_columns[:2], starts, y, product[columns], True
            )
        )
        return product

    @lazy
    def _by_rows(self) -> tuple[Array, Array, Array]:
        rows = self.entries.tocsr()
        starts, columns = (np.asarray(each, dtype=np.int32) for each in (rows.indptr, rows.indices))
        return starts, columns, np.asarray(rows.data, dtype=np.float64)

    def _pair_work(self, columns: int) -> float:
        return _PAIR * self._nonzeros(columns) ** 2 / self.shape[0] + cost.GATHER * columns**2

    def _gram_by_pairs(self, weights: Array | None) -> Array:
        rows, size = self.shape
        if self.entries.nnz > np.iinfo(np.int32).max:
            return super()._gram_by_pairs(weights)
        gram = np.zeros((size, size))
        weights = (
            np.ones(rows) if weights is None else np.ascontiguousarray(weights, dtype=np.float64)
        )
        kernels.sparse_gram(*self._by_rows, weights, size, gram, check_time)
        return gram.astype(self.entries.dtype, copy=False)
