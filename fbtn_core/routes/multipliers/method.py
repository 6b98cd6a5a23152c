"""The outer loop: solve a subproblem, take its multipliers, and tighten the penalties.

g joins the other terms with C = I. The choice of penalties follows QPALM (Hermans, Themelis and
Patrinos, 2022): each row has its own, which grows while that row's residual is slow to fall.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from fbtn_core.backends import Array, Pieces, backend_of
from fbtn_core.certify.candidate import point_at_origin
from fbtn_core.certify.iterate import Review
from fbtn_core.certify.valleys import Valley
from fbtn_core.linalg.memo import Memoised
from fbtn_core.linalg.system import LinearSolver
from fbtn_core.prepare.coupled import Coupled
from fbtn_core.prepare.metric import Metric
from fbtn_core.prepare.problem import Problem
from fbtn_core.prox.norms import Zero
from fbtn_core.routes.multipliers.certificate import Estimate, Judge
from fbtn_core.routes.multipliers.rays import check_rays
from fbtn_core.routes.multipliers.scaling import Scaling
from fbtn_core.routes.multipliers.subproblem import Lagrangian, State, Subproblem
from fbtn_core.routes.multipliers.terms import Term
from fbtn_core.smooth.base import Point

# The penalties σ start at Scaling.penalty, and the damping ρ of x at this share of it.
_FIRST_DAMPING = 1e-2
# σ stays below eps^-0.6 and ρ above eps^0.65 of that, or Newton systems would be all rounding.
_PENALTY_POWER, _DAMPING_POWER = -0.6, 0.65
_SLOW = 0.1  # a residual that keeps more than this share of itself asks for a larger σ
_INNER_SHARE = 0.1  # a subproblem is solved to this share of the outer residual
_TIGHTEST_CG, _LOOSEST_CG = 1e-2, 0.1
_FEW_STEPS, _MOST_STEPS = 4, 100  # Newton steps in one subproblem
# σ grows and ρ falls by the factor beside the first bound that the Newton steps stay within.
_GROWTH = ((_FEW_STEPS, 20.0), (15, 8.0), (_MOST_STEPS - 1, 4.0), (_MOST_STEPS, 1.0))


class Multipliers:
    """The state of the method.

    Parameters
    ----------
    terms : sequence of Term
        With g last, if `has_g`.
    duals : sequence of arrays or None
        Starting multipliers of the terms other than g.
    """

    def __init__(
        self,
        problem: Problem,
        start: Point,
        duals: Sequence[Array] | None,
        solver: LinearSolver,
        tol: float,
    ) -> None:
        self._has_g = problem.g.pieces() != Pieces() if isinstance(problem.g, Zero) else True
        own = [Coupled(problem.g, None, (), 0 * start.x)] * self._has_g
        self._terms = [Term(term) for term in (*problem.terms, *own)]
        self._start, self._duals, self._solver, self._tol = start, duals, solver, tol
        self._wary = False

    def begin(self) -> Estimate:
        start, terms, duals, has_g, tol = (
            self._start,
            self._terms,
            self._duals,
            self._has_g,
            self._tol,
        )
        self._backend = backend_of(start.x)
        self._eps = self._backend.eps(start.x)
        self._scaling = Scaling(start, point_at_origin(start), terms)
        self._judge = Judge(self._scaling)
        self._curvature = (
            Memoised(start.hessian) if start.term.quadratic and math.isfinite(start.value) else None
        )
        self._levels = [term.zeros + 1 for term in terms]
        self._damping, self._inner_tol, self._finest = _FIRST_DAMPING, 1.0, tol / 10
        self._multipliers = [term.zeros for term in terms] if duals is None else list(duals)
        if duals is not None and has_g:  # the multiplier of g is whatever balances the others
            self._multipliers.append(
                -sum((t.pull(y) for t, y in zip(terms, duals, strict=False)), start.gradient)
            )
        return Estimate(self._subproblem(start).state(start), self._judge, has_g)

    def _subproblem(self, centre: Point) -> Subproblem:
        scaling = self._scaling
        for term, level in zip(self._terms, self._levels, strict=True):
            term.set_penalty(scaling.penalty * level * term.unit**2)
        damping = scaling.penalty * self._damping / scaling.unit**2
        return Subproblem(centre, self._terms, self._multipliers, damping, scaling.diagonal)

    def iterates(self, start: Estimate) -> Iterator[Estimate]:
        previous, self._state = start, start.state
        while True:
            before = self._state
            # Starting from fresh products keeps the rounding of updated ones from building up.
            centre = before.point.term.at(before.point.x)
            subproblem = self._subproblem(centre)
            self._state, steps, solved = self._minimise(subproblem, subproblem.state(centre))
            estimate = Estimate(self._state, self._judge, self._has_g, cheap=steps <= _FEW_STEPS)
            self._finest = min(self._tol / 10, estimate.error / 100)
            yield estimate
            self._multipliers = [split.multiplier for split in self._state.splits]
            slow = estimate.error > max(previous.error / 4, self._tol)
            if slow and check_rays(before, self._state, self._scaling):
                # Unbounded or infeasible: a larger σ shows which, while ρ holds x back.
                self._levels = [_GROWTH[0][1] * level for level in self._levels]
            else:
                self._adapt(before, steps, solved)
            previous = estimate

    def review(self, estimate: Estimate) -> Review:
        """Search the valleys of the augmented Lagrangian at these multipliers."""
        scaling, centre = self._scaling, estimate.state.point
        self._multipliers = [split.multiplier for split in estimate.state.splits]
        self._levels = [term.zeros + 1 for term in self._terms]
        subproblem = self._subproblem(centre)
        point = Lagrangian(subproblem, centre.term).at(centre.x)
        scale = abs(centre.value) + abs(estimate.objective)
        matters = self._tol * (scale + self._tol * scaling.origin_value)
        valley = Valley(point, 0.0, Metric(point, Zero()), matters, scale, self._wary)
        found = valley.floor()
        self._wary |= found is not None
        lower = found and Estimate(found[0].state, self._judge, self._has_g)
        return Review(lower, valley.conclusive)

    def _primal(self, state: State) -> float:
        return self._judge.primal(state, state.point.x, [split.image for split in state.splits])

    def _minimise(self, subproblem: Subproblem, state: State) -> tuple[State, int, bool]:
        """Newton steps until the gradient is small beside the outer residuals, or is rounding."""
        lowest, gained_at = math.inf, 0
        for steps in range(_MOST_STEPS):
            drag = subproblem.drag(state.point.x)
            error = self._judge.dual(state, state.dual_residual + drag)
            outer = max(self._primal(state), self._judge.dual(state, drag))
            goal = max(min(_INNER_SHARE * outer, self._inner_tol), self._finest)
            if error <= goal and steps:
                self._inner_tol = goal / 2
                return state, steps, True
            if error < lowest / 2:
                lowest, gained_at = error, steps
            idling = steps > gained_at + _FEW_STEPS and lowest < math.sqrt(self._eps)
            if idling or (steps and error <= self._noise(state)):
                return state, steps, False
            tolerance = min(max(0.3 * goal / (error or goal), _TIGHTEST_CG), _LOOSEST_CG)
            following = subproblem.newton_step(
                state, self._curvature or state.point.hessian, self._solver, tolerance
            )
            if following is None:
                return state, steps, error <= goal
            state = following
        return state, _MOST_STEPS, False

    def _noise(self, state: State) -> float:
        """The dual residual that rounding explains: mostly that of Cx, times σ."""
        rounding = 0 * state.point.x
        for term, split in zip(self._terms, state.splits, strict=True):
            active = self._backend.as_real(split.multiplier != 0, split.z)
            rounding = rounding + abs(term.pull(active * term.penalty * abs(split.z)))
        return self._judge.dual(state, 2 * self._eps * rounding) + 4 * self._eps

    def _adapt(self, before: State, steps: int, solved: bool) -> None:
        state = self._state
        growth = next(factor for bound, factor in _GROWTH if steps <= bound)
        primal, dual = self._primal(state), self._judge.dual(state, state.dual_residual)
        if not solved and dual > max(primal, self._finest / 3):
            # σ makes the subproblem too hard, or amplifies rounding, for a residual that is ahead.
            self._levels = [level / 4 for level in self._levels]
        elif primal > max(self._finest, dual):
            # More σ is of no use once the rounding that it amplifies outweighs the residual.
            room = max(self._tol / 3, primal / 10) / self._noise(state)
            self._raise_penalties(
                before.row_residuals, state.row_residuals, min(growth, max(room, 1.0))
            )
        self._damping = max(self._damping / growth, self._eps**_DAMPING_POWER)

    def _raise_penalties(self, old: list[Array], new: list[Array], growth: float) -> None:
        """For all rows of a term that has slow ones, and most for those with large residuals."""
        xp, largest = self._backend.xp, self._backend.largest
        worst = max(map(largest, new))
        for k, term in enumerate(self._terms):
            if term.h.rescalable:
                slow = term.pooled(xp.where(new[k] > _SLOW * old[k], new[k], 0.0))
            else:
                slow = term.zeros + (
                    largest(new[k]) if largest(new[k]) > _SLOW * largest(old[k]) else 0.0
                )
            factor = xp.maximum(
                growth * xp.sqrt(slow / worst), math.sqrt(growth) if largest(slow) else 1.0
            )
            self._levels[k] = xp.minimum(self._levels[k] * factor, self._eps**_PENALTY_POWER)
