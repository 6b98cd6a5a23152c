"""`solve`: checks the arguments, runs a method under the driver and builds the result."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from fbtn_core import inputs, settings
from fbtn_core.backends import Array, Backend, use_backend
from fbtn_core.certify.candidate import feasible_start
from fbtn_core.certify.iterate import Iterate
from fbtn_core.driver.loop import GRACE, Driver, Limits, Observer
from fbtn_core.driver.observers import ProgressTable, calling
from fbtn_core.errors import ConvergenceWarning
from fbtn_core.linalg.system import LinearSolver
from fbtn_core.methods.options import Options
from fbtn_core.prepare import coupling
from fbtn_core.prepare.placement import Placement
from fbtn_core.prepare.problem import Preparation, Problem
from fbtn_core.prox.base import Proximable, checked_term
from fbtn_core.prox.norms import Zero
from fbtn_core.registry import near_matches, spelt_as
from fbtn_core.result import Record, Result, Status
from fbtn_core.routes.table import Router
from fbtn_core.smooth.base import Point, SmoothTerm, checked_smooth
from fbtn_core.smooth.quadratic import Nothing
from fbtn_core.support.lazy import lazy
from fbtn_core.support.meter import Meter, OutOfTime, metered

_DEFAULT_TOL = {"float64": 1e-8, "float32": 1e-5}
# For each method: the default max_iter, and the iterations without progress that make a stall.
_BUDGETS = {
    "auto": (500, 8),
    "fbtn": (10_000, 100),
    "fista": (100_000, 2000),
    "fbs": (100_000, 2000),
}
_MULTIPLIER_BUDGET = (500, 40)


def solve(
    f: SmoothTerm | None,
    g: Proximable | None = None,
    x0: Any = None,
    *,
    terms: Iterable[tuple[Proximable, Any]] = (),
    method: str = "auto",
    linear_solver: str | LinearSolver | None = settings.UNLESS_CONFIGURED,
    backend: str | Backend | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    time_limit: float | None = None,
    warm_start: Result | None = None,
    callback: Callable[[Record], Any] | None = None,
    progress: bool = False,
    options: Mapping[str, float] | None = None,
) -> Result:
    """Minimise f(x) + g(x) + Σ h(Cx).

    Parameters
    ----------
    f : SmoothTerm or None
    g : Proximable, optional
    x0 : array, optional
        The starting point; zero by default. Needed only if no term tells the shape of x.
    terms : sequence of (h, C)
        Further nonsmooth terms. C is a matrix or an operator, or None for the identity.
    method : {"auto", "fbtn", "fista", "fbs"}
        ``"auto"`` is the fast path and ``"fbtn"`` the paper's Algorithm 1.
    linear_solver : str or LinearSolver, optional
        A registered name or an instance. Unless configured otherwise, ``"auto"``.
    backend : str or Backend, optional
        Unless configured otherwise, the work happens where the input arrays live.
    tol : float, optional
        The relative duality gap to reach, or the relative residual where there is no gap.
        Unless configured otherwise, 1e-8 in float64 and 1e-5 in float32.
    max_iter : int, optional
    time_limit : float, optional
        In seconds.
    warm_start : Result, optional
        Start from its ``x`` (unless `x0` is given) and its ``duals``.
    callback : callable, optional
        Gets a record with ``iteration``, ``x``, ``objective`` and ``error`` after each iteration.
        Returning True, or raising StopIteration, ends the solve as ``interrupted``.
    progress : bool
        Print a row per iteration.
    options : dict, optional
        ``gamma``, ``lipschitz``, ``sigma``, ``eta``, ``rho``, ``zeta`` and ``nu`` of Algorithm 1.
        The first two apply to ``"fista"`` and ``"fbs"`` too; ``"auto"`` tunes itself.

    Returns
    -------
    Result
        With the best point found. Check ``converged``.

    Warns
    -----
    ConvergenceWarning
        For every ending but ``converged`` and ``interrupted``.
    """
    solver = Solver(
        f,
        g,
        x0,
        terms=terms,
        method=method,
        linear_solver=linear_solver,
        backend=backend,
        tol=tol,
        max_iter=max_iter,
        time_limit=time_limit,
        warm_start=warm_start,
        callback=callback,
        progress=progress,
        options=options,
    )
    return warn_if_unfinished(solver.run(g))


def warn_if_unfinished(result: Result, category: type[Warning] = ConvergenceWarning) -> Result:
    """Warn, at the caller's caller, unless the solve converged or was interrupted."""
    if result.status not in (Status.CONVERGED, Status.INTERRUPTED):
        warnings.warn(f"{result.status}: {result.message}", category, stacklevel=3)
    return result


