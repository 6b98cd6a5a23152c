"""Total-variation denoising of a sequence, exactly and in O(n), by Johnson's dynamic programme.

The derivative of the best cost of the first k entries, as a function of the k-th, is piecewise
linear. Each step clips it to ±weight and adds one sample. The two points where it was clipped
then bound entry k, given entry k + 1. denoise.c is the same loop, compiled.
"""

import importlib
from collections import deque
from typing import Any

import numpy as np

from fbtn_core.extend import Array

try:
    _compiled: Any = importlib.import_module("fbtn_prox_polyhedral._denoise")
except ImportError:
    _compiled = None


def denoise(signal: Array, weight: float) -> Array:
    """The x that minimises ‖x - signal‖²/2 + weight Σ |x[k + 1] - x[k]|."""
    if weight == 0:
        return signal.copy()
    mean = signal.mean()
    centred = signal - mean
    # Beyond this weight the answer is flat, and the signal would drown in the weight's rounding.
    if not weight < np.abs(np.cumsum(centred)).max():
        return np.full_like(signal, mean)
    if _compiled is None:
        return mean + np.array(_interpreted(centred.tolist(), weight))
    _compiled.denoise(centred, weight)
    return mean + centred


def _interpreted(signal: list[float], weight: float) -> list[float]:
    # Each knot has a position, and the jumps there in slope and offset.
    knots: deque[tuple[float, float, float]] = deque()
    bounds = []
    for k, sample in enumerate(signal):
        outer = weight if k else 0.0
        level = weight if k < len(signal) - 1 else 0.0  # the last entry sits at the root
        slope, offset = 1.0, -outer - sample
        while knots and slope * knots[0][0] + offset < -level:
            _, more_slope, more_offset = knots.popleft()
            slope, offset = slope + more_slope, offset + more_offset
        low = ((-level - offset) / slope, slope, offset + level)
        slope, offset = 1.0, outer - sample
        while knots and slope * knots[-1][0] + offset > level:
            _, more_slope, more_offset = knots.pop()
            slope, offset = slope - more_slope, offset - more_offset
        high = ((level - offset) / slope, -slope, level - offset)
        knots.appendleft(low)
        knots.append(high)
        bounds.append((low[0], high[0]))
    x, backwards = bounds[-1][0], []
    for lowest, highest in reversed(bounds):
        x = min(max(x, lowest), highest)
        backwards.append(x)
    return backwards[::-1]
