"""Matrix completion with the nuclear norm."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy

import fbtn_core as fbtn
from fbtn_core.extend import (
    Array,
    Diagonal,
    Point,
    SmoothTerm,
    as_linear_map,
    as_real,
    backend_of,
    is_sparse,
    require_memory,
)
from fbtn_prox_matrix.named import NuclearNorm

_COPIES = 16  # dense arrays of the size of M that a solve holds


def complete_matrix(M: Any, weight: float, **keywords: Any) -> fbtn.Result:
    """Minimise Σ over the seen entries of (X - M)²/2, plus weight times the nuclear norm of X.

    Parameters
    ----------
    M : array or sparse matrix
        NaN, a mask or pandas' NA marks a missing entry. Of a sparse matrix the stored entries are
        seen, zeros included.
    **keywords
        Passed on to ``solve``.
    """
    return fbtn.solve(_SeenSquares(_with_gaps(M)), NuclearNorm(weight), **keywords)


def _with_gaps(M: Any) -> Array:
    if is_sparse(M) or isinstance(M, np.ndarray):
        advice = "Complete fewer rows and columns, such as those with the most entries seen"
        require_memory("M", tuple(M.shape), str(M.dtype), advice, _COPIES)
    if isinstance(M, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(M), np.nan, as_real("M", M.data))
    if not is_sparse(M):
        return as_real("M", M)
    stored = scipy.sparse.coo_array(as_linear_map("M", M).sparse())
    matrix = np.full(stored.shape, np.nan, stored.dtype)
    matrix[stored.row, stored.col] = stored.data
    return matrix


class _SeenSquares(SmoothTerm):
    quadratic = has_conjugate = True
    lipschitz = 1.0

    def __init__(self, matrix: Array) -> None:
        backend = self.home = backend_of(matrix)
        xp = backend.xp
        if matrix.ndim != 2:
            raise ValueError(f"M must be a matrix, but its shape is {tuple(matrix.shape)}")
        self.shape, self.precision = tuple(matrix.shape), backend.precision(matrix)
        entries = xp.reshape(matrix, (-1,))
        self.seen = backend.as_real(~xp.isnan(entries), entries)
        self.targets = xp.where(xp.isnan(entries), 0.0, entries)
        if backend.total(self.seen) == 0:
            raise ValueError("M has no entry that is seen")
        if math.isinf(backend.largest(self.targets)):
            raise ValueError("M contains inf; mark missing entries with NaN")

    def at(self, x: Array) -> Point:
        return _SeenPoint(self, x)


class _SeenPoint(Point):
    def __init__(self, term: _SeenSquares, x: Array) -> None:
        super().__init__(term, x)
        self.gradient = term.seen * x - term.targets
        self.value = backend_of(x).dot(self.gradient, self.gradient) / 2
        self.hessian = Diagonal(term.seen)

    def dual_slack(self, t: float) -> float:
        return (1 - t) ** 2 * self.value
