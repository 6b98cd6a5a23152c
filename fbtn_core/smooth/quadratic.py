"""Quadratic and linear functions."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
import scipy

from fbtn_core import cost, inputs
from fbtn_core.backends import NUMPY, Array, Backend, LinearMap, backend_of, host_view, namespace
from fbtn_core.backends.dense import DenseMap
from fbtn_core.backends.resident import Resident
from fbtn_core.errors import FactorizationError
from fbtn_core.linalg.cg import conjugate_gradient
from fbtn_core.linalg.curvature import Action, Curvature, Dense, Diagonal, random_like
from fbtn_core.linalg.gram import RemoteSymmetric, SparseSymmetric
from fbtn_core.linalg.maps import (
    as_linear_map,
    check_entries,
    sole_diagonal,
    sparse_if_mostly_zeros,
    takes_arrays_of,
)
from fbtn_core.linalg.real_form import halved, is_complex_matrix, real_matrix, real_parts
from fbtn_core.prox.base import Shape, flat
from fbtn_core.smooth.base import Point, SmoothTerm, Stored
from fbtn_core.smooth.expansion import Expansion
from fbtn_core.support.keeper import keep, kept
from fbtn_core.support.meter import count
from fbtn_core.tangent import Outer, Tangent
from fbtn_core.term import Verbatim

# Asymmetry or a negative eigenvalue up to this share of ‖H‖ passes as rounding in the data.
_PLAINLY_WRONG = 1e-5
_EXACT_TEST_SIZE = 400  # larger matrices are searched for negative curvature by CG instead
_SEARCH_STEPS = 12


class Nothing(SmoothTerm):
    """f = 0, for problems with no smooth part."""

    quadratic = True
    lipschitz = 0.0
    _expansion: Expansion  # set by for_shape

    def for_shape(self, shape: Shape, like: Array) -> Self:
        zeros = backend_of(like).full(math.prod(shape), 0.0, like)
        return self.replaced(_expansion=Expansion(Diagonal(zeros), zeros).replaced(lipschitz=0.0))

    def at(self, x: Array) -> Point:
        return self._expansion.at(x)

    def _stored(self) -> Stored:
        return Stored()


class _CountedDense(Dense):
    def apply(self, d: Array) -> Array:
        count("products")
        return super().apply(d)


def _curvature(matrix: LinearMap, like: Array) -> Curvature:
    if not matrix.stored:
        return Action(matrix.apply, like, matrix.work)
    matrix = sparse_if_mostly_zeros(matrix)
    is_dense = matrix.sparse() is None
    if is_dense and isinstance(matrix, Resident):
        return RemoteSymmetric(matrix, like)
    if (diagonal := sole_diagonal(matrix)) is not None:
        return Diagonal(diagonal if is_dense else backend_of(like).from_host(diagonal))
    return _CountedDense(matrix.dense()) if is_dense else SparseSymmetric(matrix, like)


class Linear(SmoothTerm):
    """f(x) = q'x, summed over all entries; x has the shape of q. For complex numbers, Re q*x."""

    quadratic = True
    lipschitz: float | None = 0.0
    _fields_of: ClassVar[Verbatim] = {"q": [("linear", 1)]}
    _expansion: Expansion  # set by for_shape

    def __init__(self, q: Any) -> None:
        if inputs.is_complex(q):
            self._keep(Linear(real_parts("q", q)))
            return
        self.q = inputs.real_array("q", q)
        self.shape, self.home = tuple(self.q.shape), backend_of(self.q)
        self.precision = self.home.precision(self.q) if hasattr(q, "dtype") else None

    def _keep(self, real: Linear) -> None:
        self._real, self._is_complex, self.shape = real, True, halved(real.shape or ())

    def real_form(self, shape: Shape) -> Linear:
        if self._is_complex:
            return self._real
        q = real_parts("q", self.q)
        return Quadratic(real_matrix("H", self.H), q) if isinstance(self, Quadratic) else Linear(q)

    def argument_vjp(self, name: str, arguments: Mapping[str, Any], tangent: Tangent) -> Any:
        both = np.column_stack([tangent.z.ravel(), tangent.dz.ravel()])
        return tangent.dz if name == "q" else Outer(both, both[:, ::-1] / 2)

    def _hessian(self, like: Array) -> Curvature:
        return Diagonal(namespace(like).zeros_like(like))

    def for_shape(self, shape: Shape, like: Array) -> Self:
        slope = flat(self.q)
        checked = super().for_shape(shape, like)
        expansion = Expansion(self._hessian(slope), slope)
        expansion.lipschitz = self.lipschitz
        return checked.replaced(_expansion=expansion)

    def at(self, x: Array) -> Point:
        return self._expansion.at(x)

    def _stored(self) -> Stored | None:
        return Stored(getattr(self, "H", None), self.q) if type(self).at is Linear.at else None


