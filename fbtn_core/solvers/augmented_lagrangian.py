"""The method of multipliers: minimise the augmented Lagrangian plus g, and raise the penalties.

The choice of penalties follows QPALM (Hermans, Themelis and Patrinos, 2022): each row has its
own, which grows while that row's residual is slow to fall.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

from fbtn_core.backends import Array
from fbtn_core.linalg.memo import Memoised
from fbtn_core.linalg.system import LinearSolver
from fbtn_core.prepare.flat import FlatProblem
from fbtn_core.prepare.lagrangian import Lagrangian, LagrangianPoint
from fbtn_core.solvers.base import PrimalDualAlgorithm
from fbtn_core.solvers.primal_dual import PrimalDual
from fbtn_core.solvers.subproblem import FEW_STEPS, MOST_STEPS, KeptProx, Smoothed
from fbtn_core.stopping.rays import check_rays

_SLOW = 0.1  # a residual that keeps more than this share of itself asks for a larger σ
_PENALTY_POWER = -0.6  # σ stays below this power of eps, or Newton systems would be all rounding
# σ grows by the factor beside the first bound that the subproblem's Newton steps stay within.
_GROWTH = ((FEW_STEPS, 20.0), (15, 8.0), (MOST_STEPS - 1, 4.0), (MOST_STEPS, 1.0))


class AugmentedLagrangian(PrimalDualAlgorithm):
    """The proximal method of multipliers, with semismooth Newton steps. It takes any problem."""

    rank = 70

    def suits(self, problem: FlatProblem) -> bool:
        return True

    def iterate(self, start: PrimalDual) -> Iterator[PrimalDual]:
        return multipliers(start, self.linear_solver, self.tol)


def multipliers(start: PrimalDual, solver: LinearSolver, tol: float) -> Iterator[PrimalDual]:
    """g stays a prox if its Jacobian has a thin factor, and the terms have fewer rows than x.

    Otherwise the kinks of the terms set the pace, and a Newton step is cheaper with g smoothed too.
    """
    problem, previous = start.problem, start
    few_rows = sum(split.z.shape[0] for split in start.splits) < start.x.shape[0]
    keeps_g = problem.has_g and few_rows and not start.from_search and _has_thin_factor(start)
    subproblem = (KeptProx if keeps_g else Smoothed)(start, solver, tol)
    smoothed = [*start.splits, *[start.own_split] * (problem.has_g and not keeps_g)]
    levels = [0 * split.z + subproblem.first_level for split in smoothed]
    curvature = Memoised(start.point.hessian) if problem.f.quadratic else None
    x, splits = start.x, smoothed
    while True:
        duals = [split.multiplier * (0 if previous.cold else 1) for split in splits]
        lagrangian = Lagrangian(
            problem.f, problem.scaling.diagonal, problem.penalised(levels), duals
        )
        lagrangian.curvature = curvature
        # Starting from fresh products keeps the rounding of updated ones from building up.
        point, steps, solved = subproblem.minimise(lagrangian.at(x))
        estimate = subproblem.estimate(point, cheap=steps <= FEW_STEPS)
        yield estimate
        changes = [split.multiplier - y for split, y in zip(point.splits, duals, strict=True)]
        if estimate.error > tol and estimate.merit > previous.merit / 4:
            check_rays(previous, estimate, changes)
        growth = next(factor for bound, factor in _GROWTH if steps <= bound)
        primal, dual = subproblem.primal_residual(point), subproblem.dual_residual(point)
        if not solved and dual > max(primal, subproblem.finest / 3):
            # σ makes the subproblem too hard, or amplifies rounding, for a residual that is ahead.
            levels = [level / 4 for level in levels]
        elif primal > max(subproblem.finest, dual):
            # More σ is of no use once the rounding that it amplifies outweighs the residual.
            room = max(3 * subproblem.finest, primal / 10) / subproblem.noise(point)
            before = [abs(split.image - split.z) for split in splits]
            levels = _raised(levels, before, point, estimate, min(growth, max(room, 1.0)))
        subproblem.relax(growth, estimate)
        x, splits, previous = point.x, list(point.splits), estimate


def _has_thin_factor(start: PrimalDual) -> bool:
    """Not if g only bends each entry, as an entropy does, and has no kink to hold any."""
    form, backend = start.local.prox.eigenform, start.problem.backend
    if form is None or form.rotations or start.problem.own.pieces:
        return form is not None
    return not 0 < backend.least(form.values) < 1


def _raised(
    levels: list[Array], before: list[Array], point: LagrangianPoint, at: PrimalDual, growth: float
) -> list[Array]:
    """For all rows of a term that has slow ones, and most for those with large residuals."""
    problem, raised = at.problem, []
    xp, largest, units = problem.backend.xp, problem.backend.largest, problem.scaling.row_units
    after = [
        abs(u * (split.image - split.z)) for u, split in zip(units, point.splits, strict=False)
    ]
    worst = max(map(largest, after))
    for term, unit, level, old, new in zip(
        problem.parts, units, levels, before, after, strict=False
    ):
        if term.h.rescalable:
            slow = term.pooled(xp.where(new > _SLOW * unit * old, new, 0.0))
        else:
            slow = term.zeros + largest(new) * (largest(new) > _SLOW * largest(unit * old))
        least = math.sqrt(growth) if largest(slow) else 1.0
        factor = xp.maximum(growth * xp.sqrt(slow / worst), least)
        raised.append(xp.minimum(level * factor, problem.eps**_PENALTY_POWER))
    return raised
