"""Semismooth Newton steps on the links, which make zeros, bounds and multipliers exact."""

from __future__ import annotations

import math

import numpy as np

from fbtn_core.backends import NUMPY, Array, clip
from fbtn_core.errors import FactorizationError
from fbtn_core.solvers.interior_point.program import Program, State

_DAMPING = 1e-8  # it keeps a degenerate solution where it is, and steps on one factor remove it
_FIRMER = 100.0  # times the damping, after a step that has left a residual of the size of the data
_MOST_FACTORS, _MOST_STEPS = 3, 12
_ROUNDING = 1e-15


def polished(program: Program, start: State, holding: Array | None = None) -> tuple[State, float]:
    """The best point of a few steps, and its primal residual.

    At first the links `holding` sit at their level, if given.
    """
    links, factors, factored, damping = program.links, 0, None, _DAMPING
    here, holds, best, lowest = start, holding, start, _residuals(program, start)
    for _ in range(_MOST_STEPS):
        trial = here.y + here.excess
        holds = (links.low < trial) & (trial < links.high) if holds is None else holds
        if factored is None or not np.array_equal(holds, factored):
            if factors == _MOST_FACTORS:
                break
            factors, factored, previous = factors + 1, holds, np.full(2, math.inf)
            try:
                compliance = links.compliance + max(damping, program.least_damping)
                program.factorise(here, damping, holds / compliance)
            except FactorizationError:  # rounding has cancelled a pivot
                here, holds, factored, damping = start, holding, None, _FIRMER * damping
                continue
            nearer = np.where(trial - links.low < links.high - trial, links.low, links.high)
            here = program.at(here.x, np.where(holds, here.y, nearer))
        dx, dy = program.step(here.dual, here.excess)
        here, holds = program.at(here.x + dx, here.y + dy * factored), None
        residuals = _residuals(program, here)
        if not residuals.max() < 1:  # rounding has spoilt the factor, or too few links hold
            here, holds, factored, damping = start, holding, None, _FIRMER * damping
            continue
        if residuals.sum() < lowest.sum() or (
            residuals.sum() < 2 * lowest.sum() and residuals.prod() < lowest.prod()
        ):
            best, lowest = here, residuals
        # The rounding in one residual must not hide that the other still falls.
        if not np.any((residuals < previous / 4) & (residuals > _ROUNDING)):
            break
        previous = residuals
    return best, lowest[0]


def _residuals(program: Program, here: State) -> Array:
    """The primal and the dual one."""
    links, largest = program.links, NUMPY.largest
    natural = clip(here.excess, links.low - here.y, links.high - here.y)
    return np.maximum([largest(natural), largest(here.dual)], _ROUNDING)
