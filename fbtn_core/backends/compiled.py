"""The NumPy backend's C kernels. They are built at install time if a compiler is at hand.

Nothing depends on them but speed: without them the same problems take the array route.
"""

import functools
import importlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fbtn_core import cost
from fbtn_core.backends.linear_map import Array, LinearMap
from fbtn_core.backends.models import Columns, Entries, KeptFactor, Pieces, Task, table_of
from fbtn_core.backends.sparse import SparseMap
from fbtn_core.backends.threads import in_parallel, threads_for
from fbtn_core.support.lazy import lazy
from fbtn_core.support.meter import check_time, count

try:
    _kernels: Any = importlib.import_module("fbtn_core.backends._kernels")
except ImportError:
    _kernels = None

AVAILABLE = _kernels is not None
largest: Callable[[Array], float | None] = _kernels.largest if AVAILABLE else lambda array: None

# Multiplications in one call: about a second. A model that needs more is left to other routes.
_MOST_WORK = 2e9
# The share of the diagonal that outweighs the rounding errors of a Gram matrix and its factor.
_JITTER = {np.dtype(np.float64): 1e-13, np.dtype(np.float32): 2e-6}
_ROUNDING = 8 * 2.0**-52
_ABSENT = np.empty(0)
_COPIED_WORK = 2e6
_PAIR = 1.5  # the cost of one multiplication in the sparse Gram kernel


def _reals(array: Array | None) -> Array:
    return _ABSENT if array is None else np.ascontiguousarray(array, dtype=np.float64)


def _by_rows(symmetric: Array) -> Array:
    return _reals(symmetric.T if symmetric.flags.f_contiguous else symmetric)


def _start(task: Task) -> tuple[Array, Array, Array, float]:
    """The table of pieces with the damping in its ridge, x, the gradient there, and the goal."""
    table, x = table_of(task.pieces, len(task.origin)), np.array(task.origin, dtype=np.float64)
    gradient = task.slope + table[-1] * x
    table[-1] += task.damping
    # The gradient is updated, not recomputed, so it is only as exact as its largest start.
    if task.goal >= _ROUNDING * _kernels.largest(gradient):
        return table, x, gradient, task.goal
    held = x == np.where(gradient > 0, table[0], table[1])
    return table, x, gradient, max(task.goal, _ROUNDING * _kernels.largest(gradient * ~held))


def _finish(task: Task, x: Array, reached: Any, sweeps: int, *pivoting: int) -> tuple[Array, bool]:
    count("sweeps", sweeps)
    if any(pivoting):
        count("pivots", pivoting[0])
        count("factorizations", pivoting[1])
    if not math.isfinite(_kernels.largest(x)):
        return task.origin, False
    return x.astype(task.origin.dtype, copy=False), bool(reached)


def _places(entries: Entries, size: int, order: Array) -> tuple[Array, Array, Array]:
    """The column, output and scale of the unknowns, in this order."""
    index = order if entries.chosen is None else entries.chosen[order]
    column, output = np.divmod(index.astype(np.intp, copy=False), entries.outputs)
    return column, output, _reals(np.broadcast_to(entries.scale, size)[order])


def _runs(labels: Array, number: int) -> tuple[Array, Array]:
    """The order that gathers equal labels, and where each run starts in it."""
    starts = np.zeros(number + 1, np.intp)
    np.cumsum(np.bincount(labels, minlength=number), out=starts[1:])
    return np.argsort(labels, kind="stable"), starts


def minimise_pieces(
    hessian: Array, slope: Array, origin: Array, pieces: Pieces, goal: float, damping: float
) -> tuple[Array, bool]:
    """Solve a `Task` with these fields and a dense Hessian.

    Returns origin + d, which is no worse than the origin, and whether the goal was reached.
    """
    return pivot(hessian, Entries(), Task(slope, origin, pieces, goal, damping), KeptFactor())


def pivot(square: Array, entries: Entries, task: Task, kept: KeptFactor) -> tuple[Array, bool]:
    """As `minimise_pieces`, for any number of outputs that share the Hessian `square`."""
    table, x, gradient, goal = _start(task)
    limits = goal, _JITTER[square.dtype], _MOST_WORK, check_time
    if entries.outputs > 1:
        return _finish(task, x, *_pivot_outputs(square, entries, table, x, gradient, limits))
    kept.reserve(len(x))
    size, kept.size = kept.size, 0  # a call that is cut short leaves no factor
    reached, kept.size, *counts = _kernels.minimise(
        _by_rows(square), table, x, gradient, *limits, kept.members, kept.rows, size
    )
    return _finish(task, x, reached, *counts)


