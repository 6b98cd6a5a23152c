"""An easier problem, without the huge costs and bounds that seldom change the solution.

Any cost that holds its unknown at a bound gives the same x, and so does any bound that holds
nothing. With the true ones a solver would meet numbers of that size, whose rounding drowns the
rest. The multipliers of the rows stay valid, and the real problem judges each point.
"""

from __future__ import annotations

import dataclasses
import math

from fbtn_core.backends import Array
from fbtn_core.prepare.coupled import Coupled
from fbtn_core.prepare.equilibration import BIG_M, OUTLIER
from fbtn_core.prepare.flat import FlatProblem
from fbtn_core.prox.piecewise import with_bounds
from fbtn_core.smooth.base import SmoothTerm
from fbtn_core.smooth.quadratic import Linear

_HUGE, _CLIPPED = 1e4, 1e2  # times the typical slope


def without_huge_data(problem: FlatProblem) -> FlatProblem | None:
    """None if it has none."""
    f, scaling, parts = _with_costs_clipped(problem), problem.scaling, problem.parts
    if scaling.farthest > (reach := OUTLIER * scaling.length):
        parts = [_opened(term, reach / u) for term, u in zip(parts, scaling.row_units, strict=True)]
    if f is problem.f and parts == problem.parts:
        return None
    return dataclasses.replace(problem, f=f, own=parts[-1], terms=parts[:-1])


def _opened(term: Coupled, reach: Array) -> Coupled:
    """Without the bounds that leave zero more room than this, and than a big M."""
    if (p := term.pieces) is None:
        return term
    xp, lower, upper = term.backend.xp, term.zeros + p.lower, term.zeros + p.upper
    reach = xp.maximum(reach, BIG_M)
    is_low, is_high = lower < -reach, upper > reach
    if not xp.any((is_low & (lower > -math.inf)) | (is_high & (upper < math.inf))):
        return term
    h = with_bounds(term.h, xp.where(is_low, -math.inf, lower), xp.where(is_high, math.inf, upper))
    return Coupled(h, term.matrix, term.shape, term.zeros)


def _with_costs_clipped(problem: FlatProblem) -> SmoothTerm:
    reference, scaling, backend = problem.reference, problem.scaling, problem.backend
    if reference is None or not problem.f.quadratic or not problem.g.separable:
        return problem.f
    xp, cost, typical = backend.xp, reference.gradient, scaling.slope / scaling.unit
    if not backend.largest(cost / typical) > _HUGE:
        return problem.f
    huge = xp.where(abs(cost) > _HUGE * typical, cost, 0.0)
    far = huge / problem.eps**2 * (scaling.unit / typical) * scaling.length
    held = abs(problem.own.nearest(-far).point) < math.sqrt(problem.eps) * abs(far)
    if not xp.any(held):
        return problem.f
    tilt = Linear(xp.where(held, _CLIPPED * xp.sign(cost) * typical - cost, 0.0))
    return problem.f + tilt.for_shape(tuple(cost.shape), cost)
