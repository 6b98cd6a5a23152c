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

    @lazy
    def _is_compiled(self) -> bool:
        narrow = self.entries.indices.dtype == np.int32 or self.work < _COPIED_WORK
        return narrow and self.entries.dtype == np.float64

    def _compiles(self, vector: Array) -> bool:
        return vector.dtype == np.float64 and vector.ndim == 1 and self._is_compiled

    def _product(self, vector: Array, is_adjoint: bool) -> Array | None:
        """None unless the kernel takes it."""
        if not self._compiles(vector) or len(vector) != self.shape[not is_adjoint]:
            return None
        count(self.counter)
        (values, rows, starts), threads = self._by_columns, threads_for(self.work)
        vector, product = reals(vector), np.zeros(self.shape[is_adjoint])
        if threads == 1:
            kernels.sparse_product(values, rows, starts, vector, product, is_adjoint)
            return product
        # Each thread takes a run of columns, with about equally many entries.
        shares = np.arange(1, threads) * int(starts[-1]) // threads
        cuts = [0, *starts.searchsorted(shares), self.shape[1]]

        def multiply(k: int) -> Array:
            run = slice(cuts[k], cuts[k + 1])
            own = (vector, product[run]) if is_adjoint else (vector[run], np.zeros(len(product)))
            kernels.sparse_product(values, rows, starts[run.start : run.stop + 1], *own, is_adjoint)
            return own[1]

        parts = in_parallel(multiply, threads)
        return product if is_adjoint else functools.reduce(np.add, parts)

    def apply(self, x: Array) -> Array:
        return super().apply(x) if (image := self._product(x, False)) is None else image

    def adjoint(self, y: Array) -> Array:
        return super().adjoint(y) if (product := self._product(y, True)) is None else product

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
