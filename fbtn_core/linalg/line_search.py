"""Minimises a convex function along a line from its slopes alone.

Slopes stay meaningful near a solution, where differences of values drown in rounding.
"""

import math
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

_MOST_TRIALS = 40
_EXPANSION = 4.0
_BISECTING = 6  # one trial in so many, in case the secants creep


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
    low, high = (0.0, initial_slope), (math.inf, math.nan)
    step, short = 1.0, None
    for trial in range(1, _MOST_TRIALS + 1):
        slope, kept = slope_at(step)
        too_short = slope < 0 and high[0] == math.inf and not expand
        if abs(slope) <= -accuracy * initial_slope or too_short:
            return step, slope, kept
        # A secant through two points on one side is exact on a straight piece beyond a kink.
        latest, other = (step, slope), low if slope < 0 or high[0] == math.inf else high
        low, high, short = (latest, high, kept) if slope < 0 else (low, latest, short)
        step = step * _EXPANSION if high[0] == math.inf else _root(latest, other)
        if high[0] < math.inf and (not low[0] < step < high[0] or trial % _BISECTING == 0):
            # Bisect the logarithm: along a flat direction a step can be too long by any factor.
            step = math.sqrt(low[0] * high[0]) or high[0] / 2**trial
        if not low[0] < step < high[0]:
            break
    # Short of the minimum the descent is certain, and beyond it only if the slope is gentle.
    gentle = 0 <= slope <= -initial_slope
    return (*latest, kept) if short is None or gentle else (*low, short)


def _root(one: tuple[float, float], other: tuple[float, float]) -> float:
    rise = one[1] - other[1]
    return one[0] - one[1] * (one[0] - other[0]) / rise if rise else math.nan
