"""Minimises a convex function along a line from its slopes alone.

Slopes stay meaningful near a solution, where differences of values drown in rounding.
"""

import math
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

_MOST_TRIALS = 40
_EXPANSION = 4.0


def line_minimum(
    slope_at: Callable[[float], tuple[float, T]],
    initial_slope: float,
    accuracy: float,
    *,
    expand: bool = False,
) -> tuple[float, float, T]:
    """Find a step where the slope has shrunk to `accuracy` times the (negative) initial one.

    `slope_at(t)` returns the slope and whatever else the caller wants kept. The unit step is
    tried first, and is the longest unless `expand`. Returns the step, its slope and what was kept.
    """
    low, low_slope = 0.0, initial_slope
    high, high_slope = math.inf, math.nan
    step, last_side = 1.0, 0
    for trial in range(1, _MOST_TRIALS + 1):
        slope, kept = slope_at(step)
        too_short = slope < 0 and high == math.inf and not expand
        if abs(slope) <= -accuracy * initial_slope or too_short or trial == _MOST_TRIALS:
            break
        # False position, with the Anderson-Björck rule against an end that never moves.
        if slope < 0:
            if last_side < 0:
                high_slope *= _shrinkage(slope, low_slope)
            low, low_slope, last_side = step, slope, -1
        else:
            if last_side > 0:
                low_slope *= _shrinkage(slope, high_slope)
            high, high_slope, last_side = step, slope, 1
        if high == math.inf:
            step *= _EXPANSION
        else:
            step = low - low_slope * (high - low) / (high_slope - low_slope)
            if not low < step < high:
                step = (low + high) / 2
    return step, slope, kept


def _shrinkage(slope: float, previous: float) -> float:
    factor = 1 - slope / previous
    return max(factor, 0.05) if factor > 0 else 0.5
