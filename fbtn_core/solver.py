"""`solve`: checks the arguments, runs a method and builds the result."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fbtn_core import inputs, settings
from fbtn_core.backends import Array, Backend, use_backend
from fbtn_core.errors import ConvergenceWarning
from fbtn_core.linalg.system import LinearSolver
from fbtn_core.meter import metered
from fbtn_core.methods import classic
from fbtn_core.methods.divergence import watch_divergence
from fbtn_core.methods.driver import Driver, Iterate, Limits, Observer
from fbtn_core.methods.fast import FastPath
from fbtn_core.methods.options import Options
from fbtn_core.methods.problem import Problem, feasible_start
from fbtn_core.observers import ProgressTable, calling
from fbtn_core.placement import Placement
from fbtn_core.prox.base import Proximable, checked_term
from fbtn_core.prox.norms import Zero
from fbtn_core.registry import near_matches
from fbtn_core.result import Record, Result, Status
from fbtn_core.smooth.base import SmoothTerm, checked_smooth

_DEFAULT_TOL = {"float64": 1e-8, "float32": 1e-4}
# For each method: the default max_iter, and the iterations without progress that make a stall.
_BUDGETS = {"auto": (500, 8), "fbtn": (10_000, 100), "fista": (100_000, 2000), "fbs": (100_000, 2000)}
_CLASSIC = {"fbtn": classic.truncated_newton, "fista": classic.fista, "fbs": classic.forward_backward}


def solve(
    f: SmoothTerm | None,
    g: Proximable | None = None,
    x0: Any = None,
    *,
    terms: Any = (),
    method: str = "auto",
    linear_solver: str | LinearSolver | None = None,
    backend: str | Backend | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    time_limit: float | None = None,
    warm_start: Result | None = None,
    callback: Callable[[Record], Any] | None = None,
    progress: bool = False,
    options: Mapping[str, float] | None = None,
) -> Result:
    chosen = settings.resolve(backend=backend, linear_solver=linear_solver, tol=tol)
    f = checked_smooth("f", f)
    g = Zero() if g is None else checked_term("g", g)
    parsed = Options.parse(options)
    x0 = None if x0 is None else inputs.real_array("x0", x0)
    place = Placement(f, g, x0, (), chosen.backend)
    tol = chosen.tol or _DEFAULT_TOL[place.precision]
    limits = Limits(tol, _BUDGETS[method][0] if max_iter is None else max_iter, _BUDGETS[method][1])
    observers = [ProgressTable()] if progress else []
    with use_backend(place.backend), np.errstate(all="ignore"), metered(time_limit) as meter:
        x = place.zeros() if x0 is None else place.bring(x0)
        ff, gg = place.smooth(f, x), place.nonsmooth(g, x)
        x, penalty = feasible_start(gg, x)
        point = ff.at(x)
        problem = Problem(ff, gg, point)
        start = problem.iterate(point, penalty)
        it = FastPath(chosen.linear_solver, tol).iterates(problem, start) if method == "auto" else _CLASSIC[method](problem, start, chosen.linear_solver, parsed)
        if not problem.has_gap:
            it = watch_divergence(problem, start, it)
        driver = Driver(limits, meter, observers)
        best, status, message = driver.run(start, it)
        return Result(x=place.export(best.x), objective=best.objective, status=status, message=message, residual=best.residual, gap=best.gap, intercept=place.export_intercept(best.intercept), iterations=len(driver.history) - 1, history=driver.history, counts=dict(meter.counts))
