"""Two ways to find the Newton direction of Algorithm 1."""

from __future__ import annotations

import math

from fbtn_core import cost
from fbtn_core.backends import Array
from fbtn_core.linalg.cg import ConjugateGradient
from fbtn_core.linalg.curvature import Action
from fbtn_core.linalg.newton import solve_damped, solve_reduced
from fbtn_core.linalg.system import LinearSolver, LinearSystem
from fbtn_core.methods.envelope import ForwardBackward
from fbtn_core.methods.options import Options

_REDUCED_TOLERANCE = 0.03  # tighter CG solves cost more than the Newton steps that they save
_DAMPING_FALL, _DAMPING_RISE = 8.0, 4.0  # after a unit step; after two or more halvings


class TruncatedNewton:
    """The paper's direction: (H + δI) d ≈ -∇φ_γ by CG, warm-started at the last direction.

    A solver that factorises gets the reduced form of the same system, whose entries are at hand.
    """

    def __init__(self, options: Options, solver: LinearSolver) -> None:
        self._options = options
        self._solver = ConjugateGradient() if solver.automatic else solver
        self._first_norm = 0.0
        self._last: Array | None = None
        self._refusals = 0

    def __call__(self, here: ForwardBackward, last_step: float) -> Array | None:
        options, gradient = self._options, here.gradient
        norm = here.backend.norm(gradient)
        self._first_norm = self._first_norm or norm
        # Relative to the first gradient and to 1/γ, so that the units of the data do not matter.
        progress = min(norm / self._first_norm, 1.0) if norm else 0.0
        delta = options.zeta * progress**options.nu / here.gamma
        eta = min(options.eta, progress**options.rho)
        if self._solver.direct:
            return _reduced_direction(self._solver, here, delta)
        hessian = Action(here.hessian, gradient, 2 * here.point.hessian.work + 4 * cost.CALL)
        start = self._last
        if (
            start is not None
            and here.backend.norm(hessian.apply(start) + delta * start + gradient) > norm
        ):
            start = None  # worse than no warm start, as it is once convergence turns superlinear
        solution = solve_damped(self._solver, LinearSystem(hessian, delta), -gradient, eta, start)
        if solution.indefinite and _too_long(here, self._refusals):
            self._last, self._refusals = None, self._refusals + 1
            return None
        self._last, self._refusals = solution.x, 0
        return solution.x


def _too_long(here: ForwardBackward, refusals: int) -> bool:
    """Whether negative curvature is the fault of γ, and not of rounding or a wrong Hessian."""
    return refusals == 0 or here.gamma * here.point.hessian.norm_estimate() > 1


class ReducedNewton:
    """d = -γR + u, with u from the reduced system, and damping that follows the line search."""

    def __init__(self, solver: LinearSolver, damping: float, least_damping: float) -> None:
        self._solver, self._damping, self._least = solver, damping, least_damping

    def __call__(self, here: ForwardBackward, last_step: float) -> Array | None:
        if last_step == 1:
            self._damping /= _DAMPING_FALL
        elif last_step <= 1 / 4:
            self._damping = min(self._damping * _DAMPING_RISE, 1 / here.gamma)
        return _reduced_direction(self._solver, here, max(self._damping, self._least))


def _reduced_direction(solver: LinearSolver, here: ForwardBackward, damping: float) -> Array:
    gamma, residual = here.gamma, here.residual
    damping = max(damping, here.backend.eps(residual) / gamma)
    solution = solve_reduced(
        solver, here.point.hessian, here.prox, gamma, damping, -here.gradient, _REDUCED_TOLERANCE
    )
    direction = solution.x - gamma * residual
    return direction if math.isfinite(here.backend.largest(direction)) else -gamma * residual
