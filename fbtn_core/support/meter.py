"""Counts the work of the running solve and watches its clock.

The state lives in a context variable, not in the terms, so threads can share terms.
"""

import math
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class OutOfTime(Exception):
    """Unwinds inner loops to the driver when the time limit has passed."""


class Meter:
    """The counts and the clock of one solve."""

    def __init__(self) -> None:
        self.counts = Counter(products=0, prox=0, cg_steps=0, factorizations=0)
        self._started = time.perf_counter()
        self.time_limit = math.inf

    @contextmanager
    def limited(self, time_limit: float | None) -> Iterator[None]:
        """Let `check_time` enforce a limit inside the block."""
        self.time_limit = math.inf if time_limit is None else time_limit
        try:
            yield
        finally:
            self.time_limit = math.inf

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started


_RUNNING: ContextVar[Meter | None] = ContextVar("fbtn_meter", default=None)


@contextmanager
def metered() -> Iterator[Meter]:
    """Collect what `count` reports inside the block."""
    meter = Meter()
    token = _RUNNING.set(meter)
    try:
        yield meter
    finally:
        _RUNNING.reset(token)


def count(name: str, amount: int = 1) -> None:
    """Add to an entry of ``Result.counts``. Does nothing outside a solve."""
    meter = _RUNNING.get()
    if meter is not None:
        meter.counts[name] += amount


@contextmanager
def counted_as(name: str, other: str) -> Iterator[None]:
    """Move what the block adds to one count to another."""
    counts = (_RUNNING.get() or Meter()).counts
    before = counts[name]
    try:
        yield
    finally:
        counts[other] += counts[name] - before
        counts[name] = before


def check_time() -> None:
    """Leave the running solve if its time is up. Long loops call this once a pass."""
    meter = _RUNNING.get()
    if meter is not None and meter.seconds > meter.time_limit:
        raise OutOfTime