def _pivot_outputs(
    square: Array, entries: Entries, table: Array, x: Array, gradient: Array, limits: Any
) -> tuple[Any, ...]:
    """Updates x. Returns whether all the outputs reached the goal, and the counts."""
    index = np.arange(len(x)) if entries.chosen is None else entries.chosen
    order, starts = _runs(index % entries.outputs, entries.outputs)
    threads = threads_for(cost.CALL * entries.outputs + 10 * len(x) ** 2 / entries.outputs)
    square = _by_rows(square)

    def solve(share: int) -> Any:
        own = starts[
            entries.outputs * share // threads : entries.outputs * (share + 1) // threads + 1
        ]
        chosen = order[own[0] : own[-1]]
        column, _, scale = _places(entries, len(x), chosen)
        part, runs = x[chosen], (len(square), column, scale, own - own[0])
        report = _kernels.minimise_outputs(
            square, table.take(chosen, axis=1), part, gradient[chosen], *limits, *runs
        )
        x[chosen] = part
        return report

    reached, _, *counts = np.sum(in_parallel(solve, threads), axis=0).tolist()
    return reached == threads, *counts


def sweep(
    hessian: Columns | Array, entries: Entries, task: Task, most_work: float
) -> tuple[Array, bool]:
    """As `pivot`, by block sweeps alone. They stop once `most_work` is clearly too little."""
    table, x, gradient, goal = _start(task)
    order, blocks, weights = np.arange(len(x)), _ABSENT, _ABSENT
    if task.labels is not None:
        order, blocks = _runs(task.labels, int(task.labels.max()) + 1)
        weights = _reals(np.broadcast_to(task.norm_weights, len(blocks) - 1))
        table, x, gradient = table.take(order, axis=1), x[order], gradient[order]
    column, output, scale = _places(entries, len(x), order)
    if isinstance(hessian, Columns):
        storage = hessian.matrix.shape[0], entries.outputs, False, *_storage(hessian.matrix)
        border = hessian.border
        loss = (
            *(_reals(None if each is None else each.T) for each in hessian[1:3]),
            _reals(None if border is None else border[column, output % border.shape[1]]),
        )
    else:
        storage = len(hessian), entries.outputs, True, _by_rows(hessian), _ABSENT, _ABSENT
        loss = _ABSENT, _ABSENT, _ABSENT
    moved, problem = x.copy(), (table, blocks, weights, x, gradient)
    report = _kernels.sweep(
        *storage, column, output, scale, *loss, *problem, moved, goal, most_work, check_time
    )
    x[order] = moved
    return _finish(task, x, *report)


def cholesky(square: Array) -> Array:
    """Overwrite the upper triangle with its factor. A pivot that is not positive leaves a zero."""
    _kernels.cholesky(square, np.zeros(len(square)), check_time)
    return square


def _storage(matrix: LinearMap) -> tuple[Array, Array, Array]:
    """The values column by column and, if they are sparse, their rows and each column's start."""
    stored = matrix.sparse()
    if stored is None:
        return _reals(matrix.dense().T), _ABSENT, _ABSENT
    rows = np.ascontiguousarray(stored.indices, dtype=np.int32)
    return _reals(stored.data), rows, np.ascontiguousarray(stored.indptr, dtype=np.int32)


class CompiledSparseMap(SparseMap):
    """Multiplies in threads, skips the zeros of x, and forms Gram matrices row by row."""

    @lazy
    def _by_columns(self) -> tuple[Array, Array, Array]:
        return _storage(self)

    def _compiles(self, vector: Array) -> bool:
        double = vector.dtype == self.entries.dtype == np.float64
        # Wider indices are copied, which a large matrix cannot afford.
        narrow = self.entries.indices.dtype == np.int32 or self.work < _COPIED_WORK
        return double and narrow and vector.ndim == 1

    def _in_shares(self, multiply: Callable[[slice, Array], Array]) -> list[Array]:
        """Over runs of columns with about equally many entries, each with its starts."""
        count(self.counter)
        starts, threads = self._by_columns[2], threads_for(self.work)
        if threads == 1:
            return [multiply(slice(None), starts)]
        cuts = [
            0,
            *starts.searchsorted(np.arange(1, threads) * int(starts[-1]) // threads),
            self.shape[1],
        ]
        return in_parallel(
            lambda k: multiply(slice(cuts[k], cuts[k + 1]), starts[cuts[k] : cuts[k + 1] + 1]),
            threads,
        )

    def apply(self, x: Array) -> Array:
        if not self._compiles(x) or len(x) != self.shape[1]:
            return super().apply(x)

        def multiply(columns: slice, starts: Array) -> Array:
            image = np.zeros(self.shape[0])
            _kernels.sparse_product(*self._by_columns[:2], starts, _reals(x[columns]), image, False)
            return image

        return functools.reduce(np.add, self._in_shares(multiply))

    def adjoint(self, y: Array) -> Array:
        if not self._compiles(y) or len(y) != self.shape[0]:
            return super().adjoint(y)
        y, product = _reals(y), np.empty(self.shape[1])
        self._in_shares(
            lambda columns, starts: _kernels.sparse_product(
                *self._by_columns[:2], starts, y, product[columns], True
            )
        )
        return product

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
