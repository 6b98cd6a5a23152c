"""The smoothed path: round every kink by μ, follow μ to zero, and end with semismooth steps."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from fbtn_core.backends import NUMPY, LinearMap, all_zero
from fbtn_core.certify.flat_directions import THOROUGH_ORDER, flattest
from fbtn_core.certify.rays import check_rays
from fbtn_core.errors import FactorizationError
from fbtn_core.linalg.maps import cheap_to_copy
from fbtn_core.linalg.system import LinearSolver
from fbtn_core.prepare.coupled import Coupled
from fbtn_core.routes.estimate import Estimate
from fbtn_core.routes.smoothed_path import damping
from fbtn_core.routes.smoothed_path.interior import InteriorPoint, NoProgress
from fbtn_core.routes.smoothed_path.program import Program
from fbtn_core.routes.smoothed_path.semismooth import polished
from fbtn_core.routes.smoothed_path.system import NewtonSystem, NormalEquations, cheaper_system

_MOST_STEPS = 300
_GAIN, _PATIENCE = 0.97, 20  # a residual or the gap must fall below that share within so many steps
_BEYOND = 1e-5  # of tol: further gains are rounding
_REPORT = 12  # steps between two iterates, while the path is far from its end
_DIVERGING = 1e4  # or fewer, if x or the multipliers have grown this much and may be on a ray
_SETTLED = 1e-7  # the error at which it shows which links hold, if tol is looser
_LARGEST_CONE = 32  # entries: turning a cone fills each of its rows with the entries of all
_OFF_CENTRE = 10.0  # times the gap: a larger residual asks for a step that only centres
_CRAWLING, _ROOM = 0.1, 1e4  # with such an error at the first report, start again further inside
_TINY = 30  # unknowns, with which no working set pays
_NEAR = 1e-3  # a start with a smaller residual may need the semismooth steps alone


def smoothed_path(start: Estimate, solver: LinearSolver, tol: float) -> Iterator[Estimate]:
    if solver.quasidefinite is None or not suits(start):
        return
    program = Program(start)
    choice = solver.quasidefinite, not solver.automatic
    system = cheaper_system(start.point.hessian, program.turned_rows, program.scale, *choice)
    if system is not None:
        yield from _attempt(program, system, start, tol, damping.FIRST)


def undamped_path(start: Estimate, solver: LinearSolver, tol: float) -> Iterator[Estimate]:
    """The same by QR, for nearly dependent columns: damping keeps x out of their valleys."""
    by_entry = all(term.pieces for term in start.problem.parts)
    if solver.automatic and by_entry and start.x.shape[0] <= THOROUGH_ORDER and suits(start):
        program = Program(start)
        system = NormalEquations(program.rows, program.scale)
        if system.sharpen():
            yield from _attempt(program, system, start, tol, flattest(2.0**-52, rooted=True))


def _attempt(
    program: Program, system: NewtonSystem, start: Estimate, tol: float, of_x: float
) -> Iterator[Estimate]:
    program.system = system
    with contextlib.suppress(FactorizationError, NoProgress):  # the next route takes over
        yield from _follow(program, start, tol, of_x)


def _can_link(term: Coupled) -> bool:
    """Whether it is piecewise by entry but for small cones, and its rows are stored."""
    matrix, form = term.matrix, term.conic
    if form is None or not (matrix is None or matrix.stored):
        return False
    blocks = None if term.pieces else term.h.blocks()
    return blocks is None or term.backend.largest(blocks.sum(term.zeros + 1)) <= _LARGEST_CONE


def suits(start: Estimate) -> bool:
    """Whether the terms are links, and the working sets of the multipliers would not be faster.

    They are with a few rows beside a dense Hessian, or a few bounded rows that hold a sparse x.
    Beside cones and a loss, rows that only pick entries do not count, as in overlapping groups.
    """
    problem, size = start.problem, start.x.shape[0]
    if problem.backend.xp is not NUMPY.xp or not all(map(_can_link, problem.parts)):
        return False
    *terms, own = problem.parts
    matrices = [term.matrix for term in terms if term.matrix is not None]
    # Bounds that were written as rows mark a program, whose x is seldom sparse.
    rows = sum(term.zeros.shape[0] for term in problem.whole.terms)
    if own.pieces is None or not all(term.pieces for term in terms):
        if not all(map(cheap_to_copy, matrices)):  # as each step does, to turn the cones' rows
            return False
        return (
            size <= _TINY
            or 2 * (rows if problem.f.lipschitz == 0 else sum(map(_tying_rows, matrices))) > size
        )
    dense = sum(matrix.work for matrix in matrices) + start.point.hessian.work > rows * size / 5
    if not (dense and 2 * rows <= size):
        return True
    flat = problem.diagonal is not None and all_zero(own.pieces.ridge, problem.diagonal)
    return problem.diagonal is not None and not (flat and all(term.is_box for term in terms))


def _tying_rows(matrix: LinearMap) -> int:
    entries = matrix.sparse()
    return matrix.shape[0] if entries is None else int(np.sum(np.bincount(entries.indices) > 1))


def _follow(program: Program, start: Estimate, tol: float, of_x: float) -> Iterator[Estimate]:
    if start.pooled < _NEAR and not program.cones:
        yield program.estimate(polished(program, program.inward(start)), cheap=False)
    path, previous = InteriorPoint(program, program.inward(start), of_x), start
    goal, lowest, idle = min(tol, _SETTLED), path.errors, 0
    size, off_centre, residual = path.size, False, math.inf
    for step in range(1, _MOST_STEPS):
        path.step(centring_only=off_centre)
        gained = (path.errors < _GAIN * lowest) & (path.errors > tol * _BEYOND)
        lowest, idle = np.minimum(lowest, path.errors), 0 if gained.any() else idle + 1
        exhausted = idle > (_PATIENCE if lowest.max() > tol else _PATIENCE // 4)
        if path.error == math.inf:
            return
        if program.cones and (path.errors[-1] <= goal or exhausted):
            yield (estimate := program.estimate(path.here, cheap=False))
            # On the central path a cone's residual is of the size of the gap. Off it, of its root.
            helps = not off_centre or estimate.residual < residual / 2
            off_centre = helps and estimate.residual > _OFF_CENTRE * path.errors[-1]
            residual = estimate.residual
        elif path.error <= goal or exhausted:
            # Beyond tol, more steps are only worth their while to meet constraints more closely.
            ending = polished(program, path.here, path.holding())
            yield program.estimate(ending, cheap=not start.problem.finite)
            goal = path.error / 30
        elif step % _REPORT == 0 or path.size > _DIVERGING * size:
            yield (estimate := program.estimate(path.here, cheap=True))
            if path.error > _NEAR:
                check_rays(previous, estimate, program.by_term(path.dy))
            if program.cones and path.error > _CRAWLING and step == _REPORT:
                # From a start that is far smaller than the solution, steps in cones stay short.
                path = InteriorPoint(program, path.here, of_x, room=_ROOM * path.size)
                lowest = path.errors
            previous, size = estimate, path.size
        if exhausted:
            return
