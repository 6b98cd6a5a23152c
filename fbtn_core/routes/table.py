"""Which route a problem takes.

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

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial

from fbtn_core.backends import Array
from fbtn_core.backends.models import is_smooth
from fbtn_core.certify.candidate import Candidate, Judge
from fbtn_core.certify.estimate import Estimate, TermsJudge
from fbtn_core.certify.iterate import Review
from fbtn_core.certify.rays import DescendingRay, unbounded, watch_divergence
from fbtn_core.linalg.system import LinearSolver
from fbtn_core.methods.options import Options
from fbtn_core.prepare.problem import Problem
from fbtn_core.result import Status, Stop
from fbtn_core.routes import classic
from fbtn_core.routes.alternating import alternating
from fbtn_core.routes.cheap_steps import ProductsOnly
from fbtn_core.routes.dual_gradient import dual_gradient
from fbtn_core.routes.dual_model import dual_model
from fbtn_core.routes.dual_pivoting import dual_pivoting
from fbtn_core.routes.model_steps import ModelSteps
from fbtn_core.routes.multipliers import multipliers
from fbtn_core.routes.proximal_newton import proximal_newton
from fbtn_core.routes.smoothed_path import smoothed_path, undamped_path
from fbtn_core.smooth.base import Point

RouteWithTerms = Callable[[Estimate, LinearSolver, float], Iterator[Estimate]]

_FEASIBILITY_ITERATIONS = 60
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


class Router:
    """Serves one problem after another, and keeps what it learns while f stays the same."""

    def __init__(self, method: str, solver: LinearSolver, options: Options, tol: float) -> None:
        methods: dict[str, Callable[[Candidate], Iterator[Candidate]]] = {
            "auto": self._auto,
            "fbtn": partial(classic.truncated_newton, options=options, solver=solver),
            "fista": partial(classic.fista, options=options),
            "fbs": partial(classic.forward_backward, options=options),
        }
        self._without_terms, self._solver, self._tol = methods[method], solver, tol
        self._judge: Judge | None = None
        self._products_only, self._model_steps = ProductsOnly(tol), ModelSteps(solver)

    def take_up(
        self, problem: Problem, point: Point, penalty: float, duals: Sequence[Array]
    ) -> None:
        """Start next from a point where g has the value `penalty`, with these multipliers."""
        self._start = problem, point, penalty, duals

    def begin(self) -> Candidate:
        problem, point, penalty, duals = self._start
        if problem.terms:
            self._first = TermsJudge(point, problem.g, problem.terms).estimate(
                point, penalty, duals
            )
            return self._first
        same_f = self._judge is not None and self._judge.f is point.term
        self._judge = Judge(point, problem.g, self._judge if same_f else None)
        return self._judge.iterate(point, penalty)

    def iterates(self, start: Candidate) -> Iterator[Candidate]:
        if isinstance(start, Estimate):
            return self._with_terms(start)
        iterates = self._without_terms(start)
        return iterates if start.judge.has_gap else watch_divergence(start, iterates)

    def _auto(self, best: Candidate) -> Iterator[Candidate]:
        hessian = best.point.hessian
        by_products = not hessian.stored and hessian.diagonal() is None
        if by_products and self._solver.automatic and not is_smooth(best.judge.g.pieces()):
            for candidate in self._products_only.iterates(best):
                yield candidate
                best = candidate if candidate.better_than(best) else best
        yield from proximal_newton(best, self._model_steps, self._tol)

    def _with_terms(self, start: Estimate) -> Iterator[Estimate]:
        # Only the multipliers can go on from a point that the search of flat directions found.
        try:
            yield from self._in_turn(start, _WITH_TERMS if start is self._first else (multipliers,))
        except DescendingRay:
            raise self._unbounded_if_feasible() from None

    def _in_turn(self, best: Estimate, routes: Sequence[RouteWithTerms]) -> Iterator[Estimate]:
        for route in routes:
            start = best
            for estimate in route(start, self._solver, self._tol):
                yield estimate
                best = min(best, estimate, key=lambda each: each.error)
            if best is not start and best.error <= self._tol:
                return

    def _unbounded_if_feasible(self) -> Stop:
        """Solve for the constraints alone. That raises if they contradict each other."""
        problem = self._start[0].constraints_only(self._first.x)
        if not problem.terms:
            return unbounded()
        point = problem.f.at(self._first.x)
        judge = TermsJudge(point, problem.g, problem.terms)
        start = judge.estimate(point, 0.0, problem.inward_duals([]))
        estimates = itertools.chain([start], self._in_turn(start, _WITH_TERMS))
        for each in itertools.islice(estimates, _FEASIBILITY_ITERATIONS):
            judge.observe(each.x, each.splits)
            if judge.primal(each.x, each.splits) <= self._tol:
                return unbounded()
        cause = "the objective falls along a ray, but no x was found that meets the constraints"
        return Stop(Status.STALLED, f"{cause}. The problem is unbounded or infeasible")

    def review(self, iterate: Candidate) -> Review:
        return iterate.judge.review(iterate, self._tol)
