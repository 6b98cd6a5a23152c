"""Minimises a quadratic model of f plus g, by the best route that their capabilities allow.

- g is piecewise quadratic by entry, perhaps with a norm of each block: the backend's kernels.
- g has no kink at all: one Newton system.
- The Hessian is a multiple of the identity: one prox.
- g has a thin factor: FISTA, Newton on the dual, then FBTN if rounding requires.
- g has only a Jacobian action: FISTA, then reduced FBTN; the dual only if those make no headway.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

from fbtn_core import cost
from fbtn_core.backends import Array, Pieces, backend_of
from fbtn_core.backends.models import Task, is_smooth
from fbtn_core.linalg.curvature import Curvature
from fbtn_core.linalg.gram import exact_diagonal
from fbtn_core.linalg.newton import SMALL_JACOBIAN, solve_damped
from fbtn_core.linalg.system import LinearSolver, LinearSystem
from fbtn_core.methods.directions import ReducedNewton
from fbtn_core.methods.envelope import ForwardBackward, StepSize
from fbtn_core.methods.fbtn import fbtn
from fbtn_core.methods.first_order import accelerated_steps
from fbtn_core.methods.options import Options
from fbtn_core.prepare.gradient_step import GradientStep
from fbtn_core.prox.base import Prox, StructuredTerm, prox_of
from fbtn_core.smooth.base import Point
from fbtn_core.smooth.expansion import Expansion, QuadraticPoint
from fbtn_core.solvers.by_kernels import KernelRoute, ModelHessian, newton_work
from fbtn_core.solvers.fista import AdaptiveFista
from fbtn_core.solvers.proximal_point import proximal_point

_RESTART = 5.0  # s shrinks this much when the model changes
# The limit on s, in natural steps. Its inverse is the damping: it acts as a trust region, and
# keeps x finite where the model is unbounded.
_FIRST_LIMIT, _LAST_LIMIT = 1e4, 1e14
_RETREAT = 100.0  # the limit falls this much after a useless step, down to as much below 1
# FISTA's cheap steps bring the residual down this far before Newton-CG takes over, and again
# this much further each time that proves too early.
_WARM_SHARE, _WARMER = 2e-3, 0.2
_FISTA_CALLS = 20  # around each of its products
_MOST_WARM_STEPS = 200
_MOST_FBTN_STEPS, _MOST_SHORT_STEPS = 12, 2  # beyond either, the support has not settled


class Goal(NamedTuple):
    """Bounds on the largest entry of the model's residual."""

    stage: float  # for routes that pay by the digit, and should report back on the way
    final: float  # for a route that ends exactly in any case


class Model(NamedTuple):
    """slope'd + d'Hd/2, with d = x - origin."""

    hessian: ModelHessian
    slope: Array
    origin: Array


