"""Which solver a problem gets.

Without terms, ``"auto"`` is proximal Newton, after FISTA if f is known by its products alone.
With them, the first of these that suits the problem runs, then the next from the best point so
far, until one of them reaches tol.

==============  =================================================================================
dual_pivoting   a small, strictly convex quadratic program: its dual is one call of the kernel
dual_model      a ridge plus kinks of Cx, for wide or large data: the fast path solves its dual
dual_gradient   f has a diagonal Hessian, and products are far cheaper than a factorisation
alternating     f has a diagonal Hessian, no term has a matrix, and some Jacobian is only an action
smoothed_path   many stored rows of terms that are piecewise quadratic by entry, or small cones
undamped_path   the same without cones, if there are few enough unknowns for QR
multipliers     any problem
==============  =================================================================================
"""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TypeVar, cast

from fbtn_core.backends import Array
from fbtn_core.backends.models import is_smooth
from fbtn_core.certify.candidate import Candidate
from fbtn_core.certify.check import Check
from fbtn_core.certify.flat_directions import search
from fbtn_core.certify.iterate import Review
from fbtn_core.certify.rays import DescendingRay, Infeasible, unbounded, watch_divergence
from fbtn_core.linalg.system import LinearSolver
from fbtn_core.methods.options import Options
from fbtn_core.prepare.costs import with_costs_clipped
from fbtn_core.prepare.lagrangian import LagrangianPoint
from fbtn_core.prepare.metric import Metric
from fbtn_core.prepare.problem import Problem
from fbtn_core.result import Status, Stop
from fbtn_core.routes import classic
from fbtn_core.routes.alternating import alternating
from fbtn_core.routes.cheap_steps import ProductsOnly
from fbtn_core.routes.dual_gradient import dual_gradient
from fbtn_core.routes.dual_model import dual_model
from fbtn_core.routes.dual_pivoting import dual_pivoting
from fbtn_core.routes.estimate import Estimate
from fbtn_core.routes.landing import Landing
from fbtn_core.routes.model_steps import ModelSteps
from fbtn_core.routes.multipliers import multipliers
from fbtn_core.routes.proximal_newton import proximal_newton
from fbtn_core.routes.smoothed_path import smoothed_path, undamped_path
from fbtn_core.smooth.base import Point

RouteWithTerms = Callable[[Estimate, LinearSolver, float], Iterator[Estimate]]
C = TypeVar("C", bound=Candidate)

_LOST = 10  # iterations that do not halve the error
_SIDE_ITERATIONS = 30  # that a problem gets which only serves the real one
# Each yields nothing if the problem does not suit it.
_WITH_TERMS = (
    dual_pivoting,
    dual_model,
    dual_gradient,
    alternating,
    smoothed_path,
    undamped_path,
    multipliers,
)
_NAMES: dict[RouteWithTerms, str] = {
    dual_pivoting: "dual_active_set",
    dual_model: "dual_newton",
    dual_gradient: "dual_fista",
    alternating: "admm",
    smoothed_path: "interior_point",
    undamped_path: "interior_point_qr",
    multipliers: "augmented_lagrangian",
}


