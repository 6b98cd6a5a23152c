"""``method="auto"``: proximal Newton on working sets, in preconditioned units.

Each iteration minimises a quadratic model of f plus g on a working set: first by proximal-point
steps with Newton on the dual, then, if rounding stops those short, by reduced FBTN steps.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

from fbtn_core.backends import Array
from fbtn_core.linalg.curvature import Curvature, Rescaled
from fbtn_core.linalg.memo import Memoised
from fbtn_core.linalg.system import LinearSolver
from fbtn_core.methods.directions import ReducedNewton
from fbtn_core.methods.dual_newton import proximal_point
from fbtn_core.methods.envelope import StepSize
from fbtn_core.methods.fbtn import fbtn
from fbtn_core.methods.options import Options
from fbtn_core.methods.problem import Candidate, Problem
from fbtn_core.methods.working_set import WorkingSet
from fbtn_core.prox.base import StructuredTerm
from fbtn_core.smooth.quadratic import Expansion

import os
_E = lambda k, v: float(os.environ.get(k, v))
_LOOSE = _E("LOOSE", 0.1)  # a model that will be replaced is solved to this share of its residual
_STAGE = _E("STAGE", 1e-3)  # a final one to this share, so that progress is reported and checked
_MARGIN = 0.05  # the last model aims at this share of tol
_RESTART = _E("RESTART", 5.0)  # s shrinks this much when the model changes
# The limit on s, in natural steps. It acts as a trust region, and keeps x finite on a model
# that is unbounded; it widens after each full step that it has held back.
_FIRST_LIMIT, _WIDENING, _LAST_LIMIT = 1e4, 100.0, 1e14
_FINISH_STEPS = 8
_ARMIJO, _SHORTEST_STEP = 1e-4, 2.0**-40


class FastPath:
    """The state that one iteration hands to the next, and one solve of a path to the next."""

    def __init__(self, solver: LinearSolver, tol: float) -> None:
        self._solver, self._tol = solver, tol
        self._step, self._limit = 1.0, _FIRST_LIMIT  # s and its limit, in natural steps

    def iterates(self, problem: Problem, current: Candidate) -> Iterator[Candidate]:
        working = WorkingSet(problem.g, current.x)
        hessian: Curvature | None = None
        while True:
            current.renew_metric()
            working.update(current.x, current.violation)
            if hessian is None or working.changed or not problem.f.quadratic:
                hessian, g = _restricted(current, working.index)
                self._step = max(self._step / _RESTART, 1.0)
            x = self._solve_model(problem, current, hessian, g, working)
            following = self._line_search(problem, current, x)
            if following is None:
                return
            current = following
            yield current

    def _goal(self, problem: Problem, current: Candidate, nearly_final: bool) -> float:
        """The residual to which the model is solved."""
        largest, error = problem.backend.largest, current.error
        share = _LOOSE
        if nearly_final:
            share = _STAGE if problem.f.quadratic else min(max(math.sqrt(error), _STAGE), _LOOSE)
        if error > self._tol:
            enough = _MARGIN * self._tol / error
            # Finish in this stage if a second one would only have a little left to do.
            if nearly_final and (enough > share * _STAGE or enough > share) and problem.f.quadratic:
                share = min(enough, _LOOSE)
        return max(share * largest(current.violation), problem.eps * largest(current.scaled[1]))

    def _solve_model(
        self, problem: Problem, current: Candidate, hessian: Curvature, g: StructuredTerm, working: WorkingSet
    ) -> Array:
        """The minimiser of the model, as a whole x in the user's units."""
        backend, index = problem.backend, working.index
        z, gradient, natural = current.scaled
        origin, slope = (z, gradient) if index is None else (backend.take(z, index), backend.take(gradient, index))
        model, goal = Expansion(hessian, slope, origin), self._goal(problem, current, working.nearly_final)
        step = natural * min(self._step, self._limit)
        outcome = proximal_point(model, g, self._solver, goal, step, natural * self._limit, 1 / natural)
        self._step, self._held_back = outcome.step / natural, outcome.capped
        found = self._finish(model, g, outcome.x, goal, outcome.step) if outcome.rough else outcome.x
        return current.metric.outward(found if index is None else backend.put(z, index, found))

    def _finish(self, model: Expansion, g: StructuredTerm, x: Array, goal: float, s: float) -> Array:
        """Reduced FBTN steps, whose short prox step does not amplify rounding."""
        start = model.at(x)
        steps = fbtn(start, StepSize(g, start, Options()), ReducedNewton(self._solver, 1 / s))
        for step, _ in itertools.islice(steps, _FINISH_STEPS):
            if step.backend.largest(step.residual) <= goal:
                break
        return step.prox.point

    def _line_search(self, problem: Problem, current: Candidate, x: Array) -> Candidate | None:
        """Backtrack from the model's minimiser, and adapt the limit on s to how far that took."""
        f, g, dot = problem.f, problem.g, problem.backend.dot
        full, penalty = f.at(x), g.value(x)
        point, tau = full, 1.0
        if not f.quadratic:
            move = x - current.x
            slope = dot(current.point.gradient, move)
            predicted = min(slope + penalty - current.penalty, 0.0)
            noise = math.sqrt(problem.eps) * (abs(current.point.value) + abs(current.penalty))
            while not point.value + penalty <= current.objective + _ARMIJO * tau * predicted:
                # Where values are lost in rounding, ask the gradients whether the model held.
                if tau == 1 and abs(point.value + penalty - current.objective) <= noise:
                    expected = dot(move, current.point.hessian.apply(move))
                    if dot(point.gradient, move) - slope <= 1.5 * expected:
                        break
                tau /= 2
                if tau < _SHORTEST_STEP:
                    return None
                point = current.point.blend(full, tau)
                penalty = g.value(point.x)
        if tau < 1:
            self._limit = max(self._step * tau, 1.0)
        elif self._held_back:
            self._limit = min(self._limit * (_WIDENING if f.quadratic else 10.0), _LAST_LIMIT)
        return problem.iterate(point, penalty, tau)


def _restricted(current: Candidate, index: Array | None) -> tuple[Curvature, StructuredTerm]:
    """The Hessian and g on the working set, in the metric's units."""
    hessian, metric = current.point.hessian, current.metric
    if index is None:
        return Memoised(hessian if metric.scale is None else Rescaled(hessian, metric.scale)), metric.g
    scale = None if metric.scale is None else hessian.backend.take(metric.scale, index)
    return Memoised(hessian.restrict(index, scale)), metric.g.restrict(index)
