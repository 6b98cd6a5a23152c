"""The last stage of the test: whether a small residual may hide a lower objective.

Where the curvature is λ, a residual R hides a descent of R²/(2λ). So nearly dependent columns
can hide a large descent behind any tolerance, and damping keeps the solvers from finding it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from fbtn_core import cost
from fbtn_core.prepare.lagrangian import Lagrangian
from fbtn_core.prepare.metric import Metric
from fbtn_core.smooth.base import Point
from fbtn_core.stopping.check import CONSTANT_SHARE, ROUNDINGS, Check
from fbtn_core.stopping.iterate import MISLEADING
from fbtn_core.stopping.misfit import positive

THOROUGH_ORDER = 600  # a decomposition of this order takes a few hundredths of a second
_SPARSE_ORDER = 64  # the same for a sparse program, whose whole solve takes no longer


class Search(NamedTuple):
    """Of f plus g; or with terms, of the augmented Lagrangian at the point's multipliers."""

    start: Point
    metric: Metric
    matters: float  # the least descent that refutes the point
    blinding: float  # rounding beyond this hides so much of the objective that it excuses nothing
    order: int  # up to which Newton systems are solved accurately
    is_blurred: bool  # the rounding of the rows has added a penalty that matters


def needed_search(here: Check, metric: Metric, tol: float) -> Search | None:
    problem, point, order = here.problem, here.point, THOROUGH_ORDER
    f, reference = problem.f, problem.reference or point
    fall = CONSTANT_SHARE * problem.backend.largest(reference.gradient**2 / positive(here.diagonal))
    fall = min(abs(reference.value), fall)
    # An exact fit has a floor to reach; a loss that only tends to zero has none.
    rough = here.reach + (math.sqrt(tol) * fall or here.least_objective)
    size = here.reach + (tol * fall or here.least_objective) if f.quadratic else rough
    is_blurred = False
    if problem.terms:
        # Only a loss that is nearly zero can fall far along a slope at the level of rounding.
        if here.residual <= problem.eps**0.75 and not f.has_conjugate:
            return None
        # Far from feasible, the Lagrangian's descent means nothing.
        if not here.residual <= tol**0.5 and here.primal > tol**0.5:
            return None
        lagrangian = Lagrangian(f, problem.scaling.diagonal, problem.natural, here.duals)
        point = lagrangian.over(point, here.images)
        # With no curvature but that of a bare Jacobian, flat cannot be told from curved.
        if f.lipschitz == 0 and any(split.prox.eigenform is None for split in point.splits):
            return None
        blur = sum(here.values[2:]) - sum(split.prox.value for split in point.splits)
        is_blurred = problem.finite and blur > MISLEADING * tol * rough + problem.eps * fall
        if point.hessian.sparse_work() < point.hessian.size**2 + 250 * cost.CALL:
            order = _SPARSE_ORDER
        metric = Metric(point.curvature_scales(), problem.g)
    elif _too_curved_to_hide(here, metric, tol):
        return None
    matters, blinding = MISLEADING * tol * size, math.sqrt(tol) * size
    return Search(point.refined(), metric, matters, blinding, order, is_blurred)


def _too_curved_to_hide(here: Check, metric: Metric, tol: float) -> bool:
    """Whether f is known to curve so much in every direction that no search is needed."""
    backend, hessian, columns = here.problem.backend, here.point.hessian, here.columns
    share = hessian.least_share() if here.problem.f.quadratic else 0.0
    least = share and share * backend.least(metric.outward(metric.outward(metric.diagonal)))
    # The Hessian's norm is at most its order times its diagonal, which the step is made for.
    order = hessian.per_output()[0].size if share else math.inf
    rounding = ROUNDINGS * here.problem.eps * columns.size
    scale = 1.0 if metric.scale is None else metric.scale
    scale = scale if columns.index is None else backend.largest(scale + 0 * here.point.x)
    slope = order * backend.norm(scale * (abs(columns.residual) + rounding))
    return slope * slope <= 2 * least * tol * min(here.reach, abs(sum(here.values)))
