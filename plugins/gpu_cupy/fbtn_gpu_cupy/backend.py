"""Arrays on an NVIDIA GPU."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import scipy

from fbtn_core import BackendError
from fbtn_core.extend import NUMPY, Array, Backend, LinearMap, Pieces, cost
from fbtn_gpu_cupy import runtime
from fbtn_gpu_cupy.sparse import DeviceSparse


class CupyBackend(Backend):
    """One GPU, by its number."""

    costs = cost.TYPICAL_GPU

    def __init__(self, device: int) -> None:
        self._libraries = runtime.load()
        cupy = self._cupy = self._libraries.cupy
        devices = cupy.cuda.runtime.getDeviceCount()
        if not 0 <= device < devices:
            raise BackendError(
                f"there is no GPU number {device}: CuPy sees {devices}, counted from 0"
            )
        super().__init__(self._libraries.xp, cupy.cuda.Device(device))
        if NUMPY.minimise_pieces:
            self.minimise_pieces = self._minimise_on_host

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
            sent = self._libraries.sparse.csc_matrix(scipy.sparse.csc_matrix(matrix))
        stored = DeviceSparse(self, sent)
        stored.on_host = matrix
        return stored

    def own_sparse_map(self, matrix: Any) -> LinearMap:
        with self.activate():
            by_columns = matrix.tocsc()
            if not by_columns.has_canonical_format:
                by_columns = by_columns.copy()
                by_columns.sum_duplicates()
            real = self.precision(by_columns.data)
            stored = DeviceSparse(self, by_columns if real else by_columns.astype("float64"))
        if real and matrix.format == "csr" and matrix.has_canonical_format:
            stored.by_rows = matrix
        return stored

    def _minimise_on_host(
        self, hessian: Array, slope: Array, origin: Array, pieces: Pieces, *limits: float
    ) -> tuple[Array, bool]:
        """A model's many small steps cost less than their launches would. It takes one wait."""
        assert NUMPY.minimise_pieces is not None
        xp, size = self.xp, slope.shape[0]
        arrays = {name: each for name, each in pieces._asdict().items() if self.owns(each)}
        rows = [xp.broadcast_to(each, (1, size)) for each in (slope, origin, *arrays.values())]
        table = self.to_host(xp.concat([hessian, *rows]))
        pieces = pieces._replace(**dict(zip(arrays, table[size + 2 :], strict=True)))
        x, reached = NUMPY.minimise_pieces(table[:size], *table[size : size + 2], pieces, *limits)
        return self.from_host(x), reached

    def largest_of(self, *arrays: Array) -> list[float]:
        return self.read(*(self.xp.max(abs(array)) for array in arrays))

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
        # Each solve would copy a factor that is stored by rows.
        lower, solve = self._cupy.asfortranarray(lower), self._libraries.linalg.solve_triangular
        return lambda rhs: solve(lower, solve(lower, rhs, lower=True), trans="T", lower=True)

    def decompose(self, decomposition: Callable[[], Any]) -> tuple[Array, ...]:
        # Without this, cuSOLVER's failures come back as wrong numbers.
        with self._libraries.cupyx.errstate(linalg="raise"):
            return super().decompose(decomposition)
