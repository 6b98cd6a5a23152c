"""Minimises a model by the backend's kernels: sweeps while they are fast, and then pivoting.

Sweeps on the stored columns need no Gram matrix. They may spend what forming one would cost, or
what Newton's method would if none is affordable. They stop as soon as their measured rate says
that this is not enough.
"""

from __future__ import annotations

import math

from fbtn_core import cost
from fbtn_core.backends import Array
from fbtn_core.backends.dense import DenseMap
from fbtn_core.backends.models import Columns, KeptFactor, Task, is_smooth
from fbtn_core.linalg.curvature import Curvature
from fbtn_core.linalg.memo import DenseCopy, Memoised
from fbtn_core.support.lazy import lazy

# A dense Hessian may cost this many products: if it is stored or serves again, and if neither.
_MOST_PRODUCTS, _PROBED_PRODUCTS = 1000, 40
_PIVOTING = 0.08  # its cost, over the cube of the number of free entries
_KEPT, _UPDATING = 0.9, 10.0  # with a factor that nearly fits, its cost per entry of its rows
_FEWEST_SWEEPS = 10.0  # with a smaller budget they are not begun
_ROOM = 4  # a eager working set holds up to this many times the support
_NEARLY = 5.0  # times its final goal: where a rival of pivoting has to get
_PATIENCE = 3.0  # after sweeps have failed, they return only with a budget this many times larger
_ONE_SYSTEM = 3  # products: a smooth model that is no dearer than that is not worth a choice
_NEWTON_STEPS, _CG_STEPS = 20, 40  # that a model is expected to take, and each of those steps


class ModelHessian:
    """The Hessian of one model, in the forms that its routes have asked for so far."""

    def __init__(self, plain: Curvature, serves_again: bool) -> None:
        self.plain, self.serves_again = plain, serves_again
        self._products = _MOST_PRODUCTS if plain.stored or serves_again else _PROBED_PRODUCTS
        self.shared, self.entries = plain.per_output()
        self._copy = DenseCopy()
        self.models = 0

    def square(self) -> Array:
        """The dense Hessian; of one output, if all have the same."""
        return self._copy.formed(self.shared.dense).dense()

    def square_work(self) -> float:
        if self._copy.whole:
            return 0.0
        order = self.shared.size
        return self.shared.dense_work(order) if order <= cost.LARGEST_DENSE else math.inf

    def affords_pivoting(self, free: int) -> bool:
        outputs, plain = self.entries.outputs, self.plain
        # With far more free entries than rows, Newton's systems are cheap in Woodbury's form.
        if free > _ROOM * (plain.root_rows or free) and _PIVOTING * free**3 > newton_work(plain):
            return False
        factoring = outputs * cost.BLOCK_FLOP * (plain.size / outputs / 2) ** 3 / 2
        return self.square_work() + factoring <= self._products * (plain.work + 4 * cost.CALL)

    def pivoting_work(self, free: int, factored: int = 0) -> float:
        """If that many entries are free, or at least half of them, and a factor has so many."""
        if free > factored * _KEPT > 0 and factored > free * _KEPT:
            return self.square_work() + _UPDATING * free * self.plain.size
        outputs = self.entries.outputs
        order = max(self.plain.size / 2, free) / outputs
        # A Hessian that has served some models is likely to share its factor with as many more.
        return (self.square_work() + outputs * _PIVOTING * order**3) / self.models

    @property
    def sweep_work(self) -> float:
        return self.shared.work * self.plain.size / self.shared.size

    @lazy
    def memoised(self) -> Memoised:
        return Memoised(self.plain, self._copy if self.shared is self.plain else None)

    @lazy
    def columns(self) -> Columns | None:
        """None unless the kernel can read them in place, or from a copy of modest size."""
        columns = self.plain.by_columns()
        if columns is None or columns.matrix.remote:
            return None
        if (stored := columns.matrix.sparse()) is not None:
            return columns if max(stored.nnz, *stored.shape) < 2**31 else None
        matrix = columns.matrix
        by_columns = isinstance(matrix, DenseMap) and matrix.entries.flags.f_contiguous
        in_place = by_columns and matrix.precision == "float64"
        return columns if in_place or math.prod(matrix.shape) <= cost.LARGEST_DENSE**2 else None


