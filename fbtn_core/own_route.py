"""Runs a plugin's own method under the driver, with the limits, history and result of `solve`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fbtn_core import settings
from fbtn_core.backends import NUMPY, Array, Backend, backend_of, use_backend
from fbtn_core.problem.observers import chosen_observers
from fbtn_core.result import Record, Result
from fbtn_core.stopping.driver import DEFAULT_TOL, Driver, Limits, checked_limits
from fbtn_core.stopping.iterate import Bounded
from fbtn_core.support.meter import Meter

_MAX_ITER, _PATIENCE = 500, 30


def follow(
    route: Callable[[Backend, float], Iterator[Bounded]],
    like: Array,
    shown: Callable[[Any], Any],
    *,
    backend: str | Backend | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    time_limit: float | None = None,
    callback: Callable[[Record], Any] | None = None,
    progress: bool = False,
    name: str | None = None,
) -> Result:
    """Take points from ``route(backend, tol)`` until one is within tol. It never warns.

    The first point is the start, which no limit interrupts. `like` has the precision and home of
    the data. The result's ``x`` is that of the best point, and a callback gets ``shown(x)``.
    `name` stands for the route in ``Result.solvers``. The other keywords are those of `solve`.
    """
    chosen, home = settings.resolve(backend=backend, tol=tol), backend_of(like)
    tol = chosen.tol or DEFAULT_TOL[home.precision(like) or "float64"]
    most, seconds = checked_limits(max_iter, time_limit)
    limits = Limits(tol, _MAX_ITER if most is None else most, _PATIENCE, seconds)
    observers = chosen_observers(progress, callback, shown)
    working = chosen.backend or (NUMPY if home.on_host else home)
    with use_backend(working), np.errstate(all="ignore"), Meter() as meter:
        driver, points = Driver(limits, meter, observers), route(working, tol)
        best, ending = driver.run(next(points), lambda start: points)
        residual, gap = driver.evidence(ending.status)
    return Result(
        x=best.x,
        objective=best.objective,
        status=ending.status,
        message=ending.message,
        residual=residual,
        gap=gap,
        iterations=len(driver.history) - 1,
        history=driver.history,
        counts=dict(meter.counts),
        solvers=(name or getattr(route, "__name__", "own"),),
    )
