"""The interior-point method: round every kink by μ, follow μ to zero, and polish the end."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from fbtn_core.errors import FactorizationError
from fbtn_core.prepare.flat import FlatProblem
from fbtn_core.solvers.base import PrimalDualAlgorithm
from fbtn_core.solvers.interior_point import damping
from fbtn_core.solvers.interior_point.central_path import CentralPath, NoProgress
from fbtn_core.solvers.interior_point.program import Program
from fbtn_core.solvers.interior_point.semismooth import polished
from fbtn_core.solvers.interior_point.suitability import beats_working_sets, can_link
from fbtn_core.solvers.interior_point.system import NewtonSystem, NormalEquations, cheaper_system
from fbtn_core.solvers.interior_point.turning import TooFull
from fbtn_core.solvers.primal_dual import PrimalDual
from fbtn_core.solvers.undamped_newton import flattest
from fbtn_core.stopping.flat_directions import THOROUGH_ORDER
from fbtn_core.stopping.iterate import MISLEADING
from fbtn_core.stopping.rays import check_rays
from fbtn_core.support.keeper import keep

_MOST_STEPS = 300
_GAIN, _PATIENCE = 0.97, 20  # a residual or the gap must fall below that share within so many steps
_BEYOND = 1e-5  # of tol: further gains are rounding
_REPORT = 12  # steps between two iterates, while the path is far from its end
_DIVERGING = 1e4  # or fewer, if x or the multipliers have grown this much and may be on a ray
_SETTLED = 1e-7  # the error at which it shows which links hold, if tol is looser
_CRAWLING = 0.1  # a pace, or an error of a warm start at its first report, that asks for a restart
_ROOM = 300.0  # times the size of the point: how far inside the cones it then starts
_BRISK = 0.8  # a pace at which each step gains about a digit
_MET = 1e-12  # a row that is off by no more is met exactly
_NEAR = 1e-3  # a start with a smaller residual may need the semismooth steps alone


class InteriorPoint(PrimalDualAlgorithm):
    """Mehrotra's predictor-corrector method (1992), with Nesterov and Todd's scaling in cones."""

    rank, _first_damping = 50, damping.FIRST

    def _lacks(self, problem: FlatProblem) -> str | None:
        if not can_link(problem):
            return "it needs stored matrices on the host, and terms of pieces, curves or cones"
        direct = self.linear_solver.quasidefinite is not None
        return None if direct else 'it needs the linear solver "auto" or "sparse_direct"'

    def suits(self, problem: FlatProblem) -> bool:
        return beats_working_sets(problem)

    def set_up(self, problem: FlatProblem) -> None:
        try:
            self._program = program = Program(problem)
        except TooFull:
            self._system = None
            return
        # The form of the system, and the order of its sparse factor, serve as long as the matrices.
        diagonal = problem.diagonal is not None
        key = type(self), diagonal, problem.has_g, *(term.matrix for term in problem.terms)
        self._system = keep(key, lambda: self._system_for(program, problem))
        if self._system:
            self._system.rescale(program.scale)

    def _system_for(self, program: Program, problem: FlatProblem) -> NewtonSystem | None:
        assert self.linear_solver.quasidefinite is not None
        choice = self.linear_solver.quasidefinite, not self.linear_solver.automatic
        return cheaper_system(problem.sample.hessian, program.turned_rows, program.scale, *choice)

    def iterate(self, start: PrimalDual) -> Iterator[PrimalDual]:
        is_coarse = start.problem.eps > damping.SAFE
        return self._in_coarse_precision(start) if is_coarse else self._path(start)

    def _in_coarse_precision(self, start: PrimalDual) -> Iterator[PrimalDual]:
        """The test forgives each row its rounding, which nearly dependent rows magnify.

        So a first path meets them exactly. But rows that repeat each other may differ by that
        rounding, and drive the multipliers far out. So a second path is damped by as much. It
        relaxes the rows, and may not undercut a first path that has met them.
        """
        best, floor = None, -math.inf
        for each in self._path(start, slack=_MET):
            yield each
            best = best if best and best.merit <= each.merit else each
        if best and best.check.primal <= self.tol:
            size = best.check.reach + best.check.least_objective
            floor = best.objective - MISLEADING * self.tol * size
        damped = self._path(start, least_damping=start.problem.eps)
        yield from (each for each in damped if each.objective >= floor)

    def _path(
        self, start: PrimalDual, least_damping: float = 0.0, slack: float = math.inf
    ) -> Iterator[PrimalDual]:
        if self._system is not None:
            self._program.system, self._program.least_damping = self._system, least_damping
            with contextlib.suppress(FactorizationError, NoProgress):  # the next solver takes over
                yield from _follow(self._program, start, self.tol, self._first_damping, slack)


class InteriorPointQR(InteriorPoint):
    """The same by QR, for nearly dependent columns. Damping would keep x from following them."""

    rank, _first_damping = 60, flattest(2.0**-52, rooted=True)

    def _lacks(self, problem: FlatProblem) -> str | None:
        by_entry = all(term.pieces for term in problem.parts)
        fits = by_entry and problem.zeros.shape[0] <= THOROUGH_ORDER and can_link(problem)
        return None if fits else f"it needs piecewise terms, and at most {THOROUGH_ORDER} unknowns"

    def suits(self, problem: FlatProblem) -> bool:
        return self.linear_solver.automatic and super().suits(problem)

    def iterate(self, start: PrimalDual) -> Iterator[PrimalDual]:
        return self._path(start)  # no damped path follows, in any precision

    def _system_for(self, program: Program, problem: FlatProblem) -> NewtonSystem | None:
        system = NormalEquations(program.rows, program.scale)
        return system if system.sharpen() else None


def _is_ending(path: CentralPath) -> bool:
    """Whether an iterate now would cost more than the few steps that are left."""
    return path.error < _NEAR and path.pace > _BRISK


def _ending(program: Program, path: CentralPath, cheap: bool, tol: float) -> PrimalDual:
    if program.is_piecewise:
        return program.estimate(polished(program, path.here, path.holding())[0], cheap)
    if (end := path.semismooth_end()).error <= tol:
        return end
    return min(end, program.estimate(path.here, cheap=False), key=lambda each: each.error)


def _follow(
    program: Program, start: PrimalDual, tol: float, of_x: float, slack: float
) -> Iterator[PrimalDual]:
    """Semismooth steps alone may do, if they leave no row off by more than `slack`."""
    is_linear_system = program.quadratic and not program.links.has_slopes
    if program.is_piecewise and (is_linear_system or start.pooled < _NEAR):
        attempt, violation = polished(program, program.inward(start))
        if violation <= slack:
            yield program.estimate(attempt, cheap=False)
    elif start.pooled < _NEAR and not (start.cold or program.tangents):
        yield CentralPath(program, program.inward(start), of_x, warm=True).semismooth_end()
    warm = start.is_start and not start.cold and program.is_piecewise
    path, previous = CentralPath(program, program.inward(start, warm), of_x, warm=warm), start
    goal, lowest, idle = (
        min(tol, _SETTLED) if program.is_piecewise else 10 * _SETTLED,
        path.errors,
        0,
    )
    size, may_restart = path.size, not program.is_piecewise
    for step in range(1, _MOST_STEPS):
        path.step()
        gained = (path.errors < _GAIN * lowest) & (path.errors > tol * _BEYOND)
        lowest, idle = np.minimum(lowest, path.errors), 0 if gained.any() else idle + 1
        exhausted = idle > _PATIENCE or (idle > _PATIENCE // 4 and not lowest.max() > tol)
        if path.error == math.inf:
            return
        if path.error <= goal or exhausted:
            # Beyond tol, more steps are only worth their while to meet constraints more closely.
            yield _ending(program, path, not start.problem.finite, tol)
            goal = path.error / 30
        elif (step % _REPORT == 0 and not _is_ending(path)) or path.size > _DIVERGING * size:
            yield (estimate := program.estimate(path.here, cheap=True))
            if path.error > _NEAR:
                check_rays(previous, estimate, program.by_term(path.dy))
            if path.is_warm and path.error > _CRAWLING:  # its start was too near the boundary
                path = CentralPath(program, program.inward(start, with_duals=False), of_x)
                lowest = path.errors
            previous, size = estimate, path.size
        if may_restart and path.pace < _CRAWLING and path.error > _NEAR:
            # From a start that is far smaller than the solution, steps in cones stay short.
            path, may_restart = CentralPath(program, path.here, of_x, _ROOM * path.size), False
            lowest, size = path.errors, path.size
        elif exhausted:
            return
