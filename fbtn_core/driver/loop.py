"""The one loop that owns stopping, the history and the best point. Methods only yield iterates."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from fbtn_core.backends import backend_of
from fbtn_core.certify.iterate import MISLEADING, ROUNDINGS, Iterate, Method
from fbtn_core.errors import FactorizationError
from fbtn_core.result import Record, Status, Stop
from fbtn_core.support.meter import Meter, OutOfTime, check_time

# Progress means the error falls below this share of its best, or the objective falls at all.
_IMPROVEMENT = 0.99
# After the tolerance is met, x is sharpened for at most this many iterations or as many again.
_POLISHING = 4
_DISTRUST = 100.0  # each time a certified point is shown up, the residual must be this much smaller
_CRAWL = 8  # after that, a lower point is sought once in so many iterations


@dataclass(frozen=True)
class Limits:
    tol: float
    max_iter: int
    patience: int  # iterations without progress that count as a stall


Observer = Callable[[Record, Iterate], None]


class Driver:
    """Runs a method to its end and keeps what the result needs."""

    def __init__(self, limits: Limits, meter: Meter, observers: Sequence[Observer]) -> None:
        self._limits, self._meter, self._observers = limits, meter, observers
        self.history: list[Record] = []
        self._certified: Iterate | None = None
        self._lowest_error, self._idle, self._polished = math.inf, 0, 0

    def run(self, method: Method, start: Iterate) -> tuple[Iterate, Status, str]:
        """The point to return, the status and its message."""
        self._best, self._demand = start, self._limits.tol
        self._eps = backend_of(start.x).eps(start.x)
        self._negligible = self._eps * abs(start.objective)
        try:
            ending = self._follow(method, start)
        except Stop as stop:
            ending = stop
        except KeyboardInterrupt:
            ending = Stop(Status.INTERRUPTED, "interrupted from the keyboard")
        except OutOfTime:
            ending = self._out_of_time()
        except (FactorizationError, OverflowError) as error:
            ending = Stop(
                Status.NOT_FINITE, f"the arithmetic broke down: {error}. Rescale the data"
            )
        if self._certified is None or ending.status in (Status.INTERRUPTED, Status.UNBOUNDED):
            return self._best, ending.status, ending.message
        best = self._certified
        return best, Status.CONVERGED, f"{_error_name(best)} {best.error:.1e} is within tol"

    def _follow(self, method: Method, start: Iterate) -> Stop:
        """Iterate to an ending, and start again wherever a small error turns out to mislead."""
        iterates, previous = method.iterates(start), None
        iterate: Iterate | None = start
        while True:
            ending = self._stall() if iterate is None else self._consider(iterate, previous)
            suspect = self._certified if ending else self._doubted(iterate)
            lower = suspect and method.undercut(suspect)
            if lower:
                self._distrust()
                self._best, self._lowest_error, self._idle = lower, math.inf, 0
                if len(self.history) > self._limits.max_iter:
                    return self._out_of_iterations()
                iterates, previous, iterate = method.iterates(lower), None, lower
            elif ending:
                # After a misleading residual, a stall at tol counts only on the valley's floor.
                if suspect and suspect.in_valley and suspect.error > self._demand:
                    self._certified = None
                return ending
            else:
                check_time()
                previous, iterate = iterate, next(iterates, None)

    def _doubted(self, iterate: Iterate | None) -> Iterate | None:
        """The iterate, if the method seems to be crawling along a valley."""
        due = self._demand < self._limits.tol and len(self.history) % _CRAWL == 0
        return iterate if due and iterate and iterate.error <= self._limits.tol else None

    def _consider(self, iterate: Iterate, previous: Iterate | None) -> Stop | None:
        """Take note of an iterate, and say whether to end."""
        tol, iteration = self._limits.tol, len(self.history)
        if not math.isfinite(iterate.objective):
            raise _not_finite(iterate, iteration)
        more_accurate = iterate.error < _IMPROVEMENT * self._lowest_error
        progressed = more_accurate or iterate.descends_from(self._best)
        if not progressed or iterate.error == math.inf:
            iterate.reconsider(tol)
        self._idle = 0 if progressed else self._idle + 1
        self._lowest_error = min(self._lowest_error, iterate.error)
        certified = self._certify(iterate)
        if iterate.better_than(self._best):
            self._best = iterate
        self._report(iterate, iteration)
        polished_enough = self._polished > max(_POLISHING, iteration / 2)
        if polished_enough or (certified and iterate.sharp(previous, tol)):
            return Stop(Status.CONVERGED, "")
        if self._idle >= self._limits.patience:
            return self._stall()
        return self._out_of_iterations() if iteration >= self._limits.max_iter else None

    def _distrust(self) -> None:
        tol = self._limits.tol
        self._certified, self._polished = None, 0
        self._demand = max(self._demand / _DISTRUST, min(ROUNDINGS * self._eps, tol / 2))

    def _certify(self, iterate: Iterate) -> bool:
        """On an ill-conditioned problem a lower objective can show a small residual up."""
        tol, held = self._limits.tol, self._certified
        matters = abs(iterate.objective) > self._negligible
        if held is not None and matters and iterate.descends_from(held, MISLEADING * tol):
            held = None
            self._distrust()
        in_doubt = self._demand < tol and matters and iterate.descends_from(self._best, tol)
        certified = not in_doubt and iterate.certified(self._demand)
        if certified and (held is None or iterate.better_than(held)):
            held = iterate
        self._certified = held
        self._polished += held is not None
        return certified

    def _report(self, iterate: Iterate, iteration: int) -> None:
        record = Record(
            iteration,
            iterate.objective,
            iterate.error,
            self._meter.seconds,
            iterate.step,
            iterate.envelope,
        )
        self.history.append(record)
        for observe in self._observers:
            observe(record, iterate)

    def _out_of_iterations(self) -> Stop:
        advice = 'Raise max_iter, or pass this result as warm_start; method="auto" needs the fewest'
        cause = f"max_iter = {self._limits.max_iter} was reached"
        return self._unfinished(Status.MAX_ITER, cause, advice)

    def _out_of_time(self) -> Stop:
        cause = "the time limit passed"
        if self._certified is not None and self._certified.gap is None:
            self._certified, cause = None, f"{cause} before the residual was confirmed"
        return self._unfinished(Status.TIME_LIMIT, cause, "Raise time_limit")

    def _stall(self) -> Stop:
        tol = self._limits.tol
        if math.isnan(self._best.residual):
            return Stop(Status.NOT_FINITE, "the gradient or the prox is NaN. Check the terms")
        self._best.reconsider(tol)
        if self._certified is None and self._best.certified(tol):
            self._certified = self._best
        advice = "Rounding usually causes this: loosen tol, use float64, or rescale the data"
        return self._unfinished(Status.STALLED, "no step makes progress", advice)

    def _unfinished(self, status: Status, cause: str, advice: str) -> Stop:
        best = self._best
        standing = f"{_error_name(best)} {best.error:.1e} against tol {self._limits.tol:.1e}"
        if self._demand < self._limits.tol:
            standing += ", on a problem so ill-conditioned that small ones have proved misleading"
        return Stop(status, f"{cause}, with {standing}. {advice}")


def _error_name(iterate: Iterate) -> str:
    return "the residual" if iterate.gap is None else "the duality gap"


def _not_finite(iterate: Iterate, iteration: int) -> Stop:
    if iteration == 0:
        cause = "at the starting point. Pass an x0 inside the domain of f"
    else:
        cause = (
            f"at iteration {iteration}. Check the terms for NaN and overflow, and rescale the data"
        )
    return Stop(Status.NOT_FINITE, f"the objective is {iterate.objective} {cause}")
