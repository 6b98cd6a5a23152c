"""`solve`: checks the arguments, runs a method under the driver and builds the result."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from fbtn_core import inputs, settings
from fbtn_core.backends import Array, Backend
from fbtn_core.certify.candidate import Candidate
from fbtn_core.certify.iterate import Iterate
from fbtn_core.driver.loop import DEFAULT_TOL, Driver, Limits, checked_limits
from fbtn_core.driver.observers import chosen_observers
from fbtn_core.errors import ConvergenceWarning
from fbtn_core.linalg.system import LinearSolver
from fbtn_core.methods.options import Options
from fbtn_core.prepare import coupling
from fbtn_core.prepare.placement import Placement
from fbtn_core.prepare.preparation import Preparation
from fbtn_core.prepare.problem import Problem
from fbtn_core.prepare.screening import Screen
from fbtn_core.prox.base import Proximable
from fbtn_core.registry import is_ours, near_matches, spelt_as
from fbtn_core.result import Record, Result, Status
from fbtn_core.routes.table import Router
from fbtn_core.smooth.base import Point, SmoothTerm, checked_smooth
from fbtn_core.smooth.quadratic import Nothing
from fbtn_core.support.lazy import lazy
from fbtn_core.support.meter import Meter, OutOfTime

# For each method: the default max_iter, and the iterations without progress that make a stall.
_BUDGETS = {
    "auto": (500, 8),
    "fbtn": (10_000, 100),
    "fista": (100_000, 2000),
    "fbs": (100_000, 2000),
}
_BUDGET_WITH_TERMS = (500, 40)
_BATCH = 20  # values of a path that are screened together; fewer after a screen has failed


def solve(
    f: SmoothTerm | None,
    g: Proximable | None = None,
    x0: Any = None,
    *,
    terms: Iterable[Any] = (),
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
        Any nonsmooth term or sum of them, or SciPy's ``Bounds``.
    x0 : array, optional
        The starting point; zero by default. Needed only if no term tells the shape of x.
    terms : sequence of (h, C)
        Further nonsmooth terms. C is a matrix, one row or an operator, or None for the identity.
        SciPy's ``LinearConstraint`` may stand for a pair.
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
    With no terms, a run also converges after a step that leaves no entry of the proximal gradient
    above `gradient_tol`. That is other libraries' test, and unlike a gap it bounds no error.
    """

    def __init__(
        self,
        f: SmoothTerm | None,
        g: Proximable | None,
        x0: Any = None,
        *,
        terms: Iterable[Any] = (),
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
        gradient_tol: float = 0.0,
    ) -> None:
        known = spelt_as(method, _BUDGETS) if isinstance(method, str) else None
        if known is None:
            raise ValueError(f"unknown method {method!r}{near_matches(method, _BUDGETS)}")
        method = known
        checked_options = Options.parse(options)
        self._f = Nothing() if f is None else checked_smooth("f", f)
        self._x0 = _starting_point(self._f, x0, warm_start)
        self._pairs = coupling.checked_pairs(terms)
        self._method, self._warm_start = method, warm_start
        chosen = settings.resolve(backend=backend, linear_solver=linear_solver, tol=tol)
        self._linear_solver = chosen.linear_solver
        steerable = is_ours(type(chosen.linear_solver))
        self._place = Placement(
            self._f, coupling.checked_g(g), self._x0, self._pairs, chosen.backend, steerable
        )
        self._max_iter, self._seconds = checked_limits(max_iter, time_limit)
        tol = self._tol = chosen.tol or DEFAULT_TOL[self._place.precision]
        self._gradient_tol = inputs.nonnegative("gradient_tol", gradient_tol)
        self._observers = chosen_observers(progress, callback, self._export)
        self._router = Router(method, self._linear_solver, checked_options, tol)
        self._last: tuple[Problem, Iterate] | None = None

    @lazy
    def _preparation(self) -> Preparation:
        x0 = None if self._x0 is None else self._place.bring(self._x0)
        return Preparation(self._place, self._f, self._pairs, x0)

    def run(self, g: Proximable | None) -> Result:
        with self._place.active(), Meter() as meter:
            problem = self._problem = self._prepared(coupling.checked_g(g))
            driver = Driver(self._limits(problem), meter, self._observers)
            self._router.solvers = []
            while True:
                best, status, message = driver.run(self._router, self._start(), problem.constant)
                self._last = problem, best
                go_on = status in (Status.CONVERGED, Status.STALLED)
                if not go_on or (wider := self._preparation.widened(best.x)) is None:
                    driver.allow_grace(status)
                    return self._result(
                        best.x, best, status, message, driver.history, meter, self._router.solvers
                    )
                problem = self._problem = wider

    def _prepared(self, g: Proximable) -> Problem:
        """An earlier solution may rest on targets that would be clipped."""
        if self._last is None and self._warm_start is not None and self._warm_start.converged:
            return self._preparation.problem_at(g, self._preparation.x0)[0]
        return self._preparation.problem(g)

    def path(self, penalties: Sequence[Proximable]) -> Iterator[Result]:
        """`run` for each g in turn. On wide data, most of them read only a few columns."""
        done, batch = 0, _BATCH
        while done < len(penalties):
            yield (result := self.run(penalties[done]))
            ahead = penalties[done + 1 : done + 1 + batch] if result.converged else ()
            results = self._screened(ahead)
            yield from results
            done, batch = done + 1 + len(results), min(2 * len(results) + 1, _BATCH)

    def _screened(self, penalties: Sequence[Proximable]) -> list[Result]:
        """The results for the first of them that need no more than the screen's columns."""
        if self._last is None or self._observers or self._method != "auto":
            return []
        problem, last = self._last
        ahead = map(self._preparation.problem, map(coupling.checked_g, penalties))
        with self._place.active():
            screen, solved = Screen(last.point, ahead), []
            if not screen.problems:
                return []
            router = Router("auto", self._linear_solver, Options(), self._tol)
            point = screen.problems[0].f.at(self._place.backend.take(last.x, screen.index))
            for part in screen.problems:
                with Meter() as meter:
                    driver = Driver(self._limits(part), meter, ())
                    router.solvers = []
                    start = _taken_up(router, part, point.x, point, [])
                    best, status, message = driver.run(router, start, 0.0)
                if status is Status.INTERRUPTED:
                    raise KeyboardInterrupt
                if status is not Status.CONVERGED:
                    break
                meter.counts["products"] += 1  # that of the check
                solved.append((best, status, message, driver.history, meter, router.solvers))
                point = best.point
            whole = screen.confirmed([each[0].point for each in solved]) if solved else []
            if whole:
                self._last = problem, Iterate(problem.f.at(whole[-1]), math.nan)
            return [self._result(x, *each) for x, each in zip(whole, solved, strict=False)]

    def _limits(self, problem: Problem) -> Limits:
        if problem.whole.terms and self._method in ("fista", "fbs"):
            raise ValueError(
                f"method {self._method!r} cannot take terms, or a sum that has no prox; "
                'use method="auto"'
            )
        most, patience = _BUDGET_WITH_TERMS if problem.terms else _BUDGETS[self._method]
        most = most if self._max_iter is None else self._max_iter
        return Limits(self._tol, most, patience, self._seconds, self._gradient_tol)

    def _start(self) -> Iterate:
        """Where the last run ended, or else at the user's x0 and multipliers."""
        problem = self._problem
        if self._last is None:
            x0 = self._preparation.x0
            x = x0 if self._x0 is None else problem.inward(x0)
            return _taken_up(self._router, problem, x, None, problem.reduced(self._warm_duals()))
        earlier, last = self._last
        x = last.x if earlier.origin is problem.origin else problem.inward(earlier.outward(last.x))
        point = last.point if earlier.f is problem.f and x is last.x else None
        duals = _duals_of(earlier, last) if problem.terms else []
        duals = problem.reduced(duals if problem.fits(duals) else problem.shared_out([]))
        return _taken_up(self._router, problem, x, point, duals)

    def _warm_duals(self) -> list[Array]:
        problem, place, start = self._problem, self._place, self._warm_start
        if start is None:
            return problem.shared_out([])
        shapes = self._preparation.dual_shapes
        duals = coupling.placed_duals("warm_start.duals", start.duals, shapes, place)
        of_parts = start._of_parts if problem.fits(start._of_parts) else ()
        return problem.shared_out(duals, list(map(place.bring, of_parts)))

    def _export(self, z: Array) -> Array:
        return self._place.export(self._problem.outward(z))

    def _result(
        self,
        x: Array,
        best: Iterate,
        status: Status,
        message: str,
        history: list[Record],
        meter: Meter,
        solvers: Sequence[str],
    ) -> Result:
        problem, place = self._problem, self._place
        residual, gap, of_parts = math.nan, None, problem.shared_out([])
        with contextlib.suppress(KeyboardInterrupt, OutOfTime):
            gap = best.gap
            residual = best.residual
        meter.time_limit = math.inf
        if status is Status.CONVERGED and best.error <= self._tol and not (gap or 0) <= self._tol:
            gap = None  # it is all rounding, and the residual has decided
        if status is Status.INFEASIBLE:
            of_parts = problem.restored(best.point, self._router.ray, is_ray=True)
        elif of_parts:
            of_parts = _duals_of(problem, best)
        duals = map(place.export, problem.summed(of_parts), self._preparation.dual_shapes)
        result = Result(
            x=self._export(x),
            objective=best.objective + problem.constant,
            status=status,
            message=message,
            residual=residual,
            gap=gap,
            intercept=place.export_intercept(best.intercept),
            duals=list(duals),
            iterations=len(history) - 1,
            history=history,
            counts=dict(meter.counts),
            solvers=tuple(solvers),
        )
        if len(of_parts) > len(result.duals):
            exported = tuple(place.export(each, tuple(each.shape)) for each in of_parts)
            object.__setattr__(result, "_of_parts", exported)
        return result


def _duals_of(problem: Problem, iterate: Iterate) -> list[Array]:
    """For each term that the problem had before its presolve."""
    if not isinstance(iterate, Candidate):
        return problem.shared_out([])
    return problem.restored(iterate.point, iterate.duals)


def _taken_up(
    router: Router, problem: Problem, x: Array, point: Point | None, duals: Sequence[Array]
) -> Iterate:
    """The start near x that the router is told of. `point` is f at x, if that is known."""
    feasible, penalty = problem.feasible(x)
    point = problem.reference if x is problem.zeros and not problem.reduction else point
    point = point if point and feasible is x else problem.f.at(feasible)
    router.take_up(problem, point, penalty, duals)
    return Iterate(point, point.value + penalty)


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