class Quadratic(Linear):
    """f(x) = x'Hx/2 + q'x.

    Parameters
    ----------
    H : matrix
        Symmetric and positive semidefinite; dense, sparse or an operator. If it is complex it must
        be Hermitian, and f(x) = x*Hx/2 + Re q*x.
    q : array, optional
        Zero by default.
    """

    lipschitz = None
    _checked = True
    _fields_of: ClassVar[Verbatim] = {"H": [("hessian", 1)], "q": [("linear", 1)]}

    def __init__(self, H: Any, q: Any = None) -> None:
        if is_complex_matrix(H) or inputs.is_complex(q):
            self._keep(Quadratic(real_matrix("H", H), None if q is None else real_parts("q", q)))
            return
        self.H = as_linear_map("H", H)
        size = self.H.shape[1]
        if self.H.shape[0] != size:
            raise ValueError(f"H must be square, but its shape is {self.H.shape}")
        shape = self.H.in_shape if self.H.keeps_shapes else size
        super().__init__(np.zeros(shape) if q is None else q)
        if math.prod(self.q.shape) != size:
            raise ValueError(f"q has shape {self.shape}, but H is {size} by {size}")
        self.precision = max(self.H.precision or "", (q is not None and self.precision) or "")
        self.home = home = (self.H.home() if self.home is NUMPY else self.home) or NUMPY
        matrix = host_view(self.H)
        self._checked = takes_arrays_of(home, matrix)
        if self._checked:
            _check_semidefinite(matrix, matrix.home() or home)

    def _hessian(self, like: Array) -> Curvature:
        if not self._checked:  # an operator has waited for its arrays
            _check_semidefinite(self.H, backend_of(like))
        return keep((Quadratic, self.H, backend_of(like)), lambda: _curvature(self.H, like))


@kept
def _check_semidefinite(matrix: LinearMap, home: Backend) -> None:
    """Refuse a matrix that is plainly not symmetric and positive semidefinite."""
    size = matrix.shape[0]
    if isinstance(matrix, DenseMap) and home is NUMPY and _is_plainly_fine(matrix.entries):
        return
    like = home.from_host(np.zeros(size, matrix.precision))
    if matrix.stored:
        check_entries("H", matrix)
    hessian = _curvature(matrix, like)
    u, v = random_like(like, (size,)), random_like(like, (size,), seed=1)
    image = inputs.real_array("H", matrix.apply(u))
    mirrored = matrix.adjoint(u) - image if matrix.stored else v @ image - u @ hessian.apply(v)
    if home.largest(mirrored) > 10 * _PLAINLY_WRONG * home.norm(image):
        raise ValueError("H is not symmetric; pass the whole matrix, such as (H + H.T) / 2")
    margin = max(_PLAINLY_WRONG, 100 * home.eps(like)) * home.norm(image)
    if margin and _has_negative_curvature(hessian, margin, u):
        lowest = _lowest_eigenvalue(hessian)
        unit = 10.0 ** math.floor(math.log10(-lowest))
        ridge = math.ceil(-1.1 * lowest / unit) * unit
        raise ValueError(
            f"H is not positive semidefinite, so the problem is not convex: its lowest eigenvalue "
            f"is {lowest:.2g}. If rounding caused that, add the ridge {ridge:.0e} to its diagonal: "
            f"H + {ridge:.0e} * np.eye({size})"
        )


def _is_plainly_fine(square: Array) -> bool:
    """A look at a small array that takes a fraction of the time of the probes."""
    margin = _PLAINLY_WRONG * NUMPY.largest(square) if len(square) <= _EXACT_TEST_SIZE else 0.0
    if not (0 < margin < 1e100 and NUMPY.largest(square - square.T) <= margin):
        return False
    try:
        NUMPY.cholesky(square, margin)
    except FactorizationError:
        return False
    return True


def _lowest_eigenvalue(hessian: Curvature) -> float:
    backend = hessian.backend
    if hessian.size <= cost.LARGEST_DENSE // 2:
        return float(backend.eigvalsh(hessian.dense())[0])
    precision = backend.precision(hessian.like)

    def product(d: Array) -> Array:
        return backend.to_host(hessian.apply(backend.from_host(d.ravel().astype(precision))))

    operator = scipy.sparse.linalg.LinearOperator((hessian.size,) * 2, product, dtype=float)
    return float(scipy.sparse.linalg.eigsh(operator, 1, which="SA", tol=1e-2)[0][0])


def _has_negative_curvature(hessian: Curvature, margin: float, probe: Array) -> bool:
    diagonal = hessian.diagonal()
    if diagonal is not None and inputs.smallest(diagonal) < -margin:
        return True
    if isinstance(hessian, Diagonal):
        return False
    if hessian.size > _EXACT_TEST_SIZE:
        return conjugate_gradient(
            lambda d: hessian.apply(d) + margin * d, probe, _PLAINLY_WRONG, _SEARCH_STEPS
        ).indefinite
    try:
        hessian.backend.cholesky(hessian.dense(), margin)
    except FactorizationError:
        return True
    return False
