"""Runs the members of a batch, in the kernel or one by one, and gathers their results."""

from __future__ import annotations

import contextlib
import math
import threading
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fbtn_core.backends import NUMPY, Array, backend_of, small
from fbtn_core.backends.small import Report, SmallKernel, Source
from fbtn_core.backends.threads import in_parallel, threads_for
from fbtn_core.errors import ConvergenceWarning
from fbtn_core.prepare.placement import Placement
from fbtn_core.problem.compiled import SOLVERS, CompiledSolver
from fbtn_core.problem.model import Template
from fbtn_core.problem.request import Start
from fbtn_core.problem.series import Series
from fbtn_core.prox.base import Shape
from fbtn_core.result import IS_QUIET, WITHOUT_WARNING, BatchResult, Result, Status
from fbtn_core.support.display import Bar

# A chunk is one call of the kernel: nanoseconds, and its fewest and most members.
_CHUNK_WORK, _FEWEST, _MOST = 4e6, 16, 1024
_MEMBER_WORK = 2000.0  # nanoseconds that even the smallest takes


class KernelBatch(NamedTuple):
    """What all the members load into the kernel, and what each slice of them loads."""

    compiled: CompiledSolver
    shared: list[Source]
    stacked: Callable[[slice], list[Source]]

    @classmethod
    def of(
        cls,
        compiled: CompiledSolver,
        template: Template,
        series: Mapping[str, Series],
        start: Start | None,
    ) -> KernelBatch | None:
        on_host = all(each.on_host for each in series.values())
        if not (on_host and (bound := compiled.bindings(template, series.keys()))):
            return None

        def stacked(some: slice) -> list[Source]:
            chunks = {name: each.chunk(some) for name, each in series.items()}
            return [binding.source(chunks[name]) for name in series for binding in bound[name]]

        return cls(compiled, compiled.form.sources() + compiled.start(start), stacked)


