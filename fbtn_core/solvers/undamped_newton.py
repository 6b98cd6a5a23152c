"""Follows a flat direction to its end, across the kinks and bounds on the way.

That takes Newton's method with no damping, accurate linear solves and exact line searches.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from fbtn_core import cost
from fbtn_core.backends import Array, backend_of
from fbtn_core.linalg.cg import ConjugateGradient
from fbtn_core.linalg.curvature import Curvature, Rescaled
from fbtn_core.linalg.line_search import line_minimum
from fbtn_core.linalg.newton import solve_reduced
from fbtn_core.linalg.undamped import TwoPass
from fbtn_core.prox.base import Prox
from fbtn_core.smooth.base import Point
from fbtn_core.solvers.model_envelope import LINE_ACCURACY, ModelEnvelope
from fbtn_core.stopping.check import Check
from fbtn_core.stopping.flat_directions import Search
from fbtn_core.stopping.iterate import MISLEADING
from fbtn_core.support.meter import counted_apart

# The flattest curvature, as a power of eps: at 2 the rounding of A would pass for a flat direction.
_FLATTEST_POWER = 1.4
_BRIEF = (1e-2, 50)  # CG's tolerance and steps on larger ones, until a descent has been found
_FEW_STEPS = 3  # Newton steps: all that there are if their systems are not solved accurately
_SPARE_STEPS = 40  # beyond those, for an f that is not quadratic
_MOST_RETREATS = 12  # from a step that does not lower the objective
_NEGLIGIBLE = 1e-4  # of the descent that matters
_STEPS_PER_ENTRY = 4  # otherwise: each may cross only one kink


def flattest(eps: float, rooted: bool) -> float:
    """The least curvature that is more than rounding, as a share of the largest.

    A `rooted` Hessian is known through matrices that it is the square of, as that of a loss is.
    """
    return eps**_FLATTEST_POWER if rooted else 10 * eps


class Found(NamedTuple):
    point: Point | None  # a clearly lower one
    penalty: float = 0.0  # the value of g there
    conclusive: bool = True  # no steps ran out before the search ended


class UndampedNewton:
    """If an `earlier` search has found a descent, conclusive or not, CG gets all its steps."""

    def __init__(self, search: Search, here: Check, earlier: bool | None) -> None:
        point, metric, matters, blinding, order, self._is_blurred = search
        self._start, self._penalty, self._metric = point, here.penalty, metric
        self._backend, self._order, self._wary = backend_of(point.x), order, earlier is not None
        self._eps, self._reach = self._backend.eps(point.x), min(abs(point.value), here.reach)
        self._rooted, self._costs = (
            point.term.has_conjugate,
            abs(metric.outward(here.point.gradient)),
        )
        share = flattest(self._eps, self._rooted)
        self._flattest, self._matters = share * metric.curvature, matters
        self._steps_left = _STEPS_PER_ENTRY * min(point.x.shape[0], order) + _SPARE_STEPS
        self._thorough = True
        # What an earlier search has left open, only one that sees all that matters can finish.
        rounding = self._threshold(metric.inward(point.x)) - matters
        is_blind = rounding > (matters if earlier is False else blinding)
        # Of our own terms the model still tells. A user's may be a loss that has flattened out.
        self.conclusive = not is_blind or (here.problem.f.trusted and earlier is not False)

    def run(self) -> Found:
        metric, dot = self._metric, self._backend.dot
        point, penalty, descent = self._start, self._penalty, 0.0
        with counted_apart(cg_steps="check_steps"):
            while self._flattest and (target := self._model_minimum(point)) is not None:
                move, rise = metric.outward(target.point) - point.x, target.value - penalty
                slope = dot(point.gradient, move) + rise
                z = metric.inward(point.x)
                if not (share := self._share_above_rounding(z, target.point, slope)):
                    is_uphill = slope > self._threshold(z) and self._thorough
                    self.conclusive &= not (is_uphill or self._may_hide(target.point, slope))
                    break
                end = metric.outward(target.point) if share == 1 else point.x + share * move
                point, t, gain = self._along(point, end, share * slope, share * rise)
                penalty = target.value if share * t == 1 else metric.g.value(metric.inward(point.x))
                descent += gain
                if not gain:
                    break
        found = descent > self._threshold(metric.inward(point.x)) and penalty < math.inf
        return Found(point if found else None, penalty, self.conclusive and not self._is_blurred)

    def _may_hide(self, target: Array, slope: float) -> bool:
        """Whether the model descends to where rounding could hide far more than matters."""
        descends = -slope > _NEGLIGIBLE * self._matters
        return descends and self._threshold(target) > MISLEADING * self._matters

    def _share_above_rounding(self, z: Array, target: Array, slope: float) -> float:
        """Of the way to the target, over which the descent is clear; 0 if there is none.

        The descent grows with the distance, but the rounding with its square.
        """
        share = 1.0
        while -share * slope > self._matters:
            if -share * slope > self._threshold(z + share * (target - z)):
                return share
            share /= 10
        return 0.0

    def _threshold(self, z: Array) -> float:
        """The least descent to z that matters, and that rounding does not explain."""
        energy = self._metric.curvature * self._backend.dot(z, z)
        if self._rooted:
            # The errors of the residuals have random signs, so little of their sum is left.
            energy = math.sqrt(energy * self._reach) / 10 + self._eps * energy
        return self._matters + 10 * self._eps * (energy + self._backend.dot(self._costs, abs(z)))

    def _along(
        self, point: Point, x: Array, slope: float, rise: float
    ) -> tuple[Point, float, float]:
        """The lowest point towards x, its share of the way, and the descent to it."""
        full, move = point.term.at(x), x - point.x

        def slope_at(t: float) -> tuple[float, Point]:
            trial = full if t == 1 else point.blend(full, t)
            inside = math.isfinite(trial.value)
            return self._backend.dot(trial.gradient, move) + rise if inside else math.nan, trial

        t, last_slope, lowest = line_minimum(slope_at, slope, LINE_ACCURACY)
        for _ in range(_MOST_RETREATS):
            gain = point.value - lowest.value - t * rise
            if abs(gain) <= 16 * self._eps * abs(point.value):  # a constant may have swallowed it
                gain = -t * (slope + last_slope) / 2
            if gain > 0:
                return lowest, t, gain
            t /= 10  # so far out, rounding has misled the slopes
            last_slope, lowest = slope_at(t)
        return point, 0.0, 0.0

    def _model_minimum(self, point: Point) -> Prox | None:
        """Of f's quadratic model plus g; None if the point is that, or no steps are left."""
        metric = self._metric
        if self._steps_left <= 0:
            self.conclusive = not self._thorough
            return None
        z, gradient = metric.inward(point.x), metric.outward(point.gradient)
        hessian = point.hessian if metric.scale is None else Rescaled(point.hessian, metric.scale)
        model = ModelEnvelope(hessian, gradient, z, metric.g, self._flattest)
        matters = self._threshold(z)
        # The envelope needs γ < 1/L only once a step crosses a kink, and L costs products.
        steps = self._newton(model, 1 / metric.curvature, matters, _FEW_STEPS)
        if steps is None and self._steps_left > 0:
            gamma = 0.5 / max(hessian.norm_estimate(), metric.curvature)
            steps = self._newton(model, gamma, matters, self._steps_left)
        if steps is None:
            self.conclusive, self._steps_left = not self._thorough, 0
        return None if steps == 0 else model.feasible_point()

    def _newton(self, model: ModelEnvelope, gamma: float, matters: float, most: int) -> int | None:
        """Minimise the model's envelope. Returns the steps taken; None if they did not suffice."""
        model.restart(gamma)
        harmless, idle = math.sqrt(2 * self._flattest * matters), 0
        for steps in range(most + 1):
            if idle == _FEW_STEPS or model.unexplained_residual(with_noise=steps == 0) <= harmless:
                return steps
            if steps == most or self._steps_left <= 0:
                break
            rhs = gamma * model.hessian.apply(model.residual) - model.residual
            step = self._solve(model.hessian, model.prox, gamma, rhs, harmless / 2)
            promised = model.advance(step - gamma * model.residual)
            # The rounding of a prox may keep the residual up, but not what a step promises.
            idle = idle + 1 if abs(promised) < _NEGLIGIBLE * matters else 0
            if not (promised > 0 or idle):
                break
        return None

    def _solve(
        self, hessian: Curvature, prox: Prox, gamma: float, rhs: Array, goal: float
    ) -> Array:
        """The reduced Newton system, by CG while that costs less than a factorisation."""
        order = hessian.size if prox.eigenform is None else prox.eigenform.thin.values.shape[0]
        system = (hessian, prox, gamma, self._flattest, rhs)
        tolerance = min(goal / (self._backend.norm(rhs) or 1.0), LINE_ACCURACY)
        step_work = hessian.work * order / hessian.size + 8 * cost.CALL
        factor_work = hessian.dense_work(order) + cost.cholesky(order)
        has_factor = prox.eigenform and factor_work < math.inf
        steps = int(factor_work / step_work) if has_factor else order
        self._steps_left -= 1
        if order > cost.LARGEST_DENSE or (order > self._order and steps > _BRIEF[1]):
            if self._thorough:
                self._thorough, self._steps_left = False, _FEW_STEPS - 1
            effort = (tolerance, None) if self._wary else (max(tolerance, _BRIEF[0]), _BRIEF[1])
            return solve_reduced(ConjugateGradient(), *system, *effort).x
        if steps > -math.log10(tolerance or self._eps) * 3:  # else CG has no chance to be cheaper
            solution = solve_reduced(ConjugateGradient(), *system, tolerance / 2, steps)
            if solution.converged:
                return solution.x
        return solve_reduced(TwoPass(), *system, tolerance).x
