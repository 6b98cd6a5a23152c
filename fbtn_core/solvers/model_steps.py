"""Cuts the quadratic model of f on a working set, in preconditioned units, and has it solved."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from fbtn_core.backends import Array, backend_of
from fbtn_core.linalg.curvature import Curvature, Rescaled
from fbtn_core.linalg.system import LinearSolver
from fbtn_core.prepare.gradient_step import GradientStep
from fbtn_core.prepare.metric import Metric
from fbtn_core.prox.base import StructuredTerm
from fbtn_core.smooth.base import Point
from fbtn_core.solvers.by_kernels import ModelHessian
from fbtn_core.solvers.model import Goal, Model, ModelSolver
from fbtn_core.solvers.working_set import WorkingSet

_WIDENING = 10.0  # of the trust in a model after a full step; twice over if f is quadratic


class ModelSteps:
    """Minimises quadratic models of a smooth term plus g, each on a working set.

    It keeps that set, and the trust in the models, from one smooth term or g to the next.
    """

    def __init__(self, solver: LinearSolver) -> None:
        self.solver = ModelSolver(solver)
        self._working: WorkingSet | None = None
        self._hessian: ModelHessian | None = None
        self._made_of: tuple[Any, Any, Array | None, Array | None] = None, None, None, None

    def begin(self, g: StructuredTerm, point: Point, local: GradientStep) -> None:
        self._g, self._working = g, WorkingSet(g, point, self._working)
        self._part: tuple[Array | None, Metric | None, StructuredTerm] = None, None, g
        self.solver.begin(local)

    @property
    def has_working_set(self) -> bool:
        return self._working is not None and self._working.in_use

    @property
    def nearly_final(self) -> bool:
        """Whether the last model had nearly all the entries that it needs."""
        return self._working is None or self._working.nearly_final

    def minimum(
        self, point: Point, local: GradientStep, goal: Callable[[bool], Goal], exact: bool = False
    ) -> tuple[Array, float]:
        """The minimiser and g there. The `goal` may ask whether the set is nearly final."""
        backend, working, metric = backend_of(point.x), self._working, local.metric
        assert working is not None
        working.update(point.x, local.violation, eager=not self.solver.kernels.pivoted)
        index, z, slope = working.index, local.z, local.gradient
        if index is not None:
            z, slope = backend.take(z, index), backend.take(slope, index)
        model = Model(self._hessian_on(working, point, metric), slope, z)
        g = self._g_on(index, metric)
        z, prox = self.solver.minimise(model, g, goal(working.nearly_final), local.natural, exact)
        x = metric.outward(z if index is None else backend.put(local.z, index, z))
        return x, prox.value if prox is not None and index is None else self._g.value(x)

    def _hessian_on(self, working: WorkingSet, point: Point, metric: Metric) -> ModelHessian:
        """In the metric's units. That of a quadratic f serves for as long as the set does."""
        index, (f, hessian, earlier_index, scale) = working.index, self._made_of
        same = point.term.quadratic and (point.term is f or point.hessian is hessian)
        same = same and metric.scale is scale
        if self._hessian is None or not same or index is not earlier_index:
            whole, scale = point.hessian, metric.scale
            part = _restricted(whole, index, scale)
            formed_anew = index is not None and not point.term.quadratic
            if formed_anew and whole.dense_work(whole.size) < 2 * part.dense_work(part.size):
                working.abandon()  # its few columns hold most of the data
            self._hessian = ModelHessian(part, serves_again=point.term.quadratic)
            self._made_of = point.term, whole if point.term.quadratic else None, index, scale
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
