"""Calls the C kernels that minimise a quadratic model: pivoting, and sweeps."""

import math
from typing import Any

import numpy as np

from fbtn_core import cost
from fbtn_core.backends.compiled import ABSENT, kernels, reals, stored_columns
from fbtn_core.backends.linear_map import Array
from fbtn_core.backends.models import Columns, Entries, KeptFactor, Pieces, Task, table_of
from fbtn_core.backends.threads import in_parallel, threads_for
from fbtn_core.support.meter import check_time, count

# Multiplications in one call: about a second. A model that needs more is left to other routes.
_MOST_WORK = 2e9
# The share of the diagonal that outweighs the rounding errors of a Gram matrix and its factor.
_JITTER = {np.dtype(np.float64): 1e-13, np.dtype(np.float32): 2e-6}
_ROUNDING = 8 * 2.0**-52


def _by_rows(symmetric: Array) -> Array:
    return reals(symmetric.T if symmetric.flags.f_contiguous else symmetric)


def _start(task: Task) -> tuple[Array, Array, Array, float]:
    """The table of pieces with the damping in its ridge, x, the gradient there, and the goal."""
    table, x = table_of(task.pieces, len(task.origin)), np.array(task.origin, dtype=np.float64)
    gradient = task.slope + table[-1] * x
    table[-1] += task.damping
    # The gradient is updated, not recomputed, so it is only as exact as its largest start.
    if task.goal >= _ROUNDING * kernels.largest(gradient):
        return table, x, gradient, task.goal
    held = x == np.where(gradient > 0, table[0], table[1])
    return table, x, gradient, max(task.goal, _ROUNDING * kernels.largest(gradient * ~held))


def _finish(task: Task, x: Array, reached: Any, sweeps: int, *pivoting: int) -> tuple[Array, bool]:
    count("sweeps", sweeps)
    if any(pivoting):
        count("pivots", pivoting[0])
        count("factorizations", pivoting[1])
    if not math.isfinite(kernels.largest(x)):
        return task.origin, False
    return x.astype(task.origin.dtype, copy=False), bool(reached)


def _places(entries: Entries, size: int, order: Array) -> tuple[Array, Array, Array]:
    """The column, output and scale of the unknowns, in this order."""
    index = order if entries.chosen is None else entries.chosen[order]
    column, output = np.divmod(index.astype(np.intp, copy=False), entries.outputs)
    return column, output, reals(np.broadcast_to(entries.scale, size)[order])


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
    reached, kept.size, *counts = kernels.minimise(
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
        report = kernels.minimise_outputs(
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
    order, blocks, weights = np.arange(len(x)), ABSENT, ABSENT
    if task.labels is not None:
        order, blocks = _runs(task.labels, int(task.labels.max()) + 1)
        weights = reals(np.broadcast_to(task.norm_weights, len(blocks) - 1))
        table, x, gradient = table.take(order, axis=1), x[order], gradient[order]
    column, output, scale = _places(entries, len(x), order)
    if isinstance(hessian, Columns):
        storage = hessian.matrix.shape[0], entries.outputs, False, *stored_columns(hessian.matrix)
        border = hessian.border
        loss = (
            *(reals(None if each is None else each.T) for each in hessian[1:3]),
            reals(None if border is None else border[column, output % border.shape[1]]),
        )
    else:
        storage = len(hessian), entries.outputs, True, _by_rows(hessian), ABSENT, ABSENT
        loss = ABSENT, ABSENT, ABSENT
    moved, problem = x.copy(), (table, blocks, weights, x, gradient)
    report = kernels.sweep(
        *storage, column, output, scale, *loss, *problem, moved, goal, most_work, check_time
    )
    x[order] = moved
    return _finish(task, x, *report)