class _Sweeps:
    """Sweeps over one kind of storage. They remember how many of them have proved too few."""

    def __init__(self) -> None:
        self.fewest = _FEWEST_SWEEPS

    def attempt(
        self, stored: Columns | Array, hessian: ModelHessian, task: Task, work: float, each: float
    ) -> tuple[Task, bool]:
        """With this much `work` in all, where one sweep takes `each`."""
        plain = hessian.plain
        assert plain.backend.sweep_kernel is not None
        entries = stored.entries if isinstance(stored, Columns) else hessian.entries
        x, reached = plain.backend.sweep_kernel(stored, entries, task, work)
        if not reached:
            self.fewest = _PATIENCE * work / each
            task = task._replace(slope=task.slope + plain.apply(x - task.origin))
        return task._replace(origin=x), reached


class KernelRoute:
    """Remembers from one model to the next what has failed, and the pivoting kernel's factor."""

    def __init__(self) -> None:
        self.factor, self.pivoting = KeptFactor(), True
        self.pivoted = False  # on the last model
        self._on_columns, self._on_square = _Sweeps(), _Sweeps()

    def minimise(self, hessian: ModelHessian, task: Task, final: float) -> tuple[Task, bool]:
        """The task from the best point found, and whether that point is the answer.

        Pivoting ends exactly in any case, so it aims at the `final` goal.
        """
        plain, self.pivoted = hessian.plain, False
        hessian.models += 1
        # With no kink at all the model is one linear system, and CG does better than sweeps.
        smooth = task.labels is None and is_smooth(task.pieces)
        sweeps = plain.backend.sweep_kernel and not smooth
        if not self.pivoting:  # where it has failed, so would sweeps
            return task, False
        if smooth and hessian.pivoting_work(plain.size) > _ONE_SYSTEM * (
            plain.work + 20 * cost.CALL
        ):
            return task, False
        free = int(plain.backend.xp.count_nonzero(task.origin))
        if task.labels is None and hessian.affords_pivoting(free):
            # With far more unknowns than rows, sweeps crawl.
            if sweeps and _ROOM * (plain.root_rows or math.inf) >= plain.size:
                rival = task._replace(goal=min(task.goal, _NEARLY * final))
                # Sweeps gain nothing from many outputs, as a product does.
                work = hessian.pivoting_work(free, self.factor.size)
                work *= min(plain.work / hessian.sweep_work, 1.0)
                task, done = self._by_columns(hessian, rival, work)
                if done:
                    return task, True
            return self._pivot(hessian, task, final)
        return self._sweep(hessian, task) if sweeps else (task, False)

    def _by_columns(self, hessian: ModelHessian, task: Task, work: float) -> tuple[Task, bool]:
        each = hessian.plain.work
        if work < self._on_columns.fewest * each or hessian.columns is None:
            return task, False
        return self._on_columns.attempt(hessian.columns, hessian, task, work, each)

    def _sweep(self, hessian: ModelHessian, task: Task) -> tuple[Task, bool]:
        """On the columns, and then on the dense Hessian if that is cheaper to read."""
        plain, forming = hessian.plain, hessian.square_work()
        newton, each = newton_work(plain), cost.DENSE_ENTRY * plain.size * hessian.shared.size / 2
        on_square = each < plain.work and forming < newton / 2
        task, done = self._by_columns(hessian, task, forming if on_square else newton)
        if done or not on_square or newton < self._on_square.fewest * each:
            return task, done
        return self._on_square.attempt(hessian.square(), hessian, task, newton, each)

    def _pivot(self, hessian: ModelHessian, task: Task, goal: float) -> tuple[Task, bool]:
        backend, task = hessian.plain.backend, task._replace(goal=goal)
        if backend.pivot_kernel:
            found = backend.pivot_kernel(hessian.square(), hessian.entries, task, self.factor)
        else:
            assert backend.minimise_pieces is not None
            found = backend.minimise_pieces(hessian.memoised.dense(), *task[:5])
        (x, self.pivoting), self.pivoted = found, True
        return task._replace(origin=x), True


def newton_work(hessian: Curvature) -> float:
    """A guess at the cost of solving a model by the array routes."""
    by_factor = hessian.dense_work(hessian.size // 2) + cost.cholesky(hessian.size // 2)
    if (rows := hessian.root_rows) is not None:
        by_factor = min(by_factor, cost.BLOCK_FLOP * rows**2 * hessian.size + hessian.work * 4)
    return _NEWTON_STEPS * (100 * cost.CALL + min(_CG_STEPS * hessian.work, by_factor))
