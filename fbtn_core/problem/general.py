"""A solve of any problem: prepare it, run the solvers under the driver, and build the result."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

from fbtn_core.backends import Array
from fbtn_core.prepare import coupling
from fbtn_core.prepare.flat import FlatProblem
from fbtn_core.prepare.placement import Placement
from fbtn_core.prepare.preparation import Preparation
from fbtn_core.problem.model import Model
from fbtn_core.problem.observers import chosen_observers
from fbtn_core.problem.request import Request, Start
from fbtn_core.problem.screening import OnColumns, Screen
from fbtn_core.prox.base import Proximable
from fbtn_core.result import WITHOUT_SOLUTION, Result, Status, Stop
from fbtn_core.smooth.base import Point
from fbtn_core.stopping.candidate import Candidate
from fbtn_core.stopping.driver import Driver, Limits
from fbtn_core.stopping.rays import Infeasible
from fbtn_core.support.meter import Meter


class GeneralSolver:
    """Serves one model after another, and keeps all that they have in common."""

    def __init__(self, request: Request, place: Placement, tol: float) -> None:
        self._request, self._place, self._tol = request, place, tol
        self._router = self._request.new_router(self._tol)
        self._model: Model | None = None
        self._slopes: Array | None = None  # the multiplier of the loss at the last point
        self._last: tuple[FlatProblem, Point, Sequence[Array]] | None = None

    def _prepare(self, model: Model, start: Start | None) -> None:
        place, earlier = self._place, self._model
        same = earlier and earlier.f is model.f and coupling.are_same(earlier.pairs, model.pairs)
        self._model, self._given = None, start or (None if same else self.last())
        x0 = None if self._given is None else place.bring(self._given.x)
        if not same:
            self._preparation = Preparation(place, model.f, model.pairs, x0)
        if self._given and self._given.converged:  # it may rest on targets that would be clipped
            self._problem = self._preparation.problem_at(model.g, x0)[0]
        else:
            self._problem = self._preparation.problem(model.g)
        self._model = model

    def solve(
        self, model: Model, start: Start | None, began: float, failed: Sequence[str]
    ) -> Result:
        """From `start`, or else the last solution. ``"auto"`` skips what has `failed`."""
        with Meter(began) as meter:
            self._prepare(model, start)
            is_moved = self._problem.origin is not None  # they have not seen it with centred data
            self._router.solvers, self._router.failed = [], () if is_moved else failed
            return self._solved(meter)

    def _solved(self, meter: Meter) -> Result:
        request, before = self._request, self._last
        observers = chosen_observers(request.progress, request.callback, self._export)
        driver = Driver(self._limits(), meter, observers)
        while True:
            router, problem = self._router, self._problem
            # Without terms every step descends, so no start can lead the solvers astray.
            cold_start = self._cold_start if problem.terms and (self._given or self._last) else None
            best, ending = driver.run(
                self._start(), router.iterates, router.search, problem.constant, cold_start
            )
            self._last, self._given = (problem, best.point, best.duals), None
            self._slopes = best.slopes
            go_on = ending.status in (Status.CONVERGED, Status.STALLED)
            if not go_on or (wider := self._preparation.widened(best.x)) is None:
                break
            self._problem = wider
        result = self._result(best, ending, driver)
        self._last = before if result.status in WITHOUT_SOLUTION else self._last
        return result

    def last(self) -> Start | None:
        if self._last is None:
            return None
        (problem, point, duals), place = self._last, self._place
        x = place.export(problem.outward(point.x))
        intercept = place.export_intercept(point.intercept)
        return Start(x, *self._exported(problem, problem.restored(point, duals)), intercept, True)

    def screened(self, penalties: Sequence[Proximable], on_columns: OnColumns) -> list[Result]:
        """The results for the first of these g that need only a few columns of wide data."""
        if self._last is None or self._request.is_observed or self._request.method != "auto":
            return []
        problem, last, _ = self._last
        screen = Screen(last, map(self._preparation.problem, penalties))
        results, point = screen.solved(on_columns)
        self._last = problem, point, []
        return [dataclasses.replace(each, x=self._export(each.x)) for each in results]

    def _limits(self) -> Limits:
        request, (most, patience) = self._request, self._router.budget(self._problem)
        most = most if request.max_iter is None else request.max_iter
        return Limits(self._tol, most, patience, request.seconds, request.gradient_tol)

    def _start(self) -> Candidate:
        problem, place, given = self._problem, self._place, self._given
        if given is not None:
            shapes = self._preparation.dual_shapes
            duals = coupling.start_duals(given.duals, given.of_parts, shapes, problem, place)
            x = problem.inward(place.bring(given.x))
            slopes = None if given.of_loss is None else place.bring(given.of_loss)
            return self._router.start(problem, x, None, problem.reduced(duals), slopes)
        if self._last is None:
            return self._cold_start()
        earlier, last, latest = self._last
        x = last.x if earlier.origin is problem.origin else problem.inward(earlier.outward(last.x))
        point = last if earlier.f is problem.f and x is last.x else None
        duals = earlier.restored(last, latest) if problem.terms else []
        duals = problem.reduced(duals if problem.fits(duals) else problem.shared_out([]))
        return self._router.start(problem, x, point, duals, self._slopes)

    def _cold_start(self) -> Candidate:
        problem, guess = self._problem, self._preparation.guess
        x = problem.zeros if guess is None else problem.inward(guess)
        return self._router.start(problem, x, None, problem.reduced(problem.shared_out([])))

    def _export(self, z: Array) -> Array:
        return self._place.export(self._problem.outward(z))

    def _exported(
        self, problem: FlatProblem, of_parts: list[Array]
    ) -> tuple[list[Array], tuple[Array, ...]]:
        return coupling.exported_duals(
            of_parts, self._preparation.dual_shapes, problem, self._place
        )

    def _result(self, best: Candidate, ending: Stop, driver: Driver) -> Result:
        problem = self._problem
        residual, gap = driver.evidence(ending.status)
        is_ray = isinstance(ending, Infeasible)
        found = problem.restored(best.point, getattr(ending, "ray", best.duals), is_ray)
        duals, of_parts = self._exported(problem, found)
        of_loss = (
            None if best.slopes is None else self._place.export(best.slopes, best.slopes.shape)
        )
        return Result(
            x=self._export(best.x),
            objective=best.objective + problem.constant,
            status=ending.status,
            message=ending.message,
            residual=residual,
            gap=gap,
            intercept=self._place.export_intercept(best.point.intercept),
            duals=duals,
            iterations=len(driver.history) - 1,
            history=driver.history,
            counts=dict(driver.meter.counts),
            solvers=tuple(self._router.solvers),
        )._with_parts(of_parts, of_loss)
