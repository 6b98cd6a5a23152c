"""Turns whatever the user calls a matrix into a `LinearMap`."""

import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy

from fbtn_core import cost, inputs
from fbtn_core.backends import NUMPY, Array, Backend, LinearMap, backend_of, frameworks
from fbtn_core.backends.dense import CHUNK_ENTRIES, DenseMap
from fbtn_core.backends.sparse import SparseMap, with_values
from fbtn_core.linalg.operator import Operator, from_other_library, shapes_of
from fbtn_core.support.keeper import kept, kept_while_building
from fbtn_core.support.meter import count

# Random probes give each column norm of an operator to within a factor of about two.
_NORM_PROBES = 8
_CHANCE = 6.0  # its square is hardly ever more than this factor too large
# An operator's cost is unknown; assume that of a sparse matrix with this many entries a line.
_ASSUMED_ENTRIES = 20
_ADJOINT_TOL = 1e-5  # an operator may work in float32 inside, whatever it is given
_SQUARABLE = {8: 1e140, 4: 1e14}  # by bytes per entry: no sum of such squares overflows
_SAMPLED_ROWS = 32  # that tell how full a dense array is


class OperatorMap(LinearMap):
    """An object with ``shape``, ``matvec`` and ``rmatvec``.

    SciPy's operators work on the host, so vectors travel there and back; any other operator
    receives the backend's arrays.
    """

    def __init__(
        self,
        operator: Any,
        backend: Backend = NUMPY,
        precision: str | None = None,
        is_users: bool = False,
    ) -> None:
        self.operator, self.backend, self.is_users = operator, backend, is_users
        self.in_shape, self.out_shape = shapes_of(operator) or (None, None)
        if isinstance(operator, Operator):
            self.keeps_shapes, self.norm = operator._keeps_shapes, operator.norm
        self.shape = (int(operator.shape[0]), int(operator.shape[1]))
        self.work = 3 * cost.CALL + cost.SPARSE_ENTRY * _ASSUMED_ENTRIES * sum(self.shape)
        single = str(getattr(operator, "dtype", "")).endswith("float32")
        self.precision = precision or ("float32" if single else "float64")

    def _product(self, product: Any, x: Array) -> Array:
        backend = backend_of(x)
        if x.ndim == 2:
            columns = [self._product(product, x[:, j]) for j in range(x.shape[1])]
            return backend.xp.stack(columns, axis=1)
        count(self.counter)
        if self.home() is NUMPY:
            on_host = backend.to_host(x)
            # The copy guards against operators that return one buffer again and again.
            return backend.from_host(np.array(_real(product(on_host)), dtype=on_host.dtype))
        copy = not getattr(self.operator, "_gives_new_arrays", False)
        return backend.xp.astype(_real(product(x)), x.dtype, copy=copy)

    def apply(self, x: Array) -> Array:
        return self._product(self.operator.matvec, x)

    def adjoint(self, y: Array) -> Array:
        return self._product(self.operator.rmatvec, y)

    def _probe(self, product: Any, size: int, weights: Array | None) -> Array:
        xp = self.backend.xp
        # Normal probes, not signs: two equal rows of signs could cancel in every probe.
        probes = np.random.default_rng(0).standard_normal((size, _NORM_PROBES))
        probes = self.backend.from_host(probes.astype(self.precision))
        roots = xp.ones_like(probes[:, :1]) if weights is None else xp.sqrt(weights)[:, None]
        # The part along the mean is found exactly, or it would drown the spread about it.
        mean = roots / (self.backend.norm(roots) or 1.0)
        spread = product(roots * (probes - mean @ (mean.T @ probes)))
        squares = xp.mean(spread**2, axis=1)
        # Norms that chance could have made unequal are taken as equal, as a filter's are.
        typical = xp.sort(squares)[squares.shape[0] // 2]
        alike = (squares < _CHANCE * typical) & (squares > typical / _CHANCE**2)
        return xp.where(alike, typical, squares) + product(roots * mean)[:, 0] ** 2

    def squared_column_norms(self, weights: Array | None = None) -> Array:
        return self._probe(self.adjoint, self.shape[0], weights)

    def squared_row_norms(self, weights: Array) -> Array:
        return self._probe(self.apply, self.shape[1], weights)

    def to(self, backend: Backend, precision: str) -> LinearMap:
        if backend is self.backend and precision == self.precision:
            return self
        return OperatorMap(self.operator, backend, precision, self.is_users)

    def home(self) -> Backend | None:
        return NUMPY if isinstance(self.operator, scipy.sparse.linalg.LinearOperator) else None


def _real(product: Any) -> Any:
    if inputs.is_complex(product):
        raise TypeError("an operator returned complex numbers, but its dtype is real")
    return product


def check_adjoint(name: str, matrix: LinearMap, like: Array) -> None:
    """The dot test, <Au, v> = <u, A'v>. With v = Au both sides are sums that hardly cancel."""
    if not getattr(getattr(matrix, "operator", None), "check", True):
        return
    backend, generator = backend_of(like), np.random.default_rng(0)
    precision: Any = backend.precision(like)
    u, w = (
        backend.from_host(generator.random(size, precision) - 0.5)
        for size in reversed(matrix.shape)
    )
    image = matrix.apply(u)
    length = backend.norm(image)
    # Some of another vector keeps a matrix that is only the adjoint on the range from passing.
    v = image / (length or 1.0) + w / (2 * backend.norm(w))
    back = matrix.adjoint(v)
    forward, backward = backend.dot(image, v), backend.dot(u, back)
    if not math.isfinite(length + backend.norm(back)):
        fault = "NaN" if math.isnan(backend.largest(image) + backend.largest(back)) else "inf"
        raise ValueError(f"{name} contains {fault}: its products with finite vectors do")
    allowed = _ADJOINT_TOL * length + 10 * backend.eps(like) * backend.norm(u) * backend.norm(back)
    if abs(forward - backward) > allowed:
        ratio = backward / forward if forward else math.inf
        raise ValueError(
            f"the adjoint (rmatvec) of {name} is wrong: the ratio of <u, adjoint(v)> to "
            f"<forward(u), v> is {ratio:.7g}, and must be 1. A transform such as the DCT or FFT "
            'needs norm="ortho" for its inverse to be its adjoint'
        )


class Product(OperatorMap):
    """outer @ inner."""

    def __init__(self, outer: LinearMap, inner: LinearMap, like: Array) -> None:
        products = SimpleNamespace(
            shape=(outer.shape[0], inner.shape[1]),
            matvec=lambda x: outer.apply(inner.apply(x)),
            rmatvec=lambda y: inner.adjoint(outer.adjoint(y)),
        )
        super().__init__(products, backend_of(like), backend_of(like).precision(like))


def takes_arrays_of(backend: Backend, matrix: LinearMap) -> bool:
    """An operator may want those of a backend that only `solve` names, and has to wait for it."""
    if matrix.home() is not None:
        return True
    try:
        matrix.apply(backend.from_host(np.zeros(matrix.shape[1], matrix.precision)))
    except Exception:  # a fault of its own comes up again in the solve
        return False
    return True


@kept_while_building
def as_linear_map(name: str, matrix: Any, vector_as_row: bool = False) -> LinearMap:
    """Wrap a dense array, a sparse matrix or an operator. Its entries are not checked."""
    plain = type(matrix) is np.ndarray
    if not plain and isinstance(matrix, LinearMap):
        return matrix
    if not plain and inputs.is_sparse(matrix):
        backend: Backend = NUMPY
        if frameworks.is_sparse(matrix):
            matrix, values = frameworks.sparse_on_host(name, matrix)
            backend = backend_of(values)
        is_row = vector_as_row and len(matrix.shape) == 1
        return _sparse_map(name, matrix.reshape((1, -1)) if is_row else matrix, backend)
    if not plain and hasattr(matrix := from_other_library(matrix), "matvec"):
        inputs.check_dimensions(name, tuple(matrix.shape), (2,))
        if inputs.is_complex(matrix):
            raise TypeError(f"{name} is complex, but must be real")
        return OperatorMap(matrix, is_users=True)
    entries = inputs.as_real(name, matrix)
    entries = entries[None, :] if vector_as_row and entries.ndim == 1 else entries
    inputs.check_dimensions(name, tuple(entries.shape), (2,))
    if isinstance(entries, np.ndarray) and entries.itemsize not in entries.strides:
        entries = np.ascontiguousarray(entries)  # BLAS needs one contiguous axis
    return DenseMap(backend_of(entries), entries)


def _sparse_map(name: str, matrix: Any, backend: Backend) -> LinearMap:
    inputs.check_dimensions(name, tuple(matrix.shape), (2,))
    if matrix.dtype.kind == "c":
        raise TypeError(f"{name} is complex, but must be real")
    if hasattr(matrix, "fill_value"):  # pydata sparse, whose own products are slow
        if matrix.fill_value != 0:
            raise ValueError(f"{name} has the fill value {matrix.fill_value}; it must be 0")
        matrix = (
            matrix if hasattr(matrix, "to_scipy_sparse") else matrix.to_coo()
        ).to_scipy_sparse()
    elif not scipy.sparse.issparse(matrix):  # cupyx
        backend = backend_of(matrix.data)
        if (kept := backend.own_sparse_map(matrix)) is not None:
            return kept
        matrix = matrix.get()
    precision = np.float32 if matrix.dtype == np.float32 else np.float64
    # Cast before converting: duplicates of small integers would overflow when summed.
    by_columns = scipy.sparse.csc_array(
        matrix if matrix.dtype == precision else _cast(matrix, precision)
    )
    if not by_columns.has_canonical_format:
        by_columns = by_columns.copy()
        by_columns.sum_duplicates()
    return backend.sparse_map(by_columns)


def _cast(matrix: Any, precision: type) -> Any:
    # SciPy's astype sums duplicates in place, which would change the user's matrix.
    triplets = matrix.tocoo()
    return scipy.sparse.coo_array(
        (triplets.data.astype(precision), (triplets.row, triplets.col)), shape=matrix.shape
    )


@kept_while_building
def checked_column_norms(name: str, matrix: LinearMap, weights: Array | None = None) -> Array:
    """The squared column norms. Computing them is also the one pass that finds NaN and inf."""
    with np.errstate(all="ignore"):
        norms = matrix.squared_column_norms(weights)
    largest = backend_of(norms).largest(norms)
    if weights is not None and not math.isfinite(largest):
        checked_column_norms(name, matrix)  # a weight of zero turns inf into NaN
    if math.isnan(largest):
        raise ValueError(f"{name} contains NaN")
    if math.isinf(largest):
        raise ValueError(f"{name} contains inf, or numbers whose squares overflow")
    return norms


@kept_while_building
def check_entries(name: str, matrix: LinearMap) -> None:
    """As `checked_column_norms`, but for entries on the host one look at the largest will do.

    An operator gets the dot test, whose products show any NaN too.
    """
    if isinstance(matrix, (DenseMap, SparseMap)) and matrix.backend is NUMPY:
        values = matrix.entries if isinstance(matrix, DenseMap) else matrix.entries.data
        if NUMPY.largest(values) < _SQUARABLE[values.itemsize]:
            return
    if not (isinstance(matrix, OperatorMap) and matrix.is_users):
        checked_column_norms(name, matrix)
        return
    backend = matrix.backend
    try:
        with np.errstate(all="ignore"):
            check_adjoint(name, matrix, backend.from_host(np.zeros(1, matrix.precision)))
    except NotImplementedError:
        raise TypeError(f"{name} is an operator with no rmatvec (product with A')") from None


def cheap_to_copy(matrix: LinearMap) -> bool:
    """Whether its entries are at hand, and sparse or no more than a temporary may hold."""
    if matrix.remote or not matrix.stored:
        return False
    return matrix.sparse() is not None or math.prod(matrix.shape) <= CHUNK_ENTRIES


@kept
def squared_entries(matrix: LinearMap) -> tuple[Callable[[Array], Array], ...]:
    """The products with the matrix of squared entries and with its transpose, for repeated use."""
    if not (matrix.home() is NUMPY and cheap_to_copy(matrix)):
        return matrix.squared_row_norms, matrix.squared_column_norms
    entries = matrix.sparse()
    squares = matrix.dense() ** 2 if entries is None else with_values(entries, entries.data**2)
    return squares.__matmul__, squares.T.__matmul__


def root_of_squares(sums: Callable[[Array], Array], v: Array) -> Array:
    """√sums(v²) for a linear map, with no overflow."""
    backend = backend_of(v)
    size = backend.largest(v) or 1.0
    if backend.eps(v) < size < 1 / backend.eps(v) and backend.precision(v) == "float64":
        return backend.xp.sqrt(sums(v * v))
    shares = v / size
    return size * backend.xp.sqrt(sums(shares * shares))


@kept
def sparse_if_mostly_zeros(matrix: LinearMap) -> LinearMap:
    """A sparse copy of a large NumPy array whose products are far cheaper that way."""
    if not (isinstance(matrix, DenseMap) and matrix.backend is NUMPY):
        return matrix
    entries = matrix.entries
    if matrix.work < 16 * cost.CALL:
        return matrix
    sample = entries[:: len(entries) // _SAMPLED_ROWS + 1]
    sparse_work = 8 * cost.CALL + 2 * cost.SPARSE_ENTRY * entries.size * np.mean(sample != 0)
    if sparse_work > matrix.work / 2:
        return matrix
    rows, columns = np.divmod(np.flatnonzero(entries != 0), entries.shape[1])
    return NUMPY.sparse_map(
        scipy.sparse.csc_array((entries[rows, columns], (rows, columns)), entries.shape)
    )


def sole_diagonal(matrix: LinearMap) -> Array | None:
    """A copy of the diagonal of a stored square matrix, unless it has other entries too."""
    if (entries := matrix.sparse()) is not None:
        diagonal = entries.diagonal()
        return diagonal if entries.nnz == np.count_nonzero(diagonal) else None
    square = matrix.dense()
    xp = backend_of(square).xp
    if xp.count_nonzero(square[0, :]) > 1:  # which spares a pass over most others
        return None
    diagonal = xp.linalg.diagonal(square)
    return +diagonal if xp.count_nonzero(square) == xp.count_nonzero(diagonal) else None


def transposed(matrix: LinearMap) -> LinearMap:
    """Of a matrix that is stored on the host."""
    entries = matrix.sparse()
    if entries is None:
        return DenseMap(NUMPY, matrix.dense().T)
    return NUMPY.sparse_map(entries.T.tocsc())
