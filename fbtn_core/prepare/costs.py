"""Clips costs so large that they only hold their unknowns at a bound.

Any cost that is large enough gives the same solution, and the multipliers of the rows stay valid.
With the true ones a solver would meet multipliers of that size, whose rounding drowns the rest.
"""

from __future__ import annotations

import dataclasses
import math

from fbtn_core.prepare.flat import FlatProblem
from fbtn_core.smooth.quadratic import Linear

_HUGE, _CLIPPED = 1e4, 1e2  # times the typical slope


def with_costs_clipped(problem: FlatProblem) -> FlatProblem | None:
    """None if no cost is huge."""
    reference, scaling, backend = problem.reference, problem.scaling, problem.backend
    if reference is None or not problem.f.quadratic or not problem.g.separable:
        return None
    xp, cost, typical = backend.xp, reference.gradient, scaling.slope / scaling.unit
    if not backend.largest(cost / typical) > _HUGE:
        return None
    huge = xp.where(abs(cost) > _HUGE * typical, cost, 0.0)
    far = huge / problem.eps**2 * (scaling.unit / typical) * scaling.length
    held = abs(problem.own.nearest(-far).point) < math.sqrt(problem.eps) * abs(far)
    if not xp.any(held):
        return None
    tilt = Linear(xp.where(held, _CLIPPED * xp.sign(cost) * typical - cost, 0.0))
    f = problem.f + tilt.for_shape(tuple(cost.shape), cost)
    return dataclasses.replace(problem, f=f)
