"""Proximal Newton: how far each model is solved, and the line search towards its minimiser."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

from fbtn_core.backends import Array
from fbtn_core.prepare.flat import FlatProblem
from fbtn_core.prox.base import prox_of
from fbtn_core.solvers.base import Algorithm
from fbtn_core.solvers.model import Goal
from fbtn_core.solvers.model_steps import ModelSteps
from fbtn_core.solvers.primal import Primal
from fbtn_core.support.lazy import lazy

_LOOSE = 0.1  # a model that will be replaced is solved to this share of its residual
_STAGE = 1e-3  # a final one to this share, so that progress is reported and checked
_MARGIN, _STAGE_MARGIN = 0.05, 0.25  # the last model aims at this share of tol; if digits are dear
_FAR = 10.0  # a step of this many times the length of x leaves few entries
_BETTER, _STRETCH = 0.58, 1.7  # a parabola falls by half its slope; if f falls more, go further
_ARMIJO, _SHORTEST_STEP = 1e-4, 2.0**-40


class ProximalNewton(Algorithm):
    """Proximal Newton (Lee, Sun and Saunders, 2014), on working sets.

    Each iteration takes one gradient of f, and minimises f's quadratic model plus g.
    """

    rank = 90
    max_iter, patience = 500, 8

    @lazy
    def _steps(self) -> ModelSteps:
        return ModelSteps(self.linear_solver)

    def suits(self, problem: FlatProblem) -> bool:
        return True

    def iterate(self, start: Primal) -> Iterator[Primal]:
        return proximal_newton(start, self._steps, self.tol)


def proximal_newton(current: Primal, steps: ModelSteps, tol: float) -> Iterator[Primal]:
    problem = current.problem
    steps.begin(problem.g, current.point, current.local)
    if (corner := _far_corner(current, steps)) is not None:
        following = _descend(corner, steps, tol)
        if following is not None and following.is_below(current.objective):
            yield (current := following)
    while (following := _descend(current, steps, tol)) is not None:
        yield (current := following)


def _descend(current: Primal, steps: ModelSteps, tol: float) -> Primal | None:
    current.renew_metric()
    problem, local, goal = current.problem, current.local, partial(_goal, current, tol)
    exact = problem.f.quadratic and (problem.f.has_conjugate or problem.has_gap)
    x, penalty = steps.minimum(current.point, local, goal, exact)
    following = _line_search(current, x, penalty, stretch=steps.nearly_final)
    if following is not None:
        steps.taken(following.step or 1.0, problem.f.quadratic)
        current.release()
        return following
    # An inexact minimiser may not descend; a forward-backward step always does.
    steps.solver.retreat()
    return _line_search(current, local.metric.outward(local.prox.point), local.prox.value)


def _far_corner(start: Primal, steps: ModelSteps) -> Primal | None:
    """A sparse point to try instead of a start with no zero, such as the centre of a simplex."""
    problem, x, gradient = start.problem, start.x, start.point.gradient
    backend, g = problem.backend, problem.g
    if g.separable or g.finite or not steps.has_working_set:
        return None
    if backend.least(abs(x)) == 0 or not backend.largest(gradient) > 0:
        return None
    step = _FAR * backend.total(abs(x)) / backend.largest(gradient)
    corner = prox_of(g, x - step * gradient, step)
    candidate = Primal(problem, problem.f.at(corner.point), corner.value, start.metric)
    return candidate if math.isfinite(candidate.objective) else None


def _goal(current: Primal, tol: float, nearly_final: bool) -> Goal:
    """The residual to which the model is solved."""
    problem = current.problem
    largest, error = problem.backend.largest, current.error
    stage, final = _LOOSE, _LOOSE / 5
    if nearly_final and not problem.f.quadratic:
        stage = final = min(max(math.sqrt(error), _STAGE), _LOOSE)
    elif nearly_final:
        final = min(_MARGIN * tol / error, _LOOSE) if error > tol else _STAGE
        # Go all the way if a second stage would have little left to do.
        stage = final if final > _STAGE**2 else _STAGE
    if nearly_final and error > tol:
        stage = max(stage, min(_STAGE_MARGIN * tol / error, _LOOSE))
    residual = largest(current.local.violation)
    # A huge gradient at a bound says nothing about the rounding in the free entries.
    slope = largest(current.local.gradient)
    rounding = problem.eps * min(
        slope, max(residual, largest(current.local.z) / current.local.natural)
    )
    return Goal(max(stage * residual, rounding), max(final * residual, rounding))


def _line_search(current: Primal, x: Array, penalty: float, stretch: bool = False) -> Primal | None:
    """Backtrack from the model's minimiser x. None if no step lowers the objective.

    Where a loss flattens out its model is too cautious, so the step may also `stretch` beyond x.
    """
    problem = current.problem
    f, g, dot = problem.f, problem.g, problem.backend.dot
    point = full = current.point._moved_to(x)
    tau = 1.0
    if f.quadratic:
        return current.following(point, penalty, tau)
    move = x - current.x
    slope = dot(current.point.gradient, move)
    predicted = min(slope + penalty - current.penalty, 0.0)
    noise = math.sqrt(problem.eps) * (abs(current.point.value) + abs(current.penalty))
    rounding = 16 * math.sqrt(problem.eps) * noise
    while not point.value + penalty < current.objective + _ARMIJO * tau * predicted - rounding:
        # Where values are lost in rounding, ask the gradients whether the model held.
        if abs(point.value + penalty - current.objective) <= (noise if tau == 1 else rounding):
            bend = (dot(point.gradient, move) - slope) / 1.5
            if bend <= -predicted or bend <= dot(move, current.point.hessian.apply(move)):
                break
        tau /= 2
        if tau < _SHORTEST_STEP:
            return None
        point = current.point.blend(full, tau)
        penalty = g.value(point.x)
    fall = current.objective - point.value - penalty
    if stretch and tau == 1 and fall > max(-_BETTER * predicted, noise):
        beyond = g.value(current.x + _STRETCH * move)
        further = current.point.blend(full, _STRETCH) if beyond < math.inf else point
        if further.value + beyond < point.value + penalty:
            return current.following(further, beyond, _STRETCH)
    return current.following(point, penalty, tau)