class ModelSolver:
    """Carries the choice of route, the proximal step s and its limit from one model to the next."""

    def __init__(self, solver: LinearSolver) -> None:
        self._solver, self.kernels = solver, KernelRoute()
        self._step, self._limit = 1.0, _FIRST_LIMIT
        self._held_back, self._steps_needed = False, 0.0

    def begin(self, first: GradientStep) -> None:
        """Prepare for another g, given any residual with it."""
        self.kernels.pivoting = True
        # With no factor, the dual's systems go to CG, and their condition grows with s.
        self._primal = (
            first.z.shape[0] > SMALL_JACOBIAN
            and not (self._solver.direct or first.metric.g.pieces())
            and first.prox.eigenform is None
        )
        self._warm_goal, self._limit = 0.0, max(self._limit, 1.0)

    def restart(self) -> None:
        """Prepare for a model with another Hessian."""
        self._step = max(self._step / _RESTART, 1.0)

    def widen(self, factor: float) -> None:
        """Trust the model further, after a full step."""
        if self._held_back:
            self._limit = min(self._limit * factor, _LAST_LIMIT)

    def narrow(self, share: float) -> None:
        """Trust it less, after only this share of the step was of use."""
        self._limit = max((self._limit if self._held_back else self._step) * share, 1 / _LAST_LIMIT)

    def retreat(self) -> None:
        """Damp the model heavily, after its step was of no use.

        A Hessian from differences of gradients can be indefinite, which only damping mends.
        """
        self._limit = max(min(self._limit, _FIRST_LIMIT) / _RETREAT, 1 / _RETREAT)

    def minimise(
        self, model: Model, g: StructuredTerm, goal: Goal, natural: float, exact: bool
    ) -> tuple[Array, Prox | None]:
        """A point that meets the goal, or the best on the way; and the prox it came from, if any.

        `natural` is the inverse of the Hessian's diagonal. An `exact` model is f itself and is
        bounded below, so it needs no damping.
        """
        hessian, slope, origin = model
        self._held_back, task = True, None
        # A solver that was asked for is used.
        if hessian.plain.backend.minimise_pieces and self._solver.automatic:
            damping = 1 / (natural * (_LAST_LIMIT if exact else self._limit))
            if task := _task(model, g, goal.stage, damping):
                (slope, origin, *_), done = self.kernels.minimise(hessian, task, goal.final)
                if done:
                    return origin, None
        rest, pieces = Expansion(hessian.memoised, slope, origin), g.pieces()
        if pieces and is_smooth(pieces):
            return self._newton_step(rest, pieces, goal.stage, 1 / (natural * self._limit)), None
        if (
            self._solver.automatic
            and hessian.serves_again
            and (curvature := _even_curvature(hessian.plain))
        ):
            found = prox_of(g, origin - slope / curvature, 1 / curvature)
            return found.point, found
        if self._solver.automatic and hessian.plain.stored and not (self._primal or pieces or task):
            rest, prox = self._cheap_steps(rest, g, goal.stage, natural)
            if prox is not None:
                return prox.point, prox
        route = self._primal_route if self._primal else self._dual_route
        prox = route(rest, g, goal.stage, natural)
        return (rest.origin, None) if prox is None else (prox.point, prox)

    def _cheap_steps(
        self, model: Expansion, g: StructuredTerm, goal: float, natural: float
    ) -> tuple[Expansion, Prox | None]:
        """The model from where FISTA has become too slow; and its prox if it reached the goal."""
        hessian = model.curvature
        budget = newton_work(hessian) / (hessian.work + _FISTA_CALLS * cost.CALL)
        if budget < self._steps_needed or hessian.size <= SMALL_JACOBIAN:
            return model, None
        fista = AdaptiveFista(QuadraticPoint(model, model.origin, model.slope), g, 1 / natural)
        for step in fista:
            residual = hessian.backend.largest(step.residual)
            if residual <= goal:
                return model, step.prox
            if (
                4 * fista.steps > budget
                and fista.steps + fista.progress.steps_to(residual / goal) > 2 * budget
            ):
                break
        self._steps_needed = 2 * budget
        return Expansion(hessian, step.landing.gradient, step.landing.x), None

    def _newton_step(self, model: Expansion, pieces: Pieces, goal: float, damping: float) -> Array:
        gradient = model.slope + pieces.left + pieces.ridge * model.origin
        tolerance = goal / (backend_of(gradient).largest(gradient) or 1.0)
        system = LinearSystem(model.curvature, pieces.ridge + damping)
        return model.origin + solve_damped(self._solver, system, -gradient, min(tolerance, 0.1)).x

    def _dual_route(
        self, model: Expansion, g: StructuredTerm, goal: float, natural: float
    ) -> Prox | None:
        step, longest = natural * min(self._step, self._limit), natural * self._limit
        outcome = proximal_point(model, g, self._solver, goal, step, longest, 1 / natural)
        self._step, self._held_back = outcome.step / natural, outcome.capped
        if outcome.rough is None:
            return outcome.prox
        # FBTN's short prox step does not amplify rounding as a large s does.
        start, newton = model.at(outcome.rough), ReducedNewton(self._solver, 1 / outcome.step, 0.0)
        return _fbtn_to_goal(start, StepSize(g, start, Options()), newton, goal)[0].prox

    def _primal_route(
        self, model: Expansion, g: StructuredTerm, goal: float, natural: float
    ) -> Prox:
        start: Point = model.at(model.origin)
        size = StepSize(g, start, Options())
        for step in itertools.islice(accelerated_steps(start, size), _MOST_WARM_STEPS):
            residual = math.sqrt(step.squared_residual)
            self._warm_goal = self._warm_goal or _WARM_SHARE * residual
            if step.backend.largest(step.residual) <= goal:
                return step.prox
            if residual <= self._warm_goal:
                break
        else:
            self._primal = False
            return step.prox
        newton = ReducedNewton(
            self._solver, 1 / (natural * _FIRST_LIMIT), 1 / (natural * self._limit)
        )
        step, settled = _fbtn_to_goal(step.landing, size, newton, goal)
        if not settled:
            self._warm_goal = _WARMER * math.sqrt(step.squared_residual)
        return step.prox


def _even_curvature(hessian: Curvature) -> float:
    """The number that the Hessian multiplies by, if that is all it does; else 0."""
    if (diagonal := exact_diagonal(hessian)) is None:
        return 0.0
    least = hessian.backend.least(diagonal)
    return least if least == hessian.backend.largest(diagonal) else 0.0


def _task(model: Model, g: StructuredTerm, goal: float, damping: float) -> Task | None:
    """The model as a kernel takes it, if g has a form that kernels know."""
    if pieces := g.pieces():
        return Task(model.slope, model.origin, pieces, goal, damping)
    form, blocks = g.pieces_and_norms(), g.blocks()
    if form is None or blocks is None:
        return None
    return Task(model.slope, model.origin, form[0], goal, damping, blocks.labels, form[1])


def _fbtn_to_goal(
    start: Point, size: StepSize, newton: ReducedNewton, goal: float
) -> tuple[ForwardBackward, bool]:
    """The last of a few FBTN steps, and whether it reached the goal."""
    short_steps = 0
    for step, tau in itertools.islice(fbtn(start, size, newton), _MOST_FBTN_STEPS):
        short_steps += tau < 1
        if step.backend.largest(step.residual) <= goal:
            return step, True
        if short_steps > _MOST_SHORT_STEPS:
            break
    return step, False