class Members:
    """On the host. A member that has not been solved is ``interrupted``, and holds NaN."""

    def __init__(
        self, size: int, shape: Shape, dual_shapes: Sequence[Shape], precision: str
    ) -> None:
        self.size, self.done, self.converged = size, np.zeros(size, bool), 0
        self.x, *self.duals = (
            np.full((size, *each), np.nan, precision) for each in (shape, *dual_shapes)
        )
        self.objective, self.residual, self.gap = (np.full(size, np.nan) for _ in range(3))
        self.iterations, self.status = np.zeros(size, np.int64), np.empty(size, object)
        self.status.fill(Status.INTERRUPTED)
        self.intercept: Array | None = None
        self.notes: dict[int, tuple[str, tuple[str, ...]]] = {}
        self.counts = Counter(products=0, prox=0, cg_steps=0, factorizations=0)
        self._solved, self._lock = 0, threading.Lock()

    def put(self, member: int, result: Result) -> None:
        for stack, array in zip([self.x, *self.duals], [result.x, *result.duals], strict=True):
            stack[member] = _on_host(array)
        if result.intercept is not None:
            intercept = _on_host(result.intercept)
            self._intercepts(np.shape(intercept))[member] = intercept
        self.objective[member], self.residual[member] = result.objective, result.residual
        self.gap[member] = math.nan if result.gap is None else result.gap
        self.iterations[member], self.status[member] = result.iterations, result.status
        if not (result.converged and result.solvers == SOLVERS):
            self.notes[member] = result.message, result.solvers
        self.done[member] = True
        self.counts.update(result.counts)
        self._solved, self.converged = self._solved + 1, self.converged + result.converged

    def _intercepts(self, shape: Shape) -> Array:
        if self.intercept is None:
            self.intercept = np.full((self.size, *shape), np.nan, self.x.dtype if shape else float)
        return self.intercept

    def put_certified(self, first: int, table: Array, compiled: CompiledSolver) -> None:
        """From the kernel's output for the members from `first` on."""
        certified = table[:, -small.REPORT] == small.CERTIFIED
        chosen: slice | Array = slice(first, first + len(table))
        if not certified.all():
            chosen, table = first + certified.nonzero()[0], table[certified]
        report, problem = Report(*table[:, -small.REPORT :].T), compiled.problem
        found = [table[:, : len(problem.zeros)], *problem.summed(compiled.form.duals(table))]
        with self._lock:
            for stack, rows in zip([self.x, *self.duals], found, strict=True):
                stack[chosen] = rows.reshape(-1, *stack.shape[1:])
            if compiled.form.sizes.intercept:
                self._intercepts(())[chosen] = report.intercept
            self.objective[chosen], self.residual[chosen] = report.objective, report.residual
            self.gap[chosen], self.iterations[chosen] = report.gap, report.iterations
            for name in ("products", "pivots", "factorizations"):
                self.counts[name] += int(getattr(report, name).sum())
            self.status[chosen], self.done[chosen] = _CONVERGED, True
            self._solved, self.converged = self._solved + len(table), self.converged + len(table)

    def solve(
        self,
        series: Mapping[str, Series],
        in_kernel: KernelBatch | None,
        solve_one: Callable[[Mapping[str, Any], int], Result],
        threads: int | None,
        bar: Bar | None,
    ) -> None:
        """First in the kernel, and then the rest one by one. Ctrl-C keeps what is done."""
        with contextlib.suppress(KeyboardInterrupt):
            if in_kernel:
                self.solve_in_kernel(in_kernel, threads, bar)
            for member in self._unsolved():
                result = solve_one({name: each[member] for name, each in series.items()}, member)
                self.put(member, result)
                self._show(bar)
                if result.status is Status.INTERRUPTED:
                    break
        if bar:
            self._show(bar)
            bar.close()

    def solve_in_kernel(
        self, batch: KernelBatch, threads: int | None = None, bar: Bar | None = None
    ) -> None:
        """Each chunk begins at the shared start, so threads have no effect on the results."""
        compiled, shared, stacked = batch

        def run(kernel: SmallKernel, some: slice) -> None:
            table = kernel.solve(shared, compiled.demands, stacked(some), some.stop - some.start)
            self.put_certified(some.start, table, compiled)
            self._show(bar if kernel is first else None)

        first = SmallKernel(compiled.form.sizes)
        in_chunks(compiled, self.size, run, first, threads)

    def _unsolved(self) -> Iterator[int]:
        for first in range(0, self.size, _MOST):
            yield from (first + (~self.done[first : first + _MOST]).nonzero()[0]).tolist()

    def _show(self, bar: Bar | None) -> None:
        if bar:
            bar.show(self._solved, self.converged)

    def warn_if_unfinished(self) -> None:
        unfinished = [k for k in sorted(self.notes) if self.status[k] not in WITHOUT_WARNING]
        if unfinished and not IS_QUIET.get():
            counts = Counter(str(self.status[k]) for k in unfinished)
            warnings.warn(
                f"{len(unfinished)} of {self.size} members did not converge "
                f"({', '.join(f'{number} {status}' for status, number in counts.items())}). "
                f"Member {unfinished[0]}: {self.notes[unfinished[0]][0]}",
                ConvergenceWarning,
                stacklevel=3,
            )

    def result(self, place: Placement) -> BatchResult:
        def exported(stack: Array) -> Array:
            return place.home.adopt(stack, NUMPY, place.precision)

        is_matrix = self.intercept is not None and self.intercept.ndim > 1
        return BatchResult(
            x=exported(self.x),
            objective=self.objective,
            status=self.status,
            residual=self.residual,
            gap=self.gap,
            intercept=exported(self.intercept) if is_matrix else self.intercept,
            duals=list(map(exported, self.duals)),
            iterations=self.iterations,
            _notes=self.notes,
        )


def in_chunks(
    compiled: CompiledSolver,
    size: int,
    task: Callable[[SmallKernel, slice], None],
    kernel: SmallKernel,
    threads: int | None = None,
) -> None:
    """Shares the members out among threads. The caller's has this kernel, and others their own."""
    work = compiled.form.work + _MEMBER_WORK
    length = min(max(int(_CHUNK_WORK / work), _FEWEST), _MOST)
    firsts, ending = iter(range(0, size, length)), threading.Event()

    def run(thread: int) -> None:
        own = SmallKernel(kernel.sizes) if thread else kernel
        try:
            while not ending.is_set() and (first := next(firsts, None)) is not None:
                task(own, slice(first, min(first + length, size)))
        except BaseException:
            ending.set()
            raise

    in_parallel(run, max(min(threads or threads_for(work * size), math.ceil(size / length)), 1))


_CONVERGED = np.empty((), object)  # NumPy would take the status itself for a string
_CONVERGED[()] = Status.CONVERGED


def _on_host(value: Array | float) -> Array | float:
    return value if isinstance(value, float) else backend_of(value).to_host(value)
