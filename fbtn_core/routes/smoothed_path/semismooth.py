"""Semismooth Newton steps on the links, which make zeros, bounds and multipliers exact."""

from __future__ import annotations

import math

import numpy as np

from fbtn_core.backends import NUMPY, Array
from fbtn_core.routes.smoothed_path.program import Program, State

_DAMPING = 1e-8  # it keeps a degenerate solution where it is, and steps on one factor remove it
_MOST_FACTORS, _MOST_STEPS = 3, 12


def polished(program: Program, here: State, holds: Array | None = None) -> State:
    """The best point of a few steps. At first the links `holds` sit at their level, if given."""
    links, factors, factored = program.links, 0, None
    best, lowest, previous = here, _residual(program, here), math.inf
    for _ in range(_MOST_STEPS):
        trial = here.y + here.excess
        holds = (links.low < trial) & (trial < links.high) if holds is None else holds
        if factored is None or not np.array_equal(holds, factored):
            if factors == _MOST_FACTORS:
                break
            factors, factored, previous = factors + 1, holds, math.inf
            program.factorise(here, _DAMPING, holds / (links.compliance + _DAMPING))
            nearer = np.where(trial - links.low < links.high - trial, links.low, links.high)
            here = program.at(here.x, np.where(holds, here.y, nearer))
        dx, dy = program.step(here.dual, here.excess)
        here, holds = program.at(here.x + dx, here.y + dy * factored), None
        residual = _residual(program, here)
        if residual < lowest:
            best, lowest = here, residual
        if not residual < previous / 4 or residual < 1e-15:
            break
        previous = residual
    return best


def _residual(program: Program, here: State) -> float:
    links, largest = program.links, NUMPY.largest
    natural = np.clip(here.excess, links.low - here.y, links.high - here.y)
    return max(largest(natural), largest(here.dual))