class Router:
    """Serves one problem after another, and keeps what it learns while f stays the same.

    Attributes
    ----------
    solvers : list of str
        Those that have given a point since it was last cleared, in order.
    ray : list of arrays
        The multipliers that have proved the last problem infeasible.
    """

    def __init__(self, method: str, solver: LinearSolver, options: Options, tol: float) -> None:
        methods: dict[str, Callable[[Landing], Iterator[Landing]]] = {
            "fbtn": partial(classic.truncated_newton, options=options, solver=solver),
            "fista": partial(classic.fista, options=options),
            "fbs": partial(classic.forward_backward, options=options),
        }
        self._method, self._classic = method, methods.get(method)
        self._solver, self._tol = solver, tol
        self._products_only, self._model_steps = ProductsOnly(tol), ModelSteps(solver)
        self._measured: tuple[object, Metric] | None = None  # a quadratic f, and its last metric
        self.solvers: list[str] = []
        self.ray: Sequence[Array] = ()

    def take_up(
        self, problem: Problem, point: Point, penalty: float, duals: Sequence[Array]
    ) -> None:
        """Start next from a point where g has the value `penalty`, with these multipliers."""
        self._start, self._wary = (problem, point, penalty, duals), False

    def begin(self) -> Candidate:
        start = self._first()
        if origin := start.problem.origin:  # it was rounded in the user's unknowns
            check = start.check
            spans = origin.spans(start.x)
            start.check = Check(check.problem, check.point, check.penalty, check.duals, spans=spans)
        return start

    def _first(self) -> Candidate:
        problem, point, penalty, duals = self._start
        if problem.terms:
            return Estimate.first(problem, point, penalty, duals)
        if not problem.f.quadratic:
            return Landing(problem, point, penalty)
        earlier = self._measured[1] if self._measured and self._measured[0] is problem.f else None
        diagonal = earlier.diagonal if earlier else point.curvature_scales()
        self._measured = problem.f, Metric(diagonal, problem.g, earlier)
        return Landing(problem, point, penalty, self._measured[1])

    def iterates(self, start: Candidate) -> Iterator[Candidate]:
        if isinstance(start, Estimate):
            return self._noting_ray(self._with_terms(start))
        assert isinstance(start, Landing)
        iterates = (
            self._named(self._method, self._classic(start)) if self._classic else self._auto(start)
        )
        iterates = itertools.chain(self._origin_if_optimal(start), iterates)
        return iterates if start.problem.has_gap else watch_divergence(start, iterates)

    def _origin_if_optimal(self, start: Landing) -> Iterator[Landing]:
        """If f is least at zero, x has no scale but its own. So no x near zero is near enough."""
        problem, origin = start.problem, start.problem.reference
        if origin is None or origin is start.point or problem.backend.largest(origin.gradient):
            return
        landing = start.following(origin, problem.g.value(origin.x))
        if landing.penalty < math.inf and landing.error <= self._tol:
            yield landing

    def _named(self, name: str, iterates: Iterator[C]) -> Iterator[C]:
        for iterate in iterates:
            if self.solvers[-1:] != [name]:
                self.solvers.append(name)
            yield iterate

    def _auto(self, best: Landing) -> Iterator[Landing]:
        hessian = best.point.hessian
        by_products = not hessian.stored and hessian.diagonal() is None
        if by_products and self._solver.automatic and not is_smooth(best.problem.g.pieces()):
            for candidate in self._named("fista", self._products_only.iterates(best)):
                yield candidate
                best = candidate if candidate.better_than(best) else best
        newton = proximal_newton(best, self._model_steps, self._tol)
        yield from self._named("proximal_newton", newton)

    def _noting_ray(self, estimates: Iterator[Estimate]) -> Iterator[Estimate]:
        try:
            yield from estimates
        except Infeasible as proof:
            self.ray = proof.ray
            raise

    def _with_terms(self, start: Estimate) -> Iterator[Estimate]:
        try:
            if start.from_search:  # only the multipliers can go on from such a point
                yield from self._in_turn(start, (multipliers,))
                return
            yield from self._with_clipped_costs(start)
            estimates = self._in_turn(start.or_cold(), _WITH_TERMS)
            yield from estimates if start.problem.finite else self._watching_feasibility(estimates)
        except DescendingRay:
            if self._finds_feasible_point(start.problem):
                raise unbounded() from None
            cause = "the objective falls along a ray, but no x was found that meets the constraints"
            raise Stop(Status.STALLED, f"{cause}. The problem is unbounded or infeasible") from None

    def _with_clipped_costs(self, start: Estimate) -> Iterator[Estimate]:
        """Points of an easier problem, as long as they may solve this one too."""
        problem, easier = start.problem, with_costs_clipped(start.problem)
        if easier is None:
            return
        first = Estimate.at(easier, start.x, start.duals).or_cold()
        with contextlib.suppress(DescendingRay):
            for each in itertools.islice(self._in_turn(first, _WITH_TERMS), _SIDE_ITERATIONS):
                yield Estimate.at(problem, each.x, each.duals)
                if each.error <= self._tol / 100:
                    return

    def _in_turn(self, best: Estimate, routes: Sequence[RouteWithTerms]) -> Iterator[Estimate]:
        for route in routes:
            start = best
            for estimate in self._named(_NAMES[route], route(start, self._solver, self._tol)):
                yield (estimate := estimate.cleaned(self._tol))
                best = min(best, estimate, key=lambda each: (each.error > self._tol, each.merit))
            if best is not start and best.error <= self._tol:
                return

    def _watching_feasibility(self, estimates: Iterator[Estimate]) -> Iterator[Estimate]:
        """If the solvers lose their way before any point is feasible, ask whether one exists."""
        lowest, idle = math.inf, 0
        for estimate in estimates:
            yield estimate
            lowest, idle = (
                (estimate.merit, 0) if estimate.merit < lowest / 2 else (lowest, idle + 1)
            )
            if idle >= _LOST or estimate.check.rounding > self._tol:
                if not self._is_feasible(estimate):
                    self._finds_feasible_point(estimate.problem)
                break
        yield from estimates

    def _is_feasible(self, estimate: Estimate) -> bool:
        check = estimate.check
        return max(check.primal, check.rounding) <= self._tol

    def _finds_feasible_point(self, whole: Problem) -> bool:
        """Solve for the constraints alone. That raises if they contradict each other."""
        problem = whole.constraints_only()
        if not problem.terms:
            return True
        start = Estimate.cold_start(problem)
        estimates = itertools.chain([start], self._in_turn(start, _WITH_TERMS))
        try:
            return any(map(self._is_feasible, itertools.islice(estimates, 2 * _SIDE_ITERATIONS)))
        except Infeasible as proof:
            ray = iter(proof.ray)
            raise Infeasible([t.zeros if t.h.finite else next(ray) for t in whole.terms]) from None

    def review(self, here: Candidate) -> Review:
        """The search of flat directions, as the driver wants it."""
        metric = here.metric if isinstance(here, Landing) else here.problem.metric
        point, penalty, conclusive = search(here.check, metric, self._tol, self._wary)
        if point is None:
            return Review(None, conclusive)
        self._wary = True
        self.solvers.append("flat_directions")
        if isinstance(here, Landing):
            return Review(here.following(point, penalty))
        lower = cast(LagrangianPoint, point)
        estimate = Estimate.of_splits(here.problem, lower.inner, penalty, lower.splits, False)
        estimate.from_search = True
        return Review(estimate)
