"""General polyhedra, projected onto exactly by non-negative least squares on the host."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import scipy

import fbtn_core as fbtn
from fbtn_core.extend import (
    NUMPY,
    Array,
    Backend,
    FactorizationError,
    Pieces,
    StructuredTerm,
    Tangent,
    cost,
    indicator,
    require_memory,
)
from fbtn_prox_polyhedral.active_rows import host_rows, is_active, row_gradients
from fbtn_prox_polyhedral.host import coarsest_eps, fetch, send, unit_rows
from fbtn_prox_polyhedral.subspace import complement_projector, reflector, row_space

_EPS = float(np.finfo(float).eps)
_PARALLEL = 1e-10  # a row with less than this outside the span of the equalities is constant
_ALLOWANCES = (1, 10, 100)  # rounding errors, of the size of x
_LARGE = 100_000  # entries, from which a projection takes some hundredths of a second
_SOLVED = 1e-12  # of the worst violation
_PASSES = 4  # later ones remove the rounding errors of a far-away v


class Polyhedron(StructuredTerm):
    """The indicator of Cx ≤ d, Ax = b. An empty set is refused.

    Each prox solves a dense quadratic program, so this suits up to some hundreds of rows. For
    more, pass the constraints to ``solve`` as ``terms=[(Box(None, d), C)]``.
    """

    def __init__(self, C: Any, d: Any, A: Any = None, b: Any = None) -> None:
        if (A is None) != (b is None):
            raise ValueError("A and b must be given together")
        rows, bounds = _dense(*unit_rows(("C", "d"), C, d, infinite=True))
        self.shape = (rows.shape[1],)
        self._rows, self._bounds = rows[bounds < np.inf], bounds[bounds < np.inf]
        equalities = (rows[:0], bounds[:0]) if A is None else _dense(*unit_rows(("A", "b"), A, b))
        if equalities[0].shape[1] != rows.shape[1]:
            raise ValueError(f"A has {equalities[0].shape[1]} columns, but C has {rows.shape[1]}")
        eps = coarsest_eps(C, d, A, b)
        self._basis, self._level = row_space(*equalities, eps)
        self._tangents = self._rows - (self._rows @ self._basis) @ self._basis.T
        self._tangents[np.linalg.norm(self._tangents, axis=1) < _PARALLEL] = 0
        if bounds.min() == -np.inf or not self._holds_a_point(*equalities, eps):
            raise ValueError("the polyhedron is empty: no x satisfies all its constraints")

    def _holds_a_point(self, rows: Array, right: Array, eps: float) -> bool:
        """If only rounding keeps the set empty, the inequalities give way by that much."""
        given = self._bounds
        size = np.linalg.norm(self._level) + np.max(-given, initial=0)
        for share in (0, *_ALLOWANCES):
            self._bounds = given + share * eps * size
            x = self._project(np.zeros(self._rows.shape[1]))[0]
            length = np.linalg.norm(x)
            if self._excess(x) <= 1e-12 * length:
                return bool(np.linalg.norm(rows @ x - right) <= max(1e-9, 10 * eps) * length)
        return False

    def to(self, backend: Backend, precision: str) -> Self:
        return self

    def _excess(self, x: Array) -> float:
        off_plane = float(np.linalg.norm(x @ self._basis - self._level))
        return max(float(np.max(self._rows @ x - self._bounds, initial=0)), off_plane)

    def argument_vjp(self, name: str, arguments: Mapping[str, Any], tangent: Tangent) -> Any:
        rows = [host_rows(arguments[each]) for each in "CA" if arguments[each] is not None]
        count, active = rows[0].shape[0], is_active(rows[0], arguments["d"], tangent)
        stacked = scipy.sparse.vstack(list(map(scipy.sparse.csr_array, rows))).toarray()
        active = np.append(active, np.ones(len(stacked) - count, bool))
        in_rows, in_sides = row_gradients(stacked, active, tangent)
        own = slice(count) if name in "Cd" else slice(count, None)
        return in_sides[own] if name in "db" else in_rows._replace(left=in_rows.left[own])

    def value(self, x: Array) -> float:
        point = fetch(x)
        return indicator(self._excess(point), float(np.linalg.norm(point)), x)

    def _active_rows(self, x: Array) -> Array:
        """Independent rows that carry the multipliers of projecting x, a point on the equalities.

        This is Lawson and Hanson's least-distance program, which copes with degenerate vertices.
        """
        rounding = 8 * _EPS * (np.linalg.norm(x) + np.abs(self._bounds))
        violation = self._rows @ x - self._bounds - rounding
        worst = np.max(violation, initial=0)
        if not worst > 0:
            return np.zeros(len(violation), dtype=bool)
        if (active := self._by_pivoting(violation / worst)) is not None:
            return active
        # A row with a huge slack cannot bind, and would only spoil the scaling.
        system = np.vstack([self._tangents.T, np.maximum(violation / worst, -1 / np.sqrt(_EPS))])
        target = np.zeros(len(system))
        target[-1] = 1
        system /= np.maximum(np.linalg.norm(system, axis=0), 1)
        try:
            return scipy.optimize.nnls(system, target, maxiter=30 * sum(system.shape))[0] > 0
        except RuntimeError as error:
            raise FactorizationError(
                f"the projection onto the polyhedron failed: {error}"
            ) from None

    def _by_pivoting(self, violation: Array) -> Array | None:
        """The same for a large set, by the core's kernel. SciPy would ignore a time limit."""
        tangents, kernel = self._tangents, NUMPY.minimise_pieces
        if kernel is None or tangents.size < _LARGE or len(tangents) > cost.LARGEST_DENSE:
            return None
        gram, slope = tangents @ tangents.T, -np.maximum(violation, -1 / np.sqrt(_EPS))
        y, reached = kernel(gram, slope, 0 * slope, Pieces(lower=0.0), _SOLVED, 0.0)
        return y > 0 if reached else None

    def _project(self, v: Array) -> tuple[Array, Array]:
        """The projection, and a basis of the normals of its face."""
        x, faces = v, []
        for _ in range(_PASSES):
            x = x - self._basis @ (x @ self._basis - self._level)
            active = self._active_rows(x)
            face, level = row_space(
                np.vstack([self._basis.T, self._rows[active]]),
                np.r_[self._level, self._bounds[active]],
            )
            faces.append(face)
            for _ in range(2):
                x = face @ level if face.shape[1] == len(x) else x - face @ (x @ face - level)
            if self._excess(x) <= 100 * _EPS * np.linalg.norm(x):
                break
        return x, faces[0]

    def proximal(self, v: Array, gamma: float) -> fbtn.Prox:
        point, face = self._project(fetch(v))
        return fbtn.Prox(
            send(point, v), 0.0, eigenform=lambda: complement_projector(send(reflector(face), v))
        )


def _dense(rows: Any, right: Array) -> tuple[Array, Array]:
    require_memory("a matrix", rows.shape, None, "Pass it as terms=[(Box(None, d), C)]", 4)
    return rows.toarray() if scipy.sparse.issparse(rows) else rows, right
