"""Minimises a quadratic model of f plus g, by the best route that their capabilities allow."""

from __future__ import annotations

import itertools

from fbtn_core import cost
from fbtn_core.backends import Array, backend_of
from fbtn_core.linalg.auto import AutoSolver
from fbtn_core.linalg.system import LinearSolver
from fbtn_core.methods.directions import ReducedNewton
from fbtn_core.methods.dual_newton import proximal_point
from fbtn_core.methods.envelope import StepSize
from fbtn_core.methods.fbtn import fbtn
from fbtn_core.methods.options import Options
from fbtn_core.prox.base import Prox, StructuredTerm
from fbtn_core.smooth.quadratic import Expansion

_RESTART = 5.0  # s shrinks this much when the model changes
# The limit on s, in natural steps. Its inverse is the damping: it acts as a trust region, and
# keeps x finite where the model is unbounded.
_FIRST_LIMIT, _LAST_LIMIT = 1e4, 1e14
_FINISH_STEPS = 8
# The array route takes at least this many products, which is what a dense Hessian may cost.
_PRODUCTS_SAVED = 1000


class ModelSolver:
    """Carries the proximal step s and its limit from one model to the next."""

    def __init__(self, solver: LinearSolver) -> None:
        self._solver = solver
        self._step, self._limit = 1.0, _FIRST_LIMIT
        self._held_back = False
        self._pivoting = isinstance(solver, AutoSolver)  # a solver that was asked for is used

    def restart(self) -> None:
        """Prepare for a model with another Hessian."""
        self._step = max(self._step / _RESTART, 1.0)

    def widen(self, factor: float) -> None:
        """Trust the model further, after a full step."""
        if self._held_back:
            self._limit = min(self._limit * factor, _LAST_LIMIT)

    def narrow(self, share: float) -> None:
        """Trust it less, after only this share of the step was of use."""
        self._limit = max(self._step * share, 1.0)

    def minimise(self, model: Expansion, g: StructuredTerm, goal: float, natural: float, exact: bool) -> tuple[Array, Prox | None]:
        """A point where no entry of the model's residual exceeds `goal`, or the best on the way.

        `natural` is the inverse of the Hessian's diagonal. An `exact` model is f itself and is
        bounded below, so it needs no damping. If the point came from a prox, that comes with it.
        """
        kernel = backend_of(model.slope).minimise_pieces
        pieces = g.pieces() if kernel and self._pivoting and self._affords_dense(model) else None
        if kernel and pieces:
            damping = 1 / (natural * (_LAST_LIMIT if exact else self._limit))
            x, reached = kernel(model.curvature.dense(), model.slope, model.origin, pieces, goal, damping)
            self._step, self._held_back = self._limit, True
            if not reached:
                self._pivoting, self._step = False, 1.0
            return x, None
        step, longest = natural * min(self._step, self._limit), natural * self._limit
        outcome = proximal_point(model, g, self._solver, goal, step, longest, 1 / natural)
        self._step, self._held_back = outcome.step / natural, outcome.capped
        if not outcome.rough:
            return outcome.x, outcome.prox
        prox = self._finish(model, g, outcome.x, goal, outcome.step)
        return prox.point, prox

    def _affords_dense(self, model: Expansion) -> bool:
        hessian = model.curvature
        work = hessian.dense_work(hessian.size) + cost.cholesky(hessian.size // 2)
        return hessian.size <= cost.LARGEST_DENSE and work <= _PRODUCTS_SAVED * (hessian.work + 4 * cost.CALL)

    def _finish(self, model: Expansion, g: StructuredTerm, x: Array, goal: float, s: float) -> Prox:
        """Reduced FBTN steps, whose short prox step does not amplify rounding."""
        start = model.at(x)
        steps = fbtn(start, StepSize(g, start, Options()), ReducedNewton(self._solver, 1 / s))
        for step, _ in itertools.islice(steps, _FINISH_STEPS):
            if step.backend.largest(step.residual) <= goal:
                break
        return step.prox
