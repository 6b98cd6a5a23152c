"""Minimises a model by the backend's kernels: sweeps while they are fast, and then pivoting.

Sweeps on the stored columns need no Gram matrix. They may spend what forming one would cost, or
what Newton's method would if none is affordable. They stop as soon as their measured rate says
that this is not enough.
"""

from __future__ import annotations

import math

from fbtn_core import cost
from fbtn_core.backends import Array
from fbtn_core.backends.models import Columns, KeptFactor, Task, is_smooth
from fbtn_core.linalg.curvature import Curvature
from fbtn_core.linalg.memo import Memoised
from fbtn_core.support.lazy import lazy

_MOST_PRODUCTS = 1000  # that a dense Hessian may cost
_PIVOTING = 0.08  # its cost, over the cube of the number of free entries
_FEWEST_SWEEPS = 10.0  # with a smaller budget they are not begun
_NEARLY = 5.0  # times its final goal: where a rival of pivoting has to get
_PATIENCE = 3.0  # after sweeps have failed, they return only with a budget this many times larger
_NEWTON_STEPS, _CG_STEPS = 10, 40  # that a model is expected to take, and each of those steps


class ModelHessian:
    """The Hessian of one model, in the forms that its routes have asked for so far."""

    def __init__(self, plain: Curvature) -> None:
        self.plain = plain
        self.shared, self.entries = plain.per_output()
        self._square: Array | None = None

    def square(self) -> Array:
        """The dense Hessian; of one output, if all have the same."""
        if self._square is None:
            self._square = self.shared.dense()
        return self._square

    def square_work(self) -> float:
        if self._square is not None:
            return 0.0
        order = self.shared.size
        return self.shared.dense_work(order) if order <= cost.LARGEST_DENSE else math.inf

    @lazy
    def memoised(self) -> Memoised:
        return Memoised(self.plain, self._square if self.shared is self.plain else None)

    @lazy
    def columns(self) -> Columns | None:
        """None unless the kernel can read them in place, or from a copy of modest size."""
        columns = self.plain.by_columns()
        if columns is None:
            return None
        if (stored := columns.matrix.sparse()) is not None:
            return columns if max(stored.nnz, *stored.shape) < 2**31 else None
        entries = columns.matrix.dense()
        in_place = entries.flags.f_contiguous and columns.matrix.precision == "float64"
        return columns if in_place or entries.size <= cost.LARGEST_DENSE**2 else None


class KernelRoute:
    """Remembers from one model to the next what has failed, and the pivoting kernel's factor."""

    def __init__(self) -> None:
        self.factor, self.pivoting = KeptFactor(), True
        self._column_sweeps = self._square_sweeps = _FEWEST_SWEEPS  # the least worth trying

    def minimise(self, hessian: ModelHessian, task: Task, final: float) -> tuple[Task, bool]:
        """The task from the best point found, and whether that point is the answer.

        Pivoting ends exactly in any case, so it aims at the `final` goal.
        """
        plain, outputs = hessian.plain, hessian.entries.outputs
        # With no kink at all, CG does better than sweeps.
        kinked = task.labels is not None or not is_smooth(task.pieces)
        sweep, forming = plain.backend.sweep_kernel if kinked else None, hessian.square_work()
        free = max(plain.size / 2, int(plain.backend.xp.count_nonzero(task.origin)))
        exact = forming + outputs * _PIVOTING * (free / outputs) ** 3
        least = forming + outputs * cost.BLOCK_FLOP * (plain.size / outputs / 2) ** 3 / 2
        pivots = self.pivoting and task.labels is None
        pivots = pivots and least <= _MOST_PRODUCTS * (plain.work + 4 * cost.CALL)
        if pivots and (sweep is None or exact < self._column_sweeps * plain.work):
            return self._pivot(hessian, task, final)
        if sweep is None or not self.pivoting:  # where pivoting has failed, so would sweeps
            return task, False
        newton = newton_work(plain)
        square_sweep = cost.DENSE_ENTRY * plain.size * hessian.shared.size / 2
        on_square = square_sweep < plain.work and forming < newton / 2
        budget = exact if pivots else forming if on_square else newton
        if budget >= self._column_sweeps * plain.work and hessian.columns is not None:
            # Pivoting would finish at once what the sweeps only begin.
            rival = task._replace(goal=min(task.goal, _NEARLY * final)) if pivots else task
            x, reached = sweep(hessian.columns, hessian.columns.entries, rival, budget)
            if reached:
                return task._replace(origin=x), True
            task, self._column_sweeps = _from(x, task, plain), _PATIENCE * budget / plain.work
        if pivots:
            return self._pivot(hessian, task, final)
        if on_square and newton >= self._square_sweeps * square_sweep:
            x, reached = sweep(hessian.square(), hessian.entries, task, newton)
            if reached:
                return task._replace(origin=x), True
            task, self._square_sweeps = _from(x, task, plain), _PATIENCE * newton / square_sweep
        return task, False

    def _pivot(self, hessian: ModelHessian, task: Task, goal: float) -> tuple[Task, bool]:
        backend, task = hessian.plain.backend, task._replace(goal=goal)
        if backend.pivot_kernel:
            found = backend.pivot_kernel(hessian.square(), hessian.entries, task, self.factor)
        else:
            assert backend.minimise_pieces is not None
            found = backend.minimise_pieces(hessian.memoised.dense(), *task[:5])
        x, self.pivoting = found
        return task._replace(origin=x), True


def _from(x: Array, task: Task, hessian: Curvature) -> Task:
    return task._replace(slope=task.slope + hessian.apply(x - task.origin), origin=x)


def newton_work(hessian: Curvature) -> float:
    by_factor = hessian.dense_work(hessian.size // 2) + cost.cholesky(hessian.size // 2)
    return _NEWTON_STEPS * (100 * cost.CALL + min(_CG_STEPS * hessian.work, by_factor))
