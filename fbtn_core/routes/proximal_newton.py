"""Proximal Newton on working sets, in preconditioned units."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from fbtn_core.backends import Array, backend_of
from fbtn_core.certify.candidate import Candidate
from fbtn_core.certify.residual import Residual
from fbtn_core.linalg.curvature import Curvature, Rescaled
from fbtn_core.linalg.system import LinearSolver
from fbtn_core.prepare.metric import Metric
from fbtn_core.prox.base import StructuredTerm, prox_of
from fbtn_core.routes.by_kernels import ModelHessian
from fbtn_core.routes.model import Goal, Model, ModelSolver
from fbtn_core.routes.working_set import WorkingSet
from fbtn_core.smooth.base import Point

_LOOSE = 0.1  # a model that will be replaced is solved to this share of its residual
_STAGE = 1e-3  # a final one to this share, so that progress is reported and checked
_MARGIN, _STAGE_MARGIN = 0.05, 0.25  # the last model aims at this share of tol; if digits are dear
_WIDENING = 10.0  # of the trust in a model after a full step; twice over if f is quadratic
_FAR = 10.0  # a step of this many times the length of x leaves few entries
_BETTER, _STRETCH = 0.58, 1.7  # a parabola falls by half its slope; if f falls more, go further
_ARMIJO, _SHORTEST_STEP = 1e-4, 2.0**-40


class ModelSteps:
    """Minimises quadratic models of a smooth term plus g, each on a working set.

    It keeps that set, and the trust in the models, from one smooth term or g to the next.
    """

    def __init__(self, solver: LinearSolver) -> None:
        self.solver = ModelSolver(solver)
        self.working: WorkingSet | None = None
        self._hessian: ModelHessian | None = None
        self._made_of: tuple[Any, Array | None, Array | None] = None, None, None

    def begin(self, g: StructuredTerm, point: Point, local: Residual) -> None:
        self._g, self.working = g, WorkingSet(g, point, self.working)
        self._part: tuple[Array | None, Metric | None, StructuredTerm] = None, None, g
        self.solver.begin(local)

    def minimum(
        self, point: Point, local: Residual, goal: Callable[[bool], Goal], exact: bool = False
    ) -> tuple[Array, float]:
        """The minimiser and g there. The `goal` may ask whether the set is nearly final."""
        backend, working, metric = backend_of(point.x), self.working, local.metric
        assert working is not None
        working.update(point.x, local.violation)
        index, z, slope = working.index, local.z, local.gradient
        if index is not None:
            z, slope = backend.take(z, index), backend.take(slope, index)
        model, g = (
            Model(self._hessian_on(working, point, metric), slope, z),
            self._g_on(index, metric),
        )
        z, prox = self.solver.minimise(model, g, goal(working.nearly_final), local.natural, exact)
        x = metric.outward(z if index is None else backend.put(local.z, index, z))
        return x, prox.value if prox is not None and index is None else self._g.value(x)

    def _hessian_on(self, working: WorkingSet, point: Point, metric: Metric) -> ModelHessian:
        """In the metric's units. That of a quadratic f serves for as long as the set does."""
        index, (source, earlier_index, scale) = working.index, self._made_of
        same = point.term.quadratic and point.term is source and metric.scale is scale
        if self._hessian is None or not same or index is not earlier_index:
            whole, scale = point.hessian, metric.scale
            part = _restricted(whole, index, scale)
            formed_anew = index is not None and not point.term.quadratic
            if formed_anew and whole.dense_work(whole.size) < 2 * part.dense_work(part.size):
                working.abandon()  # its few columns hold most of the data
            self._hessian, self._made_of = ModelHessian(part), (point.term, index, scale)
            self.solver.restart()
            self.solver.kernels.factor.follow(earlier_index, index, same)
        return self._hessian

    def _g_on(self, index: Array | None, metric: Metric) -> StructuredTerm:
        if index is None:
            return metric.g
        if index is not self._part[0] or metric is not self._part[1]:
            g = metric.g.restrict(index) if metric.g.separable else metric.g.on_entries(index)
            assert g is not None
            self._part = index, metric, g
        return self._part[2]

    def taken(self, step: float, quadratic: bool) -> None:
        """Note the share of the way to the last minimiser that was of use."""
        if step < 1:
            self.solver.narrow(step)
        else:
            self.solver.widen(_WIDENING**2 if quadratic else _WIDENING)


def _restricted(hessian: Curvature, index: Array | None, scale: Array | None) -> Curvature:
    if index is None:
        return hessian if scale is None else Rescaled(hessian, scale)
    return hessian.restrict(index, None if scale is None else hessian.backend.take(scale, index))


def proximal_newton(current: Candidate, steps: ModelSteps, tol: float) -> Iterator[Candidate]:
    """Each iteration takes one gradient of f, and minimises f's quadratic model plus g."""
    judge = current.judge
    steps.begin(judge.g, current.point, current.local)
    if (corner := _far_corner(current, steps)) is not None:
        following = _descend(corner, steps, tol)
        if following is not None and following.descends_from(current):
            yield (current := following)
    while (following := _descend(current, steps, tol)) is not None:
        yield (current := following)


def _descend(current: Candidate, steps: ModelSteps, tol: float) -> Candidate | None:
    current.renew_metric()
    judge, local, goal = current.judge, current.local, partial(_goal, current, tol)
    exact = judge.f.quadratic and (judge.f.has_conjugate or judge.has_gap)
    following = _line_search(current, *steps.minimum(current.point, local, goal, exact))
    if following is not None:
        steps.taken(following.step or 1.0, judge.f.quadratic)
        current.release()
        return following
    # An inexact minimiser may not descend; a forward-backward step always does.
    steps.solver.retreat()
    return _line_search(current, local.metric.outward(local.prox.point), local.prox.value)


def _far_corner(start: Candidate, steps: ModelSteps) -> Candidate | None:
    """A sparse point to try instead of a start with no zero, such as the centre of a simplex."""
    judge, x, gradient = start.judge, start.x, start.point.gradient
    backend, g = judge.backend, judge.g
    if g.separable or g.finite or not (steps.working and steps.working.in_use):
        return None
    if backend.least(abs(x)) == 0 or not backend.largest(gradient) > 0:
        return None
    step = _FAR * backend.total(abs(x)) / backend.largest(gradient)
    corner = prox_of(g, x - step * gradient, step)
    candidate = Candidate(judge, judge.f.at(corner.point), corner.value)
    return candidate if math.isfinite(candidate.objective) else None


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
    if nearly_final and error > tol:
        stage = max(stage, min(_STAGE_MARGIN * tol / error, _LOOSE))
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
    # Where a loss flattens out, its model is too cautious.
    fall = current.objective - point.value - penalty
    if (
        tau == 1
        and fall > max(-_BETTER * predicted, noise)
        and (beyond := g.value(current.x + _STRETCH * move)) < math.inf
    ):
        further = current.point.blend(full, _STRETCH)
        if further.value + beyond < point.value + penalty:
            return judge.iterate(further, beyond, _STRETCH)
    return judge.iterate(point, penalty, tau)
