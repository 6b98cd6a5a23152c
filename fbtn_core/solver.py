"""`solve`: checks the arguments, runs a method under the driver and builds the result."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from fbtn_core import inputs, settings
from fbtn_core.backends import Array, Backend
from fbtn_core.errors import ConvergenceWarning
from fbtn_core.linalg.system import LinearSolver
from fbtn_core.methods.options import Options
from fbtn_core.prepare import coupling
from fbtn_core.prepare.flat import FlatProblem
from fbtn_core.prepare.placement import Placement
from fbtn_core.prepare.preparation import Preparation
from fbtn_core.prepare.screening import Screen
from fbtn_core.prox.base import Proximable
from fbtn_core.registry import is_ours
from fbtn_core.result import Record, Result, Status, Stop
from fbtn_core.smooth.base import Point, SmoothTerm, checked_smooth
from fbtn_core.smooth.quadratic import Nothing
from fbtn_core.solvers.router import Router, checked_method
from fbtn_core.stopping.candidate import Candidate
from fbtn_core.stopping.driver import DEFAULT_TOL, Driver, Limits, checked_limits
from fbtn_core.stopping.observers import chosen_observers
from fbtn_core.stopping.rays import Infeasible
from fbtn_core.support.lazy import lazy
from fbtn_core.support.meter import Meter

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
        method = checked_method(method)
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
        self._last: tuple[FlatProblem, Point, Sequence[Array]] | None = None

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
                router = self._router
                best, ending = driver.run(
                    self._start(), router.iterates, router.search, problem.constant
                )
                self._last = problem, best.point, best.duals
                go_on = ending.status in (Status.CONVERGED, Status.STALLED)
                if not go_on or (wider := self._preparation.widened(best.x)) is None:
                    return self._result(best.x, best, ending, driver, meter, router.solvers)
                problem = self._problem = wider

    def _prepared(self, g: Proximable) -> FlatProblem:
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
        problem, last, _ = self._last
        ahead = map(self._preparation.problem, map(coupling.checked_g, penalties))
        with self._place.active():
            screen, solved = Screen(last, ahead), []
            if not screen.problems:
                return []
            router = Router("auto", self._linear_solver, Options(), self._tol)
            point = screen.problems[0].f.at(self._place.backend.take(last.x, screen.index))
            for part in screen.problems:
                with Meter() as meter:
                    driver = Driver(self._limits(part), meter, ())
                    router.solvers = []
                    start = router.start(part, point.x, point, [])
                    best, ending = driver.run(start, router.iterates, router.search)
                if ending.status is Status.INTERRUPTED:
                    raise KeyboardInterrupt
                if ending.status is not Status.CONVERGED:
                    break
                meter.counts["products"] += 1  # that of the check
                solved.append((best, ending, driver, meter, router.solvers))
                point = best.point
            whole = screen.confirmed([each[0].point for each in solved]) if solved else []
            if whole:
                self._last = problem, problem.f.at(whole[-1]), []
            return [self._result(x, *each) for x, each in zip(whole, solved, strict=False)]

    def _limits(self, problem: FlatProblem) -> Limits:
        most, patience = self._router.budget(problem)
        most = most if self._max_iter is None else self._max_iter
        return Limits(self._tol, most, patience, self._seconds, self._gradient_tol)

    def _start(self) -> Candidate:
        """Where the last run ended, or else at the user's x0 and multipliers."""
        problem = self._problem
        if self._last is None:
            x0 = self._preparation.x0
            x = x0 if self._x0 is None else problem.inward(x0)
            return self._router.start(problem, x, None, problem.reduced(self._warm_duals()))
        earlier, last, duals = self._last
        x = last.x if earlier.origin is problem.origin else problem.inward(earlier.outward(last.x))
        point = last if earlier.f is problem.f and x is last.x else None
        duals = earlier.restored(last, duals) if problem.terms else []
        duals = problem.reduced(duals if problem.fits(duals) else problem.shared_out([]))
        return self._router.start(problem, x, point, duals)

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
        best: Candidate,
        ending: Stop,
        driver: Driver,
        meter: Meter,
        solvers: Sequence[str],
    ) -> Result:
        problem, place, history = self._problem, self._place, driver.history
        residual, gap = driver.evidence(ending.status)
        if isinstance(ending, Infeasible):
            of_parts = problem.restored(best.point, ending.ray, is_ray=True)
        else:
            of_parts = problem.restored(best.point, best.duals)
        duals = map(place.export, problem.summed(of_parts), self._preparation.dual_shapes)
        result = Result(
            x=self._export(x),
            objective=best.objective + problem.constant,
            status=ending.status,
            message=ending.message,
            residual=residual,
            gap=gap,
            intercept=place.export_intercept(best.point.intercept),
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
