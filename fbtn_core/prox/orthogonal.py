"""A term of an orthogonal transform of x."""

from __future__ import annotations

from typing import Any, Self

import numpy as np

from fbtn_core.backends import NUMPY, Array, LinearMap, backend_of
from fbtn_core.linalg.curvature import random_like
from fbtn_core.linalg.maps import as_linear_map, check_adjoint, takes_arrays_of
from fbtn_core.linalg.real_form import is_complex_matrix, real_matrix
from fbtn_core.prox.base import (
    Prox,
    Proximable,
    Shape,
    StructuredTerm,
    checked_term,
    flatten,
    image_shape,
    value_near,
)

_EXACT = 0.7  # a power of eps: how far W'Wv may be from v


def is_orthogonal(matrix: LinearMap, like: Array) -> bool:
    """For a square matrix, W'W = I follows almost surely from W'Wv = v at one random v."""
    backend = backend_of(like)
    if matrix.shape[0] != matrix.shape[1]:
        return False
    v = random_like(like, (matrix.shape[1],))
    error = backend.norm(matrix.adjoint(matrix.apply(v)) - v)
    return error <= backend.eps(v) ** _EXACT * backend.norm(v)


class Orthogonal(StructuredTerm):
    """g(Wx), for a W with W'W = WW' = I, such as a wavelet transform. Its prox is exact.

    W is a matrix or an operator, and may be complex.
    """

    inner: StructuredTerm  # g on flat vectors; set by for_shape
    _is_checked, _is_dear = False, True

    def __init__(self, g: Proximable, W: Any) -> None:
        self.g = checked_term("g", g)
        self._is_complex = self.g._is_complex or is_complex_matrix(W)
        self.W = as_linear_map("W", real_matrix("W", W) if self._is_complex else W)
        rows, columns = (each // (1 + self._is_complex) for each in self.W.shape)
        if rows != columns:
            raise ValueError(f"W must be square to be orthogonal, but is {rows} by {columns}")
        first, *others = self.W.in_shape if self.W.keeps_shapes else (self.W.shape[1],)
        self.shape = (first // (1 + self._is_complex), *others)
        home = self.W.home() or NUMPY
        if takes_arrays_of(home, self.W):
            self._check(home.from_host(np.zeros(1, self.W.precision)))

    def _check(self, like: Array) -> None:
        if not is_orthogonal(self.W, like):
            check_adjoint("W", self.W, like)
            raise ValueError("W is not orthogonal: W'W is not I. Pass terms=[(g, W)] instead")
        if not self.W.stored:  # an inverse is the adjoint only if it also keeps lengths
            check_adjoint("W", self.W, like)
        self._is_checked = True

    def real_form(self, shape: Shape) -> Proximable:
        W = self.W if self._is_complex else as_linear_map("W", real_matrix("W", self.W))
        g = self.g.real_form(image_shape(self.g, W, shape, of_real_form=True))
        return self.replaced(g=g, W=W, shape=(W.shape[1],), _is_complex=False)

    def for_shape(self, shape: Shape, like: Array) -> Self:
        term = super().for_shape(shape, like)
        assert isinstance(term, type(self))
        if not self._is_checked:  # an operator has waited for its arrays
            (term := term.replaced())._check(like)
        return term._around(flatten(self.g, image_shape(self.g, self.W, shape), like))

    def _around(self, inner: StructuredTerm) -> Self:
        return self.replaced(inner=inner, growth=inner.growth, finite=inner.finite)

    @classmethod
    def of_flat(cls, inner: StructuredTerm, matrix: LinearMap) -> Orthogonal:
        """Unchecked, and ready for flat vectors."""
        return object.__new__(cls).replaced(g=inner, W=matrix, _is_checked=True)._around(inner)

    @property
    def _has_jacobian(self) -> bool:
        return self.inner._has_jacobian

    def value(self, x: Array) -> float:
        backend = backend_of(x)
        rounding = 0.0 if self.finite else backend.eps(x) ** _EXACT * backend.norm(x)
        return value_near(self.inner, self.W.apply(x), rounding)

    def proximal(self, v: Array, gamma: float) -> Prox:
        W, p = self.W, self.inner.proximal(self.W.apply(v), gamma)
        return Prox(
            W.adjoint(p.point), lambda: p.value, lambda d: W.adjoint(p.jacobian(W.apply(d)))
        )

    def conjugate(self, u: Array) -> tuple[float, float]:
        return self.inner.conjugate(self.W.apply(u))
