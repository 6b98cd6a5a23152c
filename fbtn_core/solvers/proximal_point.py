"""Minimises a quadratic model plus g by proximal-point steps, each solved by Newton on its dual.

The subproblem min q(x) + g(x) + ‖x - c‖²/(2s) has a smooth dual. Written in a point w whose
gradient is the dual variable, the primal point is z = prox_sg(c - s∇q(w)), the dual gradient is
H(w - z), and the Newton direction solves (I + sPH) d = z - w. Unlike the step γ < 1/L of FBTN,
s is free to grow, so the support changes by many entries at once. This is the scheme of Li, Sun
and Toh (SSNAL), for any prox and any Hessian.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from fbtn_core.backends import Array, backend_of
from fbtn_core.linalg.line_search import line_minimum
from fbtn_core.linalg.newton import solve_reduced
from fbtn_core.linalg.system import LinearSolver
from fbtn_core.prox.base import Prox, StructuredTerm, prox_of
from fbtn_core.smooth.expansion import Expansion

_INEXACTNESS = 0.3  # a subproblem is solved once ‖z - w‖_H ≤ this * ‖z - c‖/√s
_LINE_ACCURACY = 0.3
_EXACT_SLOPE = 1e-9  # a unit step that leaves this share of the slope has crossed no kink
_MOST_NEWTON_STEPS = 40  # per subproblem
_MOST_SUBPROBLEMS = 25  # per model; the caller comes back if that was not enough
# s grows by the factor beside the first bound that the subproblem's Newton steps stay within.
_GROWTH = (
    (1, 20.0),
    (3, 8.0),
    (6, 4.0),
    (12, 2.0),
    (_MOST_NEWTON_STEPS - 1, 1.0),
    (_MOST_NEWTON_STEPS, 0.2),
)


@dataclass
class Outcome:
    """Where the proximal-point steps ended."""

    prox: Prox | None  # its point is the last centre; None if no subproblem was solved
    step: float  # the s to go on with
    rough: Array | None = None  # a better point, if only amplified rounding misses the goal
    capped: bool = False  # s reached its limit first


class _Dual:
    """The dual variable, as the point w and the model's gradient there."""

    def __init__(
        self, model: Expansion, g: StructuredTerm, solver: LinearSolver, unit: float
    ) -> None:
        self._hessian, self._g, self._solver, self._unit = model.curvature, g, solver, unit
        self._backend = backend_of(model.slope)
        self.w, self._gradient = model.origin, model.slope
        self.exact = False

    def solve(self, centre: Array, s: float) -> tuple[Prox, Array, int]:
        """The subproblem's prox, the model's gradient at z minus that at w, and the steps taken."""
        dot, steps = self._backend.dot, 0
        prox, self.exact = prox_of(self._g, centre - s * self._gradient, s), False
        while True:
            error, move = prox.point - self.w, prox.point - centre
            correction = self._hessian.apply(error)
            mismatch, allowed = dot(error, correction), _INEXACTNESS**2 * dot(move, move) / s
            if not mismatch > allowed or self.exact or steps == _MOST_NEWTON_STEPS:
                return prox, correction, steps
            steps += 1
            wanted = math.sqrt(max(0.01 * mismatch, 0.25 * allowed))
            prox = self._newton_step(prox, error, centre, s, wanted)

    def _newton_step(
        self, prox: Prox, error: Array, centre: Array, s: float, wanted: float
    ) -> Prox:
        dot, norm, hessian = self._backend.dot, self._backend.norm, self._hessian
        # Splitting off the part of d that the prox pins down leaves a right-hand side of the size
        # of a gradient, so nothing cancels however large s is.
        pinned = error - prox.jacobian(error)
        rhs = error / s - hessian.apply(pinned)
        # A residual of the linear solve comes back multiplied by s √L.
        tolerance = min(0.1, wanted / (s * math.sqrt(self._unit) * (norm(rhs) or 1.0)))
        direction = pinned + solve_reduced(self._solver, hessian, prox, s, 1 / s, rhs, tolerance).x
        change = hessian.apply(direction)
        initial = -dot(change, error)
        if not initial < 0:
            self.exact = True  # as far as rounding allows
            return prox
        argument, shift = centre - s * self._gradient, s * change
        bend = dot(change, direction)

        def slope_at(t: float) -> tuple[float, Prox]:
            trial = prox_of(self._g, argument - t * shift, s)
            return dot(change, self.w - trial.point) + t * bend, trial

        t, slope, prox = line_minimum(slope_at, initial, _LINE_ACCURACY)
        self.w, self._gradient = self.w + t * direction, self._gradient + t * change
        blur = 4 * self._backend.eps(change) * norm(change)
        if t == 1:
            self.exact = abs(slope) <= max(-_EXACT_SLOPE * initial, blur * s * norm(self._gradient))
        else:  # the rounding of the prox can pass for a kink
            self.exact = -initial <= blur * norm(argument)
        return prox


def proximal_point(
    model: Expansion,
    g: StructuredTerm,
    solver: LinearSolver,
    goal: float,
    step: float,
    longest: float,
    unit: float,
) -> Outcome:
    """Take proximal-point steps from the model's origin until no residual entry exceeds `goal`.

    s starts at `step` and grows up to `longest`. `unit` is the size of the Hessian's diagonal.
    """
    largest = backend_of(model.slope).largest
    dual, centre, last = _Dual(model, g, solver, unit), model.origin, None
    for _ in range(_MOST_SUBPROBLEMS):
        prox, correction, steps = dual.solve(centre, step)
        drift = (centre - prox.point) / step
        residual = largest(drift + correction)
        if not math.isfinite(residual):
            return Outcome(last, step / 100)
        if residual <= goal:
            return Outcome(prox, step)
        if dual.exact and largest(drift) <= max(goal, residual / 10):
            return Outcome(prox, step, rough=dual.w)
        if steps < _MOST_NEWTON_STEPS:
            if step >= longest:
                return Outcome(prox, step, capped=True)
            centre, last = prox.point, prox
        step = min(step * next(factor for bound, factor in _GROWTH if steps <= bound), longest)
    return Outcome(last, step)
