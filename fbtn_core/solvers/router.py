"""What the driver needs of the solvers: a start, their points in turn, and the last search."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import cast

from fbtn_core.backends import Array
from fbtn_core.prepare.flat import FlatProblem
from fbtn_core.prepare.lagrangian import LagrangianPoint
from fbtn_core.prepare.metric import Metric
from fbtn_core.smooth.base import Point
from fbtn_core.solvers.first_order_point import FirstOrderPoint
from fbtn_core.solvers.primal import Primal
from fbtn_core.solvers.primal_dual import PrimalDual
from fbtn_core.solvers.roster import Roster
from fbtn_core.solvers.undamped_newton import UndampedNewton
from fbtn_core.solvers.with_terms import WithTerms
from fbtn_core.stopping.candidate import Candidate
from fbtn_core.stopping.flat_directions import needed_search
from fbtn_core.stopping.rays import watch_divergence


class Router(Roster):
    _measured: tuple[object, object, Metric] | None = None  # f, its Hessian, its metric
    _descent: bool | None = None  # if a search has found one, whether that was conclusive

    def start(
        self,
        problem: FlatProblem,
        x: Array,
        point: Point | None,
        duals: Sequence[Array],
        slopes: Array | None = None,
    ) -> Candidate:
        """In the domain of g, near x. `point` is f at x, and `slopes` its loss's multiplier."""
        feasible, penalty = problem.feasible(x)
        if x is problem.zeros and problem.at_zero is problem.reference:
            point = problem.reference
        point = point if point and feasible is x else problem.f.at(feasible)
        if self.by_gap(problem):
            slopes = slopes if problem.saddle.fits(slopes) else None
            start: Candidate = FirstOrderPoint(problem, point, penalty, duals, slopes)
        else:
            start = self._first(problem, point, penalty, duals)
        self._descent, start.is_start = None, True
        if problem.origin:  # it was rounded in the user's unknowns
            start.check.spans = problem.origin.spans(feasible)
        return start

    def _first(
        self, problem: FlatProblem, point: Point, penalty: float, duals: Sequence[Array]
    ) -> Candidate:
        if problem.terms:
            return PrimalDual(problem, point, penalty, duals)
        if not problem.f.quadratic:
            return Primal(problem, point, penalty)
        f, hessian, earlier = self._measured or (None, None, None)
        earlier = earlier if f is problem.f or hessian is point.hessian else None
        diagonal = earlier.diagonal if earlier else point.curvature_scales()
        self._measured = problem.f, point.hessian, Metric(diagonal, problem.g, earlier)
        return Primal(problem, point, penalty, self._measured[2])

    def iterates(self, start: Candidate) -> Iterator[Candidate]:
        if isinstance(start, FirstOrderPoint):
            iterates: Iterator[Candidate] = self._first_order(start)
        elif isinstance(start, PrimalDual):
            iterates = WithTerms(self).iterates(start)
        else:
            steps = self._without_terms(cast(Primal, start))
            iterates = steps if start.problem.has_gap else watch_divergence(start, steps)
        return itertools.chain(self._zero_if_optimal(start), iterates)

    def _zero_if_optimal(self, start: Candidate) -> Iterator[Candidate]:
        """If f is least at zero, x has no scale but its own. So no x near zero is near enough."""
        problem, origin = start.problem, start.problem.reference
        if origin and origin is not start.point and not problem.backend.largest(origin.gradient):
            duals = [term.zeros for term in problem.terms]
            zero = self._first(problem, origin, problem.g.value(origin.x), duals)
            if zero.penalty < math.inf and zero.error <= self.tol:
                yield zero

    def _first_order(self, best: FirstOrderPoint) -> Iterator[Candidate]:
        """It has no need of the scaling, which the solvers after it begin with."""
        for found in self.run(next(self.chosen(best.problem)), best):
            yield found
            best = found if found.better_than(best) else best
        if not self.named_for(best.problem):
            yield from self.iterates(
                self._first(best.problem, best.point, best.penalty, best.duals)
            )

    def _without_terms(self, best: Primal) -> Iterator[Primal]:
        for name in self.chosen(best.problem):
            for candidate in self.run(name, best):
                yield candidate
                best = candidate if candidate.better_than(best) else best

    def search(self, here: Candidate) -> tuple[Candidate | None, bool]:
        """That of the flat directions, as the driver wants it."""
        metric = here.metric if isinstance(here, Primal) else here.problem.metric
        if (search := needed_search(here.check, metric, self.tol)) is None:
            return None, True
        point, penalty, conclusive = UndampedNewton(search, here.check, self._descent).run()
        if point is None:
            return None, conclusive
        self._descent = conclusive
        self.solvers.append("flat_directions")
        if isinstance(here, Primal):
            return here.following(point, penalty), True
        lower = cast(LagrangianPoint, point)
        found = PrimalDual.of_splits(here.problem, lower.inner, penalty, lower.splits, False)
        found.from_search = True
        return found, True
