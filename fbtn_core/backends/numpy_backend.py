"""The built-in backend: NumPy arrays, SciPy's sparse matrices and LAPACK."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from fbtn_core.backends import compiled, compiled_models
from fbtn_core.backends.base import Backend
from fbtn_core.backends.dense import CHUNK_ENTRIES, thin_product
from fbtn_core.backends.linear_map import Array, LinearMap
from fbtn_core.backends.sparse import SparseMap
from fbtn_core.errors import FactorizationError
from fbtn_core.support.meter import check_time

# Gathering a column costs this many times its share of a full product; if it is contiguous.
_GATHER_PENALTY = 24, 4
# Below this many entries a product takes less time than looking for zeros in x.
_SMALL_MATRIX = 1 << 15
_SHORT = 1000
_SMALL_ORDER = 900  # up to which the kernel factorises faster than NumPy, which copies twice
_DTYPES = {name: np.dtype(name) for name in ("float32", "float64")}


class NumpyBackend(Backend):
    """Overrides the portable operations with direct calls, which matters on small problems."""

    def __init__(self, kernels: bool = True) -> None:
        super().__init__(np)
        if kernels and compiled.AVAILABLE:
            self.minimise_pieces = compiled_models.minimise_pieces
            self.pivot_kernel, self.sweep_kernel = compiled_models.pivot, compiled_models.sweep

    def __reduce__(self) -> Any:
        return "NUMPY" if self is NUMPY else super().__reduce__()

    def owns(self, array: Array) -> bool:
        return isinstance(array, np.ndarray | np.generic)

    def from_host(self, array: Array) -> Array:
        return array

    def to_host(self, array: Array) -> Array:
        return array

    def adopt(self, array: Array, source: Backend, precision: str) -> Array:
        if type(array) is np.ndarray and array.dtype is _DTYPES[precision]:
            return array
        return super().adopt(array, source, precision)

    def precision(self, array: Array) -> str | None:
        return "float64" if array.dtype is _DTYPES["float64"] else super().precision(array)

    def widened(self, array: Array) -> Array:
        return array.astype(np.float64)

    def eps(self, array: Array) -> float:
        return 2.0**-52 if array.dtype is _DTYPES["float64"] else super().eps(array)

    def full(self, shape: int | tuple[int, ...], value: float, like: Array) -> Array:
        filled = np.empty(shape, like.dtype)
        filled.fill(value)
        return filled

    def read(self, *scalars: Array) -> list[float]:
        return [float(scalar) for scalar in scalars]

    def sparse_map(self, matrix: Any) -> LinearMap:
        return (compiled.CompiledSparseMap if self.minimise_pieces else SparseMap)(self, matrix)

    def as_real(self, mask: Array, like: Array) -> Array:
        return mask.astype(like.dtype)

    def power_of_two(self, exponents: Array) -> Array:
        return np.ldexp(exponents.dtype.type(1), exponents.astype(np.intc))

    def total(self, array: Array) -> float:
        return float(np.add.reduce(array, axis=None))

    def dot(self, a: Array, b: Array) -> float:
        return float(a.dot(b) if a.ndim == 1 else np.vdot(a, b))

    def largest(self, array: Array) -> float:
        found = compiled.largest(array)
        if found is None and array.size > _SMALL_MATRIX:  # two passes cost less than a temporary
            return max(abs(float(array.max())), abs(float(array.min())))
        return float(np.maximum.reduce(np.abs(array), None, initial=0)) if found is None else found

    def least(self, array: Array) -> float:
        # On a short vector, finding the place takes less time than setting up a reduction.
        short = array.ndim == 1 and len(array) < _SHORT
        return float(array[array.argmin()] if short else np.minimum.reduce(array, axis=None))

    def nonzero(self, vector: Array) -> Array:
        return vector.nonzero()[0]

    def take(self, array: Array, index: Array) -> Array:
        return array[index]

    def take_columns(self, matrix: Array, index: Array) -> Array:
        # `take` is the faster, but first copies a matrix that is not in C order.
        return matrix.take(index, axis=1) if matrix.flags.c_contiguous else matrix.T[index].T

    def put(self, array: Array, index: Array, values: Array) -> Array:
        changed = array.copy()
        changed[index] = values
        return changed

    def scatter(self, size: int, index: Array, values: Array) -> Array:
        spread = np.zeros((size, *values.shape[1:]), values.dtype)
        spread[index] = values
        return spread

    def segment_sum(self, values: Array, labels: Array, segments: int) -> Array:
        if values.ndim == 1:
            return np.bincount(labels, values, segments).astype(values.dtype, copy=False)
        size = len(labels)
        members = scipy.sparse.csc_array(
            (np.ones(size, values.dtype), labels, np.arange(size + 1)), shape=(segments, size)
        )
        return members @ values

    def product(self, matrix: Array, x: Array) -> Array:
        if matrix.size > _SMALL_MATRIX:
            used = (x != 0 if x.ndim == 1 else x.any(axis=1)).nonzero()[0]
            if _GATHER_PENALTY[matrix.flags.f_contiguous] * len(used) < len(x):
                return self.take_columns(matrix, used) @ x[used]
        return thin_product(matrix, x)

    def squared_column_norms(self, matrix: Array, weights: Array | None) -> Array:
        if weights is None:
            by_dots = matrix.flags.f_contiguous or matrix.size <= _SMALL_MATRIX // 16
            return (
                np.vecdot(matrix.T, matrix.T) if by_dots else np.einsum("ij,ij->j", matrix, matrix)
            )
        if matrix.size <= CHUNK_ENTRIES:
            return weights @ (matrix * matrix)
        return np.einsum("i,ij,ij->j", weights, matrix, matrix)

    def cholesky(self, matrix: Array, shift: Array | float) -> Callable[[Array], Array]:
        # NumPy and SciPy each bring a BLAS, and their thread pools slow each other down. So
        # NumPy's factorises, and SciPy's only runs the triangular solves, which use no threads.
        check_time()
        shifted = np.array(matrix.T if matrix.flags.f_contiguous else matrix, order="C")
        shifted.ravel()[:: len(shifted) + 1] += shift
        small = (
            self.minimise_pieces and len(shifted) <= _SMALL_ORDER and shifted.dtype == np.float64
        )
        try:
            factor = (compiled.cholesky(shifted) if small else np.linalg.cholesky(shifted.T)).T
        except np.linalg.LinAlgError as error:
            raise FactorizationError(str(error)) from None
        if not 0 < factor[-1, -1] < math.inf:
            raise FactorizationError("the matrix is not finite and positive definite")
        solve = scipy.linalg.blas.strsv if matrix.dtype == np.float32 else scipy.linalg.blas.dtrsv
        factor, lower = np.asfortranarray(factor), int(bool(small))
        return lambda rhs: solve(
            factor, solve(factor, rhs, lower=lower, trans=1 - lower), lower=lower, trans=lower
        )


NUMPY = NumpyBackend()
