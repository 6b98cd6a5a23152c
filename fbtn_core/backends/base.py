"""A backend written with the array API standard alone. Subclasses speed parts of it up."""

from __future__ import annotations

import importlib
import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np

from fbtn_core import cost
from fbtn_core.backends.dense import row_chunks
from fbtn_core.backends.linear_map import Array, LinearMap
from fbtn_core.backends.sparse import SparseMap, TripletMap
from fbtn_core.errors import FactorizationError
from fbtn_core.support.meter import check_time

Derivatives = tuple[Callable[[Array], Array], Callable[[Array, Array], Array]]

_SINGLE = {"float64": np.float32, "complex128": np.complex64}


class Backend:
    """An array namespace with a device, and the operations that the standard lacks.

    Every method has a portable implementation, so ``Backend(xp, device)`` is complete for any
    library that follows the array API standard of 2024.

    Parameters
    ----------
    xp : module
        The array namespace.
    device : optional
        Where new arrays go; the namespace's default if None.

    Attributes
    ----------
    on_host : bool
        Its arrays share their memory with NumPy's, so NumPy does the work.
    costs : fbtn_core.cost.Device or None
        If they are stated, the host does what is too small for the device.
    """

    on_host = False
    costs: cost.Device | None = None

    # Optional kernels, with the signatures of minimise_pieces, pivot and sweep in compiled_models.
    minimise_pieces: Callable[..., tuple[Array, bool]] | None = None
    pivot_kernel: Callable[..., tuple[Array, bool]] | None = None
    sweep_kernel: Callable[..., tuple[Array, bool]] | None = None

    def __init__(self, xp: Any, device: Any = None) -> None:
        self.xp = xp
        self.device = device

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "xp": self.xp.__name__}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, xp=importlib.import_module(state["xp"]))

    @contextmanager
    def activate(self) -> Iterator[None]:
        """Surrounds each solve: the place to select a device and to translate its errors."""
        yield

    def derivatives(self, value: Callable[[Array], Any]) -> Derivatives:
        """The gradient and the Hessian's product of a function, by automatic differentiation."""
        raise TypeError("Smooth needs a gradient, unless x0 is a PyTorch tensor or a JAX array")

    # Transfers

    def owns(self, array: Array) -> bool:
        """Whether the array lives here."""
        sample = vars(self).get("_sample")
        if sample is None:
            sample = self._sample = self.xp.zeros(1, device=self.device)
        return isinstance(array, type(sample)) and array.device == sample.device

    def from_host(self, array: Array) -> Array:
        """Send a NumPy array here, keeping its dtype if the device has that."""
        sent = np.require(self._narrowed(array), requirements=["C", "W"])
        return self.xp.asarray(sent, device=self.device)

    def _narrowed(self, array: Array) -> Array:
        single = _SINGLE.get(array.dtype.name)
        return array.astype(single) if single and self.widest() == "float32" else array

    def to_host(self, array: Array) -> Array:
        """Fetch an array as a NumPy array."""
        if hasattr(array, "detach"):  # a PyTorch tensor, which may track gradients
            return array.detach().cpu().numpy()
        return np.array(np.from_dlpack(array))

    def adopt(self, array: Array, source: Backend, precision: str) -> Array:
        """Bring an array over from `source`, with real numbers in the given precision."""
        if not self.owns(array):
            array = self.from_host(source.to_host(array))
        if self.precision(array) in (None, precision) or self.widest() == "float32":
            return array
        return self.xp.astype(array, getattr(self.xp, precision))

    def read(self, *scalars: Array) -> list[float]:
        """Fetch several zero-dimensional arrays with one wait for the device."""
        return [float(value) for value in self.to_host(self.xp.stack(scalars))]

    def sparse_map(self, matrix: Any) -> LinearMap:
        """Send a SciPy compressed-column array here."""
        return TripletMap(self, SparseMap(Backend(np), matrix))

    def own_sparse_map(self, matrix: Any) -> LinearMap | None:
        """For a sparse matrix of this library; None if it has to go through the host."""
        return None

    # Precision and new arrays

    def precision(self, array: Array) -> str | None:
        """``"float32"`` or ``"float64"``; None for any other dtype."""
        if array.dtype == self.xp.float64:
            return "float64"
        return "float32" if array.dtype == self.xp.float32 else None

    def widest(self) -> str:
        """The highest precision of the device. Apple's GPUs have only ``"float32"``."""
        if "_widest" not in vars(self):
            try:
                with self.in_precision("float64"):
                    self.xp.empty(0, dtype=self.xp.float64, device=self.device)
                self._widest = "float64"
            except (TypeError, ValueError, RuntimeError):
                self._widest = "float32"
        return self._widest

    def widened(self, array: Array) -> Array:
        """The array in the `widest` precision."""
        with self.in_precision(self.widest()):
            return self.xp.astype(array, getattr(self.xp, self.widest()))

    def defaults_to_float32(self) -> bool:
        """Whether its arrays are float32 without anyone having chosen that."""
        return False

    def in_precision(self, precision: str | None) -> AbstractContextManager[Any]:
        """Surrounds work in a precision that the library has to be switched to."""
        return nullcontext()

    def eps(self, array: Array) -> float:
        """The spacing of floating-point numbers at 1 in the array's precision."""
        return 2.0**-23 if array.dtype == self.xp.float32 else 2.0**-52

    def full(self, shape: int | tuple[int, ...], value: float, like: Array) -> Array:
        return self.xp.full(shape, value, dtype=like.dtype, device=self.device)

    def arange(self, size: int) -> Array:
        return self.xp.arange(size, device=self.device)

    def identity(self, size: int, like: Array) -> Array:
        return self.xp.eye(size, dtype=like.dtype, device=self.device)

    def as_real(self, mask: Array, like: Array) -> Array:
        """Booleans or integers in the dtype of `like`."""
        return self.xp.astype(mask, like.dtype)

    def power_of_two(self, exponents: Array) -> Array:
        """Exactly, for whole exponents. A device's ``pow`` may be off in the last places."""
        rough = 2.0**exponents
        spread = rough * 4097.0  # Veltkamp's splitting, which rounds those places away
        return spread - (spread - rough)

    # Reductions to a Python float; on a GPU each waits for the device

    def total(self, array: Array) -> float:
        return float(self.xp.sum(array))

    def dot(self, a: Array, b: Array) -> float:
        return float(self.xp.sum(a * b))

    def norm(self, array: Array) -> float:
        return math.sqrt(self.dot(array, array))

    def largest(self, array: Array) -> float:
        """The largest magnitude; NaN if there is a NaN, and 0 for an empty array."""
        return float(self.xp.max(abs(array))) if math.prod(array.shape) else 0.0

    def largest_of(self, *arrays: Array) -> list[float]:
        """`largest` of each, none of them empty. A device can answer with one wait."""
        return list(map(self.largest, arrays))

    def least(self, array: Array) -> float:
        return float(self.xp.min(array))

    # Indexing

    def nonzero(self, vector: Array) -> Array:
        return self.xp.nonzero(vector)[0]

    def take(self, array: Array, index: Array) -> Array:
        """Entries of a vector, or rows of a matrix."""
        return self.xp.take(array, index, axis=0)

    def take_columns(self, matrix: Array, index: Array) -> Array:
        return self.xp.take(matrix, index, axis=1)

    def put(self, array: Array, index: Array, values: Array) -> Array:
        """A copy of `array` with `values` in the entries (or rows) `index`, which are distinct."""
        if index.shape[0] == 0:
            return array
        xp = self.xp
        order, everywhere = xp.argsort(index), self.arange(array.shape[0])
        ordered = xp.astype(self.take(index, order), everywhere.dtype)
        slot = xp.minimum(xp.searchsorted(ordered, everywhere), index.shape[0] - 1)
        hit = self.take(ordered, slot) == everywhere
        source = self.take(values, self.take(order, slot))
        return xp.where(hit if array.ndim == 1 else hit[:, None], source, array)

    def scatter(self, size: int, index: Array, values: Array) -> Array:
        """Zeros, with `values` in the entries (or rows) `index`."""
        return self.put(self.full((size, *values.shape[1:]), 0.0, values), index, values)

    def segment_sum(self, values: Array, labels: Array, segments: int) -> Array:
        """Sum the entries (or rows) that share a label in ``range(segments)``.

        A large segment must not spoil a small one, which rules out differences of running sums.
        """
        xp, size = self.xp, labels.shape[0]
        if size == 0:
            return self.full((segments, *values.shape[1:]), 0.0, values)

        def where(mask: Array, array: Array) -> Array:
            return xp.where(mask if array.ndim == 1 else mask[:, None], array, 0.0)

        order = xp.argsort(labels)
        labels, sums = self.take(labels, order), self.take(values, order)
        # Doubling the reach leaves each segment's sum in its first entry.
        for reach in (1 << power for power in range((size - 1).bit_length())):
            ahead = where(labels[reach:] == labels[:-reach], sums[reach:, ...])
            sums = xp.concat([sums[:-reach, ...] + ahead, sums[size - reach :, ...]])
        wanted = xp.astype(self.arange(segments), labels.dtype)
        first = xp.minimum(xp.searchsorted(labels, wanted), size - 1)
        return where(self.take(labels, first) == wanted, self.take(sums, first))

    # Dense linear algebra

    def product(self, matrix: Array, x: Array) -> Array:
        """``matrix @ x``, where x may be mostly zeros."""
        return matrix @ x

    def squared_column_norms(self, matrix: Array, weights: Array | None) -> Array:
        total = 0.0
        for rows in row_chunks(matrix.shape, fewest=1):
            squares = matrix[rows, :] ** 2
            weighted = squares if weights is None else squares * weights[rows][:, None]
            total = total + self.xp.sum(weighted, axis=0)
        return total

    def cholesky(self, matrix: Array, shift: Array | float) -> Callable[[Array], Array]:
        """Factorise ``matrix + diag(shift)`` and return the function that solves with it.

        Raises `FactorizationError` unless the sum is positive definite.
        """
        shifted = matrix + shift * self.identity(matrix.shape[0], matrix)
        # The standard has no triangular solve, so the factor is inverted once.
        inverse = self.decompose(lambda: (self.xp.linalg.inv(self.xp.linalg.cholesky(shifted)),))[0]
        return lambda rhs: inverse.T @ (inverse @ rhs)

    def eigh(self, matrix: Array) -> tuple[Array, ...]:
        """Ascending eigenvalues and their vectors, or `FactorizationError`."""
        return self.decompose(lambda: self.xp.linalg.eigh(matrix))

    def svd(self, matrix: Array) -> tuple[Array, ...]:
        """The thin U, descending singular values and V', or `FactorizationError`."""
        return self.decompose(lambda: self.xp.linalg.svd(matrix, full_matrices=False))

    def eigvalsh(self, matrix: Array) -> Array:
        return self.decompose(lambda: (self.xp.linalg.eigvalsh(matrix),))[0]

    def svdvals(self, matrix: Array) -> Array:
        return self.decompose(lambda: (self.xp.linalg.svdvals(matrix),))[0]

    def decompose(self, decomposition: Callable[[], Any]) -> tuple[Array, ...]:
        """Run a decomposition, and turn its failure into `FactorizationError`."""
        check_time()
        failure = getattr(self.xp.linalg, "LinAlgError", np.linalg.LinAlgError)
        try:
            factors = tuple(decomposition())
        except failure as error:
            raise FactorizationError(str(error)) from error
        if not math.isfinite(self.largest(factors[0])):
            raise FactorizationError("the decomposition is not finite")
        return factors
