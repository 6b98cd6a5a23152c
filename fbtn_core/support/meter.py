"""Counts the work of the running solve and watches its clock.

Whatever is counted is timed: each product, prox, factorisation and CG step passes through
`count`, so no loop has to remember the limit. The state lives in a context variable, not in the
terms, so threads can share terms.
"""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class OutOfTime(BaseException):
    """Unwinds to the driver when the time limit has passed. Like Ctrl-C, it is not an error."""


def now() -> float:
    return time.perf_counter()


class Meter:
    """The counts and the clock of one solve: of what happens inside its ``with`` block."""

    def __init__(self, started: float | None = None) -> None:
        self.counts = defaultdict(int, products=0, prox=0, cg_steps=0, factorizations=0)
        self._started = now() if started is None else started
        self.time_limit = math.inf
        self.heartbeat: Callable[[Meter], None] | None = None  # is called at each count

    def __enter__(self) -> "Meter":
        self._token = _RUNNING.set(self)
        return self

    def __exit__(self, *error: object) -> None:
        _RUNNING.reset(self._token)

    @property
    def seconds(self) -> float:
        return now() - self._started

    def check_time(self) -> None:
        if self.time_limit < math.inf and self.seconds > self.time_limit:
            raise OutOfTime


_RUNNING: ContextVar[Meter | None] = ContextVar("fbtn_meter", default=None)


def count(name: str, amount: int = 1) -> None:
    """Add to an entry of ``Result.counts``, and `check_time`. Does nothing outside a solve."""
    meter = _RUNNING.get()
    if meter is not None:
        if meter.time_limit < math.inf:
            meter.check_time()
        meter.counts[name] += amount
        if meter.heartbeat:
            meter.heartbeat(meter)


@contextmanager
def counted_apart(**names: str) -> Iterator[None]:
    """Move what the block adds to each of these counts to another."""
    counts = (_RUNNING.get() or Meter()).counts
    before = {name: counts[name] for name in names}
    try:
        yield
    finally:
        for name, other in names.items():
            if counts[name] > before[name]:
                counts[other] += counts[name] - before[name]
                counts[name] = before[name]


@contextmanager
def uncounted() -> Iterator[None]:
    """For work that later solves share. The clock is still watched."""
    meter = _RUNNING.get() or Meter()
    before = dict(meter.counts)
    try:
        yield
    finally:
        meter.counts.update(before)


def check_time() -> None:
    """Leave the running solve if its time is up. Only work that is not counted needs this."""
    meter = _RUNNING.get()
    if meter is not None and meter.time_limit < math.inf:
        meter.check_time()