class Solver:
    """One f with checked settings. Each `run` goes on from where the one before ended.

    The arguments are those of `solve`; g serves only to tell the shape of x. It never warns.
    """

    def __init__(
        self,
        f: SmoothTerm | None,
        g: Proximable | None,
        x0: Any = None,
        *,
        terms: Iterable[tuple[Proximable, Any]] = (),
        method: str = "auto",
        linear_solver: str | LinearSolver | None = settings.UNLESS_CONFIGURED,
        backend: str | Backend | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        time_limit: float | None = None,
        warm_start: Result | None = None,
        callback: Callable[[Record], Any] | None = None,
        progress: bool = False,
        options: Mapping[str, float] | None = None,
    ) -> None:
        known = spelt_as(method, _BUDGETS) if isinstance(method, str) else None
        if known is None:
            raise ValueError(f"unknown method {method!r}{near_matches(method, _BUDGETS)}")
        method = known
        checked_options = Options.parse(options)
        self._f = Nothing() if f is None else checked_smooth("f", f)
        self._x0 = _starting_point(self._f, x0, warm_start)
        self._pairs = coupling.checked_pairs(terms)
        if self._pairs and method in ("fista", "fbs"):
            raise ValueError(f'method {method!r} cannot take terms; use method="auto"')
        self._duals: Sequence[Array] = warm_start.duals if warm_start else ()
        chosen = settings.resolve(backend=backend, linear_solver=linear_solver, tol=tol)
        self._linear_solver = chosen.linear_solver
        self._place = Placement(self._f, _nonsmooth(g), self._x0, self._pairs, chosen.backend)
        most, patience = _MULTIPLIER_BUDGET if self._pairs else _BUDGETS[method]
        most = most if max_iter is None else inputs.whole_number("max_iter", max_iter)
        unlimited = time_limit is None or time_limit == math.inf
        seconds = math.inf if unlimited else inputs.nonnegative("time_limit", time_limit)
        tol = chosen.tol or _DEFAULT_TOL[self._place.precision]
        self._limits = Limits(tol, most, patience, seconds)
        self._observers: list[Observer] = [ProgressTable()] if progress else []
        if callback is not None:
            self._observers.append(calling(callback, self._export))
        self._router = Router(method, self._linear_solver, checked_options, tol)
        self._last: tuple[Problem, Point] | None = None

    @lazy
    def _preparation(self) -> Preparation:
        return Preparation(self._place, self._f, self._pairs)

    def run(self, g: Proximable | None) -> Result:
        with use_backend(self._place.backend), np.errstate(all="ignore"), metered() as meter:
            driver = Driver(self._limits, meter, self._observers)
            problem: Problem | None = self._preparation.problem(_nonsmooth(g))
            while problem is not None:
                self._problem = problem
                best, status, message = driver.run(
                    self._router, self._start(problem), problem.constant
                )
                self._last, self._duals = (problem, best.point), best.duals
                go_on = status in (Status.CONVERGED, Status.STALLED)
                problem = self._preparation.widened(best.x) if go_on else None
            return self._result(best, status, message, driver.history, meter)

    def _start(self, problem: Problem) -> Iterate:
        """Where the last run ended, or at the user's x0."""
        place, point = self._place, None
        if self._last is None:
            x = place.zeros() if self._x0 is None else problem.inward(place.bring(self._x0))
        elif self._last[0].f is problem.f and self._last[0].terms is problem.terms:
            point, x = self._last[1], self._last[1].x
        else:
            x = problem.inward(self._last[0].outward(self._last[1].x))
        feasible, penalty = feasible_start(problem.g, x)
        point = point if point and feasible is x else problem.f.at(feasible)
        duals = coupling.placed_duals(self._duals, problem.terms, place)
        self._router.take_up(problem, point, penalty, duals)
        return Iterate(point, point.value + penalty)

    def _export(self, z: Array) -> Array:
        return self._place.export(self._problem.outward(z))

    def _result(
        self, best: Iterate, status: Status, message: str, history: list[Record], meter: Meter
    ) -> Result:
        residual, gap = math.nan, None
        if status is not Status.CONVERGED:
            # What is not known yet must neither outlast the limits, nor cost the point.
            waited = meter.seconds if status is Status.INTERRUPTED else self._limits.seconds
            meter.time_limit = waited + GRACE
        with contextlib.suppress(KeyboardInterrupt, OutOfTime):
            gap = best.gap
            residual = best.residual
        return Result(
            x=self._export(best.x),
            objective=best.objective + self._problem.constant,
            status=status,
            message=message,
            residual=residual,
            gap=gap,
            intercept=self._place.export_intercept(best.intercept),
            duals=[self._place.export(dual, tuple(dual.shape)) for dual in best.duals],
            iterations=len(history) - 1,
            history=history,
            counts=dict(meter.counts),
        )


def _nonsmooth(g: Proximable | None) -> Proximable:
    return Zero() if g is None else checked_term("g", g)


def _starting_point(f: SmoothTerm, x0: Any, warm_start: Result | None) -> Array | None:
    if warm_start is not None and not isinstance(warm_start, Result):
        raise TypeError(
            f"warm_start must be a Result, not {type(warm_start).__name__}; pass an array as x0"
        )
    name, given = ("warm_start.x", warm_start.x) if x0 is None and warm_start else ("x0", x0)
    if given is None:
        return None
    start = inputs.real_array(name, given)
    if f.shape is not None and f.shape != tuple(start.shape):
        raise ValueError(f"{name} has shape {tuple(start.shape)}, but f needs x of shape {f.shape}")
    return start
