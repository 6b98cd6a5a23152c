"""Affine sets."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy

import fbtn_core as fbtn
from fbtn_core.extend import (
    Array,
    StructuredTerm,
    Tangent,
    backend_of,
    indicator,
    lazy,
    require_memory,
)
from fbtn_prox_polyhedral.active_rows import host_rows, row_gradients
from fbtn_prox_polyhedral.host import coarsest_eps, fetch, send, unit_rows
from fbtn_prox_polyhedral.subspace import complement_projector, reflector, row_space

_LARGEST_BASIS = 2_000_000  # entries; a larger sparse A keeps a sparse factorisation instead
_RIDGE = 1e-13  # makes AA' definite when rows are dependent; refinement removes its bias
_MOST_REFINEMENTS = 50


class AffineSet(StructuredTerm):
    """The indicator of Ax = b. A is factorised once; it may be sparse and have dependent rows."""

    def __init__(self, A: Any, b: Any) -> None:
        rows, right = unit_rows(("A", "b"), A, b)
        self.shape, eps = (rows.shape[1],), coarsest_eps(A, b)
        self._sparse: _SparseProjector | None = None
        if scipy.sparse.issparse(rows) and rows.shape[0] * rows.shape[1] > _LARGEST_BASIS:
            self._sparse = _SparseProjector(rows, right)
            nearest = self._sparse.project(np.zeros(self.shape), right)
        else:
            require_memory("A", rows.shape, None, "Pass it as terms=[(Box(b, b), A)]", 4)
            dense = rows.toarray() if scipy.sparse.issparse(rows) else rows
            self._basis, self._level = row_space(dense, right, eps)
            self._normals, nearest = reflector(self._basis), self._basis @ self._level
        if np.linalg.norm(rows @ nearest - right) > max(1e-8, 100 * eps) * np.linalg.norm(right):
            raise ValueError("the affine set is empty: the equations Ax = b contradict each other")

    def argument_vjp(self, name: str, arguments: Mapping[str, Any], tangent: Tangent) -> Any:
        rows = host_rows(arguments["A"])
        return row_gradients(rows, np.ones(rows.shape[0], bool), tangent)[name == "b"]

    def value(self, x: Array) -> float:
        backend = backend_of(x)
        if self._sparse is not None:
            return indicator(self._sparse.excess(fetch(x)), backend.norm(x), x)
        return indicator(backend.norm(x @ self._basis - self._level), backend.norm(x), x)

    def proximal(self, v: Array, gamma: float) -> fbtn.Prox:
        sparse = self._sparse
        if sparse is not None:
            point = send(sparse.project(fetch(v), sparse.right), v)
            return fbtn.Prox(point, 0.0, lambda d: send(sparse.project(fetch(d), 0.0), d))
        if self._basis.shape[1] == v.shape[0]:
            point = self._basis @ self._level
        else:
            point = v
            for _ in range(2):  # the second pass removes the rounding errors of a large v
                point = point - self._basis @ (point @ self._basis - self._level)
        return fbtn.Prox(point, 0.0, eigenform=lambda: complement_projector(self._normals))


class _SparseProjector:
    """Projects on the host, through a sparse factorisation of AA'."""

    def __init__(self, rows: Any, right: Array) -> None:
        self._rows, self.right = rows, right

    def __getstate__(self) -> dict[str, Any]:
        return {"_rows": self._rows, "right": self.right}  # SuperLU objects cannot be pickled

    @lazy
    def _factor(self) -> Any:
        gram = self._rows @ self._rows.T + _RIDGE * scipy.sparse.eye_array(len(self.right))
        return scipy.sparse.linalg.splu(
            gram.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )

    def excess(self, x: Array) -> float:
        return float(np.abs(self._rows @ x - self.right).max())

    def project(self, x: Array, right: Array | float) -> Array:
        previous = np.inf
        for _ in range(_MOST_REFINEMENTS):
            residual = self._rows @ x - right
            size = float(np.linalg.norm(residual))
            if not np.finfo(float).eps * np.linalg.norm(x) < size < 0.9 * previous:
                break
            x, previous = x - self._factor.solve(residual) @ self._rows, size
        return x
