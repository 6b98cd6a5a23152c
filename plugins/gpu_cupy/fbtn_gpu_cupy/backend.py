"""Arrays on an NVIDIA GPU."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import scipy

from fbtn_core import BackendError
from fbtn_core.extend import Array, Backend, LinearMap, SparseMap, lazy
from fbtn_gpu_cupy import runtime


class CupyBackend(Backend):
    """One GPU, by its number."""

    def __init__(self, device: int) -> None:
        self._libraries = runtime.load()
        cupy = self._cupy = self._libraries.cupy
        devices = cupy.cuda.runtime.getDeviceCount()
        if not 0 <= device < devices:
            raise BackendError(
                f"there is no GPU number {device}: CuPy sees {devices}, counted from 0"
            )
        super().__init__(self._libraries.xp, cupy.cuda.Device(device))

    def __reduce__(self) -> Any:
        return type(self), (self.device.id,)

    @contextmanager
    def activate(self) -> Iterator[None]:
        try:
            # A Device keeps a stack of its own, so threads must not enter a shared one.
            with self._cupy.cuda.Device(self.device.id):
                yield
        except self._cupy.cuda.memory.OutOfMemoryError as error:
            raise BackendError(
                f"GPU {self.device.id} is out of memory ({error}). Use float32 or sparse data, "
                'free other arrays, choose another GPU with backend="cupy:1", '
                'or set backend="numpy"'
            ) from error

    def owns(self, array: Array) -> bool:
        return isinstance(array, self._cupy.ndarray) and array.device.id == self.device.id

    def from_host(self, array: Array) -> Array:
        with self.activate():
            return self._cupy.asarray(array)

    def to_host(self, array: Array) -> Array:
        return self._cupy.asnumpy(array, order="A")

    def sparse_map(self, matrix: Any) -> LinearMap:
        with self.activate():
            stored = _DeviceSparse(
                self, self._libraries.sparse.csc_matrix(scipy.sparse.csc_matrix(matrix))
            )
        stored.on_host = matrix
        return stored

    def put(self, array: Array, index: Array, values: Array) -> Array:
        changed = array.copy()
        changed[index] = values
        return changed

    def segment_sum(self, values: Array, labels: Array, segments: int) -> Array:
        # Atomic sums in double precision: add.reduceat loses small groups, and bincount waits.
        cupy = self._cupy
        sums = cupy.zeros((segments, *values.shape[1:]), dtype=cupy.float64)
        cupy.add.at(sums, labels, values.astype(cupy.float64, copy=False))
        return sums.astype(values.dtype, copy=False)

    def cholesky(self, matrix: Array, shift: Array | float) -> Callable[[Array], Array]:
        shifted = matrix + shift * self.identity(matrix.shape[0], matrix)
        lower = self.decompose(lambda: (self._cupy.linalg.cholesky(shifted),))[0]
        solve = self._libraries.linalg.solve_triangular
        return lambda rhs: solve(lower, solve(lower, rhs, lower=True), trans="T", lower=True)

    def decompose(self, decomposition: Callable[[], Any]) -> tuple[Array, ...]:
        # Without this, cuSOLVER's failures come back as wrong numbers.
        with self._libraries.cupyx.errstate(linalg="raise"):
            return super().decompose(decomposition)


class _DeviceSparse(SparseMap):
    """A ``cupyx`` compressed-column matrix."""

    @lazy
    def on_host(self) -> Any:
        return scipy.sparse.csc_array(self.entries.get())

    def sparse(self) -> Any:
        return self.on_host

    def per_entry(self, per_column: Array, matrix: Any) -> Array:
        xp = self.backend.xp
        entries = xp.arange(matrix.data.shape[0], dtype=matrix.indptr.dtype)
        return per_column[xp.searchsorted(matrix.indptr, entries, side="right") - 1]
