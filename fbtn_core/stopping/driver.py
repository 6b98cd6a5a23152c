"""The one loop that owns stopping, the history and the best point. Solvers only yield iterates."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from fbtn_core import inputs
from fbtn_core.errors import FactorizationError
from fbtn_core.result import Record, Status, Stop
from fbtn_core.stopping import messages
from fbtn_core.stopping.audit import audit_gradient
from fbtn_core.stopping.iterate import MISLEADING, Iterate
from fbtn_core.support.meter import Meter, OutOfTime

_IMPROVEMENT = 0.99  # of the lowest merit: a smaller fall is no progress
_POLISHING = 4  # iterations beyond tol, or half as many again as it took, that may improve x
_NEARLY = 100  # times tol: a residual that is small, though not yet small enough
_GRACE = 0.3  # seconds beyond the time limit, for judging the start and the result
DEFAULT_TOL = {"float64": 1e-8, "float32": 1e-5}


@dataclass(frozen=True)
class Limits:
    tol: float
    max_iter: int
    patience: int  # iterations without progress that count as a stall
    seconds: float
    gradient_tol: float = 0.0


def checked_limits(max_iter: int | None, time_limit: float | None) -> tuple[int | None, float]:
    unlimited = time_limit is None or time_limit == math.inf
    return (
        None if max_iter is None else inputs.whole_number("max_iter", max_iter),
        math.inf if unlimited else inputs.nonnegative("time_limit", time_limit),
    )


Observer = Callable[[Record, Iterate], None]


# Searches the flat directions. Returns any clearly lower point, and whether it ran to its end.
Search = Callable[[Any], tuple[Iterate | None, bool]]


class _Headway:
    """Counts the iterates since the merit or the objective fell, and since the merit halved."""

    def __init__(self, objective: float) -> None:
        self._deepest, self._lowest, self._halved = objective, math.inf, math.inf
        self.idle = self.crawling = 0

    def is_made_by(self, iterate: Iterate) -> bool:
        return iterate.merit < _IMPROVEMENT * self._lowest or iterate.is_below(self._deepest)

    def note(self, iterate: Iterate, promised: bool) -> None:
        """The whole test may have taken back what its cheap part `promised`."""
        self.idle = 0 if promised and self.is_made_by(iterate) else self.idle + 1
        self._lowest = min(self._lowest, iterate.merit)
        self._deepest = min(self._deepest, iterate.objective)
        self.crawling += 1
        if iterate.merit < self._halved / 2:
            self._halved, self.crawling = iterate.merit, 0


class Driver:
    """Runs solvers to their end. The history and the limits go on from one run to the next."""

    def __init__(self, limits: Limits, meter: Meter, observers: Sequence[Observer]) -> None:
        self._limits, self.meter, self._observers = limits, meter, observers
        self.history: list[Record] = []
        meter.heartbeat = getattr(next(iter(observers), None), "heartbeat", None)

    def run(
        self,
        start: Iterate,
        iterates: Callable[[Any], Iterator[Iterate]],
        search: Search = lambda best: (None, True),
        constant: float = 0.0,
        cold_start: Callable[[], Iterate] | None = None,
    ) -> tuple[Any, Stop]:
        """The point to return, and the ending. `constant` adds to each objective.

        After a stall the solvers begin again from `cold_start`, if there is one.
        """
        self._constant, self._best, self._certified, self._error = constant, start, False, math.inf
        try:
            self.meter.time_limit = self._limits.seconds + _GRACE
            self._begin(start)
            ending = self._solve(start, iterates, search)
            if cold_start and ending.status is Status.STALLED and not self._certified:
                self._forget_progress()
                ending = self._solve(cold_start(), iterates, search)
        except Stop as stop:
            ending = stop.with_traceback(None)
        except KeyboardInterrupt:
            ending = Stop(Status.INTERRUPTED, "interrupted from the keyboard")
        except OutOfTime:
            ending = self._out_of_time()
        except (FactorizationError, OverflowError) as error:
            ending = messages.broke_down(error)
        finally:
            self.meter.time_limit = math.inf
        if not self.history:
            self.history.append(self._record(start, math.inf))
        return self._best, ending

    def evidence(self, status: Status) -> tuple[float, float | None]:
        """The best point's residual and gap, unless finding them would outlast the limits."""
        best, tol, residual, gap = self._best, self._limits.tol, math.nan, None
        if status is not Status.CONVERGED:
            waited = self.meter.seconds if status is Status.INTERRUPTED else self._limits.seconds
            self.meter.time_limit = waited + _GRACE
        with contextlib.suppress(KeyboardInterrupt, OutOfTime):
            gap = best.gap
            residual = best.residual
        self.meter.time_limit = math.inf
        only_rounding = status is Status.CONVERGED and best.error <= tol and not (gap or 0) <= tol
        return residual, None if only_rounding else gap

    def _solve(
        self, start: Iterate, iterates: Callable[[Any], Iterator[Iterate]], search: Search
    ) -> Stop:
        """Iterate. Unless a gap proves the answer, search the flat directions before ending."""
        searched, points = None, itertools.chain([start], iterates(start))
        while True:
            status = self._follow(points)
            best, tol = self._best, self._limits.tol
            if self._certified and best.check and not best.check.problem.f.trusted:
                audit_gradient(best.check.problem.f, best.check.point, tol)
            if self._certified and best.proven(tol):
                return messages.converged(best)
            if status is Status.MAX_ITER and not self._certified:
                return messages.out_of_iterations(best, tol, self._limits.max_iter)
            is_new = self._certified or best is not searched
            (lower, conclusive), searched = search(best) if is_new else (None, True), best
            if lower is not None:
                self._begin(lower)
                if len(self.history) > self._limits.max_iter:
                    return messages.out_of_iterations(self._best, tol, self._limits.max_iter)
                points = itertools.chain([lower], iterates(lower))
            elif status is not None:
                if not self._certified:
                    return messages.stalled(best, tol)
                return messages.converged(best) if conclusive else messages.unconfirmed(best)

    def _begin(self, start: Iterate) -> None:
        """A search descends on a smoothed objective, so its point may be the worse of the two."""
        best = self._best
        if self._certified or not (best.objective < start.objective and best.merit < start.merit):
            self._best, self._error = start, math.inf
        self._forget_progress()

    def _forget_progress(self) -> None:
        self._headway, self._certified, self._polished = _Headway(self._best.objective), False, 0

    def _follow(self, iterates: Iterator[Iterate]) -> Status | None:
        """Take iterates until there is a reason to end; None if they only crawl."""
        limits, previous, headway = self._limits, None, self._headway
        headway.crawling = 0
        for iterate in iterates:
            iteration = len(self.history)
            within_tol = self._consider(iterate, iteration)
            self.meter.time_limit = limits.seconds
            is_final = within_tol and iterate.final(previous, limits.tol)
            if is_final and iterate.merit < self._best.merit and iterate.proven(limits.tol):
                self._best = iterate  # though rounding may favour an earlier objective
            if is_final or self._polished > max(_POLISHING, iteration / 2):
                return Status.CONVERGED
            if previous and limits.gradient_tol and iterate.is_level(limits.gradient_tol):
                self._best = iterate
                raise Stop(Status.CONVERGED, "no entry of the gradient exceeds gradient_tol")
            if headway.idle >= limits.patience:
                break
            if iteration >= limits.max_iter:
                return Status.MAX_ITER
            # A small residual that is slow to halve is the mark of a flat direction.
            if headway.crawling >= limits.patience and iterate.residual <= _NEARLY * limits.tol:
                return None
            self.meter.check_time()
            previous = iterate
        if math.isnan(self._best.residual):
            raise messages.not_a_number()
        self._best.reconsider(limits.tol)
        self._certified = self._certified or self._best.certified(limits.tol)
        return Status.STALLED

    def _consider(self, iterate: Iterate, iteration: int) -> bool:
        """Take note of an iterate, and say whether it is certified."""
        tol, best = self._limits.tol, self._best
        if not math.isfinite(iterate.objective):
            raise messages.not_finite(iterate, iteration)
        progressed = self._headway.is_made_by(iterate)
        if not progressed or iterate.error == math.inf or iteration >= self._limits.max_iter:
            iterate.reconsider(tol)
        within_tol = iterate.certified(tol)
        self._headway.note(iterate, progressed)
        if self._certified and iterate.is_below(best.objective, MISLEADING * tol):
            self._certified, self._polished = False, 0
        if within_tol > self._certified or (
            within_tol == self._certified and iterate.better_than(best)
        ):
            self._best, self._certified, self._error = iterate, within_tol, iterate.error
        self._polished += self._certified
        record = self._record(iterate, iterate.error)
        self.history.append(record)
        for observe in self._observers:
            observe(record, iterate)
        return within_tol

    def _record(self, iterate: Iterate, error: float) -> Record:
        objective, seconds = iterate.objective + self._constant, self.meter.seconds
        return Record(len(self.history), objective, error, seconds, iterate.step, iterate.envelope)

    def _out_of_time(self) -> Stop:
        self.meter.time_limit, best = math.inf, self._best
        if not self._certified:
            return messages.out_of_time(self._error, self._limits.tol)
        audited = best.check is None or best.check.problem.f.trusted
        proven = audited and best.proven(self._limits.tol)
        return messages.converged(best) if proven else messages.unconfirmed_in_time()
