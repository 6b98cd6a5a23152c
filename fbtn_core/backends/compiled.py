"""The NumPy backend's C kernels. They are built at install time if a compiler is at hand.

Nothing depends on them but speed: without them the same problems take the array route.
"""

import importlib
from typing import Any, NamedTuple

import numpy as np

from fbtn_core import cost
from fbtn_core.backends.linear_map import Array
from fbtn_core.backends.sparse import SparseMap
from fbtn_core.support.lazy import lazy
from fbtn_core.support.meter import check_time, count

try:
    _kernels: Any = importlib.import_module("fbtn_core.backends._kernels")
except ImportError:
    _kernels = None

AVAILABLE = _kernels is not None

# Multiplications in one call: about a second. A model that needs more is left to other routes.
_MOST_WORK = 2e9
# The share of the diagonal that outweighs the rounding errors of a Gram matrix and its factor.
_JITTER = {np.dtype(np.float64): 1e-13, np.dtype(np.float32): 2e-6}
_PAIR = 1.5  # the cost of one multiplication in the sparse Gram kernel


class Pieces(NamedTuple):
    """Σ max(left (x - kink), right (x - kink)) + ridge x²/2 on lower ≤ x ≤ upper, up to a constant.

    Each field is one number, or one per entry.
    """

    lower: Array | float = -np.inf
    upper: Array | float = np.inf
    kink: Array | float = 0.0
    left: Array | float = 0.0
    right: Array | float = 0.0
    ridge: Array | float = 0.0


def table_of(pieces: Pieces, size: int) -> Array:
    """A row for each field, and a column for each entry."""
    table = np.empty((len(pieces), size))
    for row, field in zip(table, pieces, strict=True):
        row[:] = field
    return table


def minimise_pieces(
    hessian: Array, slope: Array, origin: Array, pieces: Pieces, goal: float, damping: float
) -> tuple[Array, bool]:
    """Minimise slope'd + d'(H + damping I)d/2 + pieces(origin + d), to a violation of `goal`.

    Returns origin + d, which is no worse than the origin, and whether the goal was reached.
    """
    table = table_of(pieces, len(origin))
    x = np.array(origin, dtype=np.float64)
    gradient = slope + table[-1] * x
    table[-1] += damping
    # The gradient is updated, not recomputed, so it is only as exact as its largest start.
    held = x == np.where(gradient > 0, table[0], table[1])
    rounding = 8 * np.finfo(np.float64).eps * np.abs(np.where(held, 0.0, gradient)).max()
    square = np.ascontiguousarray(
        hessian.T if hessian.flags.f_contiguous else hessian, dtype=np.float64
    )
    limits = max(goal, rounding), _JITTER[hessian.dtype], _MOST_WORK, check_time
    reached, sweeps, pivots = _kernels.minimise(square, table, x, gradient, *limits)
    count("sweeps", sweeps)
    count("pivots", pivots)
    count("factorizations", pivots > 0)
    if not np.isfinite(x).all():
        return origin, False
    return x.astype(origin.dtype, copy=False), bool(reached)


class CompiledSparseMap(SparseMap):
    """Forms Gram matrices row by row, with no sparse product in between."""

    @lazy
    def _by_rows(self) -> tuple[Array, Array, Array]:
        rows = self.entries.tocsr()
        starts, columns = (np.asarray(each, dtype=np.int32) for each in (rows.indptr, rows.indices))
        return starts, columns, np.asarray(rows.data, dtype=np.float64)

    def _pair_work(self, columns: int) -> float:
        return _PAIR * self._nonzeros(columns) ** 2 / self.shape[0] + cost.GATHER * columns**2

    def _gram_by_pairs(self, weights: Array | None) -> Array:
        rows, size = self.shape
        if self.entries.nnz > np.iinfo(np.int32).max:
            return super()._gram_by_pairs(weights)
        gram = np.zeros((size, size))
        weights = (
            np.ones(rows) if weights is None else np.ascontiguousarray(weights, dtype=np.float64)
        )
        _kernels.sparse_gram(*self._by_rows, weights, size, gram, check_time)
        return gram.astype(self.entries.dtype, copy=False)
