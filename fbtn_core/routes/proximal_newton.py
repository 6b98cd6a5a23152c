"""Proximal Newton on working sets, in preconditioned units."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial

from fbtn_core.backends import Array, backend_of
from fbtn_core.certify.candidate import Candidate
from fbtn_core.certify.residual import Residual
from fbtn_core.linalg.curvature import Curvature, Rescaled
from fbtn_core.linalg.memo import Memoised
from fbtn_core.linalg.system import LinearSolver
from fbtn_core.prepare.metric import Metric
from fbtn_core.prox.base import StructuredTerm
from fbtn_core.routes.model import Goal, ModelSolver
from fbtn_core.routes.working_set import WorkingSet
from fbtn_core.smooth.base import Point
from fbtn_core.smooth.expansion import Expansion

_LOOSE = 0.1  # a model that will be replaced is solved to this share of its residual
_STAGE = 1e-3  # a final one to this share, so that progress is reported and checked
_MARGIN = 0.05  # the last model aims at this share of tol
_WIDENING = 10.0  # of the trust in a model after a full step; twice over if f is quadratic
_ARMIJO, _SHORTEST_STEP = 1e-4, 2.0**-40


class ModelSteps:
    """Minimises quadratic models of a smooth term plus g, each on a working set.

    It keeps that set, and the trust in the models, from one smooth term or g to the next.
    """

    def __init__(self, solver: LinearSolver) -> None:
        self.solver = ModelSolver(solver)
        self._working: WorkingSet | None = None

    def begin(self, g: StructuredTerm, point: Point, local: Residual) -> None:
        self._g, self._working = g, WorkingSet(g, point, self._working)
        self._model: tuple[Curvature, StructuredTerm] | None = None
        self.solver.begin(local.prox)

    def minimum(
        self, point: Point, local: Residual, goal: Callable[[bool], Goal], exact: bool = False
    ) -> tuple[Array, float]:
        """The minimiser and g there. The `goal` may ask whether the set is nearly final."""
        backend, working = backend_of(point.x), self._working
        assert working is not None
        working.update(point.x, local.violation)
        index, z, slope = working.index, local.z, local.gradient
        if self._model is None or working.changed or not point.term.quadratic:
            self._model = _restricted(point.hessian, local.metric, index)
            self.solver.restart()
        if index is not None:
            z, slope = backend.take(z, index), backend.take(slope, index)
        model, g = Expansion(self._model[0], slope, z), self._model[1]
        z, prox = self.solver.minimise(model, g, goal(working.nearly_final), local.natural, exact)
        x = local.metric.outward(z if index is None else backend.put(local.z, index, z))
        return x, prox.value if prox is not None and index is None else self._g.value(x)

    def taken(self, step: float, quadratic: bool) -> None:
        """Note the share of the way to the last minimiser that was of use."""
        if step < 1:
            self.solver.narrow(step)
        else:
            self.solver.widen(_WIDENING**2 if quadratic else _WIDENING)


def proximal_newton(current: Candidate, steps: ModelSteps, tol: float) -> Iterator[Candidate]:
    """Each iteration takes one gradient of f, and minimises f's quadratic model plus g."""
    judge = current.judge
    steps.begin(judge.g, current.point, current.local)
    exact = judge.f.quadratic and (judge.f.has_conjugate or judge.has_gap)
    while True:
        current.renew_metric()
        local, goal = current.local, partial(_goal, current, tol)
        following = _line_search(current, *steps.minimum(current.point, local, goal, exact))
        if following is not None:
            steps.taken(following.step or 1.0, judge.f.quadratic)
        else:
            # An inexact minimiser may not descend; a forward-backward step always does.
            steps.solver.retreat()
            x = local.metric.outward(local.prox.point)
            if (following := _line_search(current, x, local.prox.value)) is None:
                return
        current = following
        yield current


def _restricted(
    hessian: Curvature, metric: Metric, index: Array | None
) -> tuple[Curvature, StructuredTerm]:
    """The Hessian and g on the working set, in the metric's units."""
    if index is None:
        whole = hessian if metric.scale is None else Rescaled(hessian, metric.scale)
        return Memoised(whole), metric.g
    scale = None if metric.scale is None else hessian.backend.take(metric.scale, index)
    return Memoised(hessian.restrict(index, scale)), metric.g.restrict(index)


def _goal(current: Candidate, tol: float, nearly_final: bool) -> Goal:
    """The residual to which the model is solved."""
    judge = current.judge
    largest, error = judge.backend.largest, current.error
    stage, final = _LOOSE, _LOOSE / 5
    if nearly_final and not judge.f.quadratic:
        stage = final = min(max(math.sqrt(error), _STAGE), _LOOSE)
    elif nearly_final:
        final = min(_MARGIN * tol / error, _LOOSE) if error > tol else _STAGE
        # Go all the way if a second stage would have little left to do.
        stage = final if final > _STAGE**2 else _STAGE
    residual = largest(current.local.violation)
    # A huge gradient at a bound says nothing about the rounding in the free entries.
    slope = largest(current.local.gradient)
    rounding = judge.eps * min(
        slope, max(residual, largest(current.local.z) / current.local.natural)
    )
    return Goal(max(stage * residual, rounding), max(final * residual, rounding))


def _line_search(current: Candidate, x: Array, penalty: float) -> Candidate | None:
    """Backtrack from the model's minimiser x. None if no step lowers the objective."""
    judge = current.judge
    f, g, dot = judge.f, judge.g, judge.backend.dot
    point = full = f.at(x)
    tau = 1.0
    if f.quadratic:
        return judge.iterate(point, penalty, tau)
    move = x - current.x
    slope = dot(current.point.gradient, move)
    predicted = min(slope + penalty - current.penalty, 0.0)
    noise = math.sqrt(judge.eps) * (abs(current.point.value) + abs(current.penalty))
    rounding = 16 * math.sqrt(judge.eps) * noise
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
    return judge.iterate(point, penalty, tau)
