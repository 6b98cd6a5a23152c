"""The duality gap, for the problems that have one."""

from __future__ import annotations

from collections.abc import Sequence

from fbtn_core.backends import Array
from fbtn_core.prepare.flat import FlatProblem
from fbtn_core.prox.base import prox_of
from fbtn_core.smooth.base import Point


def duality_gap(
    problem: FlatProblem,
    point: Point,
    values: Sequence[float],
    images: Sequence[Array],
    duals: Sequence[Array],
) -> float:
    """The objective, whose `values` are those of f, g and each h, less a lower bound on it."""
    dot, x, slope = problem.backend.dot, point.x, point.gradient
    if not problem.terms:  # the gradient, scaled into the dual's domain, is the dual point
        t, conjugate = problem.g.conjugate(-slope)
        return values[1] + conjugate + t * dot(slope, x) + (point.dual_slack(t) if t < 1 else 0.0)
    # Each h lies above its tangent at z, and a strongly convex f above a parabola.
    gap, modulus = 0.0, problem.modulus
    for part, value, image, y in zip(problem.gentle, values[2:], images, duals, strict=True):
        split = part.split(image, y)
        gap += value - split.prox.value - dot(split.multiplier, image - split.z)
        slope = slope + part.term.adjoint(split.multiplier)
    prox = prox_of(problem.g, x - slope / modulus, 1 / modulus)
    move = prox.point - x
    return gap + values[1] - prox.value - dot(slope, move) - modulus * dot(move, move) / 2
