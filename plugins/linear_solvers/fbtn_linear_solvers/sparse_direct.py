"""A sparse LDL' factorisation by QDLDL, with an approximate minimum degree ordering."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import qdldl
import scipy

from fbtn_core.extend import (
    NUMPY,
    Array,
    FactorizationError,
    LinearSolver,
    LinearSystem,
    Solution,
    cost,
    count,
)

_FLOP = 0.6  # QDLDL works entry by entry, far below the speed of a dense factorisation
_ANALYSIS = 120.0  # assembling, ordering and analysing, per nonzero
_ORDERING_GAIN = 0.25  # minimum degree needs at most about this share of a band's flops
_ESTIMATE_LIFE = 25  # systems for which one estimate of the work is trusted
_MOST_PADDING = 1.3  # the old pattern is reused if it is no more than this much fuller


class _Quasidefinite:
    def __init__(self, upper: Any) -> None:
        try:
            self._factor = qdldl.Solver(upper, upper=True)
        except (RuntimeError, ValueError) as error:
            raise FactorizationError(str(error)) from None
        self.solve = self._factor.solve
        lower, _, order = self._factor.factors()
        heights = np.diff(lower.indptr).astype(float)
        self.flops = float(heights @ heights)
        self._last, self._probe = order[-1], np.zeros(len(order))
        self._probe[self._last] = 1.0
        self._inverse_of_last_pivot = self.solve(self._probe)[self._last]

    def update(self, upper: Any) -> None:
        """QDLDL stops at a zero pivot without a word, and so leaves the last pivot as it was."""
        self._factor.update(upper, upper=True)
        before = self._inverse_of_last_pivot
        now = self._inverse_of_last_pivot = self.solve(self._probe)[self._last]
        has_moved = now < before or now > before
        if not (has_moved or self._factor.factors()[1].all()):  # which copies the whole factor
            raise FactorizationError("a pivot is zero")


class SparseDirect(LinearSolver):
    """Factorises on the host, and reuses the symbolic analysis while the pattern still fits."""

    direct = True
    quasidefinite = _Quasidefinite

    def __init__(self) -> None:
        self._factor: Any = None
        self._pattern: Any = None
        self._assembled: tuple[LinearSystem, Any] | None = None
        self._estimate, self._estimated_size, self._estimate_age = math.inf, 0, 0

    def refusal(self, system: LinearSystem) -> str | None:
        curvature = system.curvature
        if curvature.sparse_work() < math.inf or (
            curvature.stored and system.size <= cost.LARGEST_DENSE
        ):
            return None
        return (
            "it needs the entries of a sparse Hessian, and this one is dense or known by its "
            "products alone"
        )

    def cost(self, system: LinearSystem, cg_steps: float) -> float:
        assembly = system.curvature.sparse_work() if system.backend.xp is NUMPY.xp else math.inf
        if assembly > cost.SPARSE_PAIR * cost.LARGEST_DENSE**2:
            return math.inf
        assembly += 150 * cost.CALL
        if assembly > cost.cholesky(system.size) + system.curvature.dense_work(system.size):
            return math.inf  # dense wins whatever the fill, so it is not worth estimating
        self._estimate_age += 1
        if (
            self._estimate_age > _ESTIMATE_LIFE
            or not 0.7 < self._estimated_size / system.size < 1.4
        ):
            upper = self._upper(system)
            self._note_work(upper, _ORDERING_GAIN * _band_flops(upper))
        return assembly + self._estimate

    def _note_work(self, upper: Any, flops: float) -> None:
        self._estimate = _ANALYSIS * upper.nnz + _FLOP * flops
        self._estimated_size, self._estimate_age = upper.shape[0], 0

    def _upper(self, system: LinearSystem) -> Any:
        if self._assembled is None or self._assembled[0] is not system:
            curvature, fetch = system.curvature, system.backend.to_host
            sparse = curvature.sparse_work() < math.inf
            matrix = (
                curvature.sparse() if sparse else scipy.sparse.coo_array(fetch(curvature.dense()))
            )
            shift = system.shift if isinstance(system.shift, float) else fetch(system.shift)
            upper = scipy.sparse.triu(matrix, format="csc") + scipy.sparse.diags_array(
                np.zeros(system.size) + shift
            )
            upper = scipy.sparse.csc_matrix(upper)
            upper.sort_indices()
            self._assembled = (system, upper)
        return self._assembled[1]

    def _factorise(self, upper: Any) -> None:
        padded = _in_pattern(upper, self._pattern)
        if padded is not None:
            self._factor.update(padded)
            return
        count("symbolic_analyses")
        self._pattern = None
        self._factor, self._pattern = _Quasidefinite(upper), upper
        self._note_work(upper, self._factor.flops)

    def solve(
        self,
        system: LinearSystem,
        rhs: Array,
        tolerance: float,
        start: Array | None = None,
        max_steps: int | None = None,
    ) -> Solution:
        count("factorizations")
        backend, upper = system.backend, self._upper(system)
        if not upper.diagonal().min() > 0:
            raise FactorizationError("the matrix is not positive definite")
        self._factorise(upper)
        right = np.asarray(backend.to_host(rhs), dtype=np.float64)
        x = self._factor.solve(right)
        # QDLDL accepts negative pivots, so check the answer.
        residual = right - (upper @ x + x @ upper - upper.diagonal() * x)
        if not (x @ right >= 0 and np.linalg.norm(residual) <= 0.1 * np.linalg.norm(right)):
            raise FactorizationError("the matrix is not positive definite")
        return Solution(backend.from_host(x.astype(backend.precision(rhs))))


def _positions(matrix: Any) -> Array:
    """Each entry's position in column-major order; ascending for a canonical matrix."""
    size = matrix.shape[0]
    return (
        np.repeat(np.arange(size, dtype=np.int64) * size, np.diff(matrix.indptr)) + matrix.indices
    )


def _in_pattern(upper: Any, pattern: Any) -> Any | None:
    """The matrix stored in the given pattern, padded with zeros; None if it does not fit."""
    if (
        pattern is None
        or pattern.shape != upper.shape
        or not upper.nnz <= pattern.nnz <= _MOST_PADDING * upper.nnz
    ):
        return None
    known, wanted = _positions(pattern), _positions(upper)
    slots = np.minimum(np.searchsorted(known, wanted), len(known) - 1)
    if not np.array_equal(known[slots], wanted):
        return None
    values = np.zeros(pattern.nnz)
    values[slots] = upper.data
    return scipy.sparse.csc_matrix((values, pattern.indices, pattern.indptr), shape=pattern.shape)


def _band_flops(upper: Any) -> float:
    """The flops of a factorisation in a band ordering: cheap to find, and an upper bound."""
    full = (upper + upper.T).tocsr()
    rank = np.argsort(scipy.sparse.csgraph.reverse_cuthill_mckee(full, symmetric_mode=True))
    rows, size = full.tocoo().row, len(rank)
    first = rank.copy()
    np.minimum.at(first, rows, rank[full.indices])
    heights = np.cumsum(np.bincount(first, minlength=size) - 1).astype(float)
    return float(heights @ heights)
