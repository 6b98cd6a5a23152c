"""Shows a solve's progress, and calls the user's callback."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from fbtn_core.backends import Array
from fbtn_core.result import Record, Status, Stop
from fbtn_core.stopping.driver import Observer
from fbtn_core.stopping.iterate import Iterate
from fbtn_core.support.meter import Meter

_ALWAYS_SHOWN = 30  # iterations; later ones are shown only now and then
_INTERVAL = 0.8  # seconds, which leaves time for the product or prox that is under way


class ProgressTable:
    """Prints a row per iteration, as plain lines that suit terminals, notebooks and logs alike."""

    def __init__(self) -> None:
        self._shown_at = 0.0

    def heartbeat(self, meter: Meter) -> None:
        """A row between two iterations, if those take long."""
        if meter.seconds >= self._shown_at + _INTERVAL:
            self._shown_at, counts = meter.seconds, meter.counts
            work = f"{counts['products']} products, {counts['prox']} proxes"
            print(f"{work:>39} {meter.seconds:>9.3f}", flush=True)

    def __call__(self, record: Record, iterate: Iterate) -> None:
        if record.iteration == 0:
            error_name = "residual" if iterate.gap is None else "gap"
            print(f"{'iteration':>9} {'objective':>18} {error_name:>10} {'seconds':>9}")
        if record.iteration <= _ALWAYS_SHOWN or record.seconds >= self._shown_at + _INTERVAL / 2:
            self._shown_at = record.seconds
            row = f"{record.iteration:>9} {record.objective:>18.10g} {record.error:>10.2e}"
            print(f"{row} {record.seconds:>9.3f}", flush=True)


def chosen_observers(
    progress: bool, callback: Callable[[Record], Any] | None, export: Callable[[Array], Array]
) -> list[Observer]:
    if not (callback is None or callable(callback)):
        raise TypeError(f"callback must be callable, not {type(callback).__name__}")
    shown: list[Observer] = [ProgressTable()] if progress else []
    return shown if callback is None else [*shown, _calling(callback, export)]


def _calling(callback: Callable[[Record], Any], export: Callable[[Array], Array]) -> Observer:
    """Calls back after each iteration. Returning True or raising StopIteration ends the solve."""

    def observe(record: Record, iterate: Iterate) -> None:
        if record.iteration == 0:
            return
        try:
            answer = callback(dataclasses.replace(record, x=export(iterate.x)))
        except StopIteration:
            answer = True
        if isinstance(answer, bool | np.bool_) and answer:
            raise Stop(Status.INTERRUPTED, "the callback asked to stop")

    return observe
