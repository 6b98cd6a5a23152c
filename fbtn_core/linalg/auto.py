"""Chooses among the installed linear solvers by the costs that they declare."""

import math
from typing import Any

from fbtn_core import cost
from fbtn_core.backends import Array
from fbtn_core.linalg.quasidefinite import SuperLUFactor
from fbtn_core.linalg.system import LinearSolver, LinearSystem, Solution
from fbtn_core.registry import installed
from fbtn_core.support.lazy import lazy

_FIRST_GUESS = 15.0  # CG steps expected before any have been seen
_FORGETTING = 0.95  # lets CG try again once a run of direct solves has passed
# Below this work, asking further solvers for their costs would cost more than it can save.
_NEGLIGIBLE = 60 * cost.CALL


class AutoSolver(LinearSolver):
    """Iterates while that is cheaper than the best factorisation, and factorises otherwise.

    How many steps CG needs is unknown in advance, so it is learnt from the systems before.
    """

    automatic = True
    _cg_steps = _FIRST_GUESS

    @lazy
    def _solvers(self) -> list[LinearSolver]:
        # Only those that declare a cost are built, so one that is never asked for can do no harm.
        factories = [entry.factory for entry in installed().entries["linear solver"].values()]
        return [
            each()
            for each in factories
            if getattr(each, "cost", LinearSolver.cost) is not LinearSolver.cost
        ]

    @lazy
    def _direct(self) -> list[LinearSolver]:
        return [solver for solver in self._solvers if solver.direct]

    @lazy
    def _iterative(self) -> list[LinearSolver]:
        return [solver for solver in self._solvers if not solver.direct]

    @lazy
    def quasidefinite(self) -> Any:
        return next(filter(None, (solver.quasidefinite for solver in self._direct)), SuperLUFactor)

    def _cheapest(
        self, solvers: list[LinearSolver], system: LinearSystem
    ) -> tuple[LinearSolver | None, float]:
        best, lowest = None, math.inf
        for solver in solvers:
            work = solver.cost(system, self._cg_steps)
            if work < lowest and solver.refusal(system) is None:
                best, lowest = solver, work
                if lowest < _NEGLIGIBLE:
                    break
        return best, lowest

    def solve(
        self,
        system: LinearSystem,
        rhs: Array,
        tolerance: float,
        start: Array | None = None,
        max_steps: int | None = None,
    ) -> Solution:
        direct, direct_work = self._cheapest(self._direct, system)
        if direct is not None and direct_work < _NEGLIGIBLE:
            return direct.solve(system, rhs, tolerance)
        iterative, iterative_work = self._cheapest(self._iterative, system)
        assert iterative is not None, "CG takes every system"
        if direct is not None and direct_work <= iterative_work:
            self._cg_steps = max(_FIRST_GUESS, _FORGETTING * self._cg_steps)
            return direct.solve(system, rhs, tolerance)
        budget = math.ceil(min(direct_work / system.step_work, max_steps or system.step_limit))
        solution = iterative.solve(system, rhs, tolerance, start, budget)
        # Express the work done in plain CG steps, whichever solver did it.
        speedup = self._cg_steps * system.step_work / iterative_work
        self._cg_steps = max(solution.steps * speedup, 1.0)
        if solution.converged or solution.indefinite or direct is None:
            return solution
        self._cg_steps = 3 * max(self._cg_steps, direct_work / system.step_work)
        return direct.solve(system, rhs, tolerance)
