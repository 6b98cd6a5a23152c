"""Proofs that a problem is infeasible or unbounded: rays, judged by each row's and column's size.

A ray has no floors, since it has no scale. So entries that are only noise must be zero, and each
ray is tried with ever more of its small entries set to zero.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from fbtn_core.backends import Array
from fbtn_core.prepare.bounded_rows import NEARLY
from fbtn_core.prepare.coupled import Coupled
from fbtn_core.prepare.flat import FlatProblem
from fbtn_core.prox.base import Growth
from fbtn_core.result import Status, Stop
from fbtn_core.smooth.base import Point
from fbtn_core.stopping.candidate import Candidate

_REACH = -0.45  # a ray rules out solutions up to this power of eps times the typical size
_NOISE = (0.0, 0.75, 0.5, 0.25)  # entries below these powers of eps times the largest, in turn
_STRAY = 0.3  # a row or column may miss by this power of eps of its own size
_ROUNDINGS = 32  # that a sum along a ray is forgiven
_GROWTH = 1.5  # without terms, the ray is tried whenever x has moved this much further


class DescendingRay(Exception):
    """The objective falls for ever along a ray. So the problem is unbounded, if it is feasible."""


class Infeasible(Stop):
    """`ray` has a multiplier for each term, and proves it."""

    def __init__(self, ray: Sequence[Array]) -> None:
        advice = "The largest duals mark those in conflict"
        super().__init__(Status.INFEASIBLE, f"no x satisfies all the constraints. {advice}")
        self.ray = ray


def unbounded() -> Stop:
    advice = "Add a constraint or a penalty"
    return Stop(Status.UNBOUNDED, f"the objective falls without bound along a ray. {advice}")


def check_rays(before: Candidate, after: Candidate, steps: Sequence[Array]) -> None:
    """Raise if these steps of the multipliers, or the step of x, is such a proof."""
    # At a corner the steps settle first. On a curved boundary only the multipliers are normals.
    if ray := _separating(after, steps) or _separating(after, after.duals):
        raise Infeasible(ray)
    if _descends(after, after.x - before.x):
        raise DescendingRay


def watch_divergence(start: Candidate, iterates: Iterator[Candidate]) -> Iterator[Candidate]:
    """Pass on the iterates of a problem without terms, until they are shown to be on a ray."""
    anchor, reach, backend = start, 0.0, start.problem.backend
    for iterate in iterates:
        distance = backend.largest(iterate.x - start.x)
        if distance > _GROWTH * reach:
            step, rise = iterate.x - anchor.x, iterate.penalty - anchor.penalty
            # A loss is bounded below, and a descent that levels off is no ray.
            drop = -rise if start.problem.f.has_conjugate else anchor.objective - iterate.objective
            steady = backend.dot(iterate.point.gradient, step) + rise < -drop / 4 < 0
            if steady and _descends(iterate, step):
                raise unbounded()
            anchor, reach = iterate, distance
        yield iterate


def _without_noise(
    problem: FlatProblem, ray: Sequence[Array], units: Sequence[Array]
) -> Iterator[list[Array]]:
    backend, sizes = problem.backend, [abs(each * u) for each, u in zip(ray, units, strict=False)]
    largest, zeros = max(map(backend.largest, sizes)), -1
    for power in _NOISE:
        masks = [each > largest * problem.eps**power * bool(power) for each in sizes]
        if zeros != (zeros := sum(int(backend.xp.count_nonzero(~each)) for each in masks)):
            yield [
                backend.xp.where(mask, each, 0.0) for mask, each in zip(masks, ray, strict=False)
            ]


def _normal(term: Coupled, z: Array, step: Array, length: Array) -> tuple[Array, Array]:
    """The normal of the domain of h that is nearest to the step, and its foot."""
    xp, eps = term.backend.xp, term.backend.eps(step)
    if term.h.finite:
        return term.zeros, term.zeros
    if p := term.pieces:
        foot = xp.where(step > 0, term.zeros + p.upper, term.zeros + p.lower)
        return xp.where(xp.isinf(foot), 0.0, step), xp.where(xp.isinf(foot), 0.0, foot)
    size = term.tied(abs(step))
    # Dividing first keeps a tiny step from overflowing.
    distance = eps**-0.3 * term.tied(abs(z) + length)
    far = z + distance * (step / xp.where(size > 0, size, 1.0))
    foot = term.nearest(far).point
    normal = (far - foot) / xp.where(distance > 0, distance, 1.0) * size
    # Inside the domain only the rounding of the prox is left, and that is no normal.
    inside = term.tied(abs(normal)) <= size / eps**_REACH
    return xp.where(inside | (size == 0), 0.0, normal), foot


def _separating(here: Candidate, ray: Sequence[Array]) -> list[Array]:
    """Farkas: normals u of the domains with Σ C'u = 0 in each column and Σ sup u'z < 0, if any."""
    problem, backend, scaling = here.problem, here.problem.backend, here.problem.scaling
    if problem.finite:
        return []
    eps, reach, xp = problem.eps, problem.eps**_REACH, backend.xp
    typical, terms = scaling.length * scaling.unit, problem.terms
    for steps in _without_noise(problem, ray, [1 / unit for unit in scaling.row_units]):
        places = [misfit.z for misfit in here.check.rows]
        normals = list(map(_normal, terms, places, steps, map(abs, here.check.images)))
        slope = sum(term.adjoint(u) for term, (u, _) in zip(terms, normals, strict=True))
        parts = (t.column_sizes(t.tied(abs(u))) for t, (u, _) in zip(terms, normals, strict=True))
        sizes = problem.own.tied(sum(parts))
        # The normal of g has to balance the others. A bounded domain shows it only from far away.
        own = _normal(problem.own, here.x, -slope, reach * typical)
        left = xp.maximum(abs(slope + own[0]) - _ROUNDINGS * eps * sizes, 0.0)
        margin = size = 0.0
        triples = zip([*normals, own], problem.parts, scaling.row_units, strict=True)
        for (u, foot), term, unit in triples:
            margin -= backend.dot(u, foot)
            size += backend.dot(abs(u), abs(foot) + term.offsets + scaling.least_length / unit)
        if not margin > size * eps**NEARLY:
            break
        # What is left must not let a far x through. A thin margin cannot reach as far.
        near = reach**0.4 * (abs(here.x) + typical)
        radius = near + min(10 * margin / size, 1.0) * reach * typical
        if backend.largest(radius * left) < margin and xp.all(left <= sizes * eps**_STRAY):
            return [u for u, _ in normals]
        if not backend.dot(left, abs(here.x)) < margin:
            break
    return []


def _descends(here: Candidate, step: Array) -> bool:
    """Whether the objective falls along the ray, which stays in the domain of each row."""
    problem, backend, scaling = here.problem, here.problem.backend, here.problem.scaling
    base, reach = problem.reference or here.point, problem.eps**_REACH
    for (direction,) in _without_noise(problem, [step], [1 / scaling.unit]):
        moved = backend.largest(direction / scaling.unit)
        if not (scaling.length if problem.terms else 0.0) < moved < math.inf:
            return False
        drop = -_final_slope(here, base, direction, scaling.length / moved)
        if drop == -math.inf:
            continue
        # So far out, no bound or kink is seen any more.
        far = reach * max(max(scaling.length, moved) / problem.eps, scaling.farthest) / moved
        parts, within, strayed = backend.dot(abs(base.gradient), abs(direction)), True, 0.0
        for term, unit in zip(problem.parts, scaling.row_units, strict=True):
            image = term.image(far * direction)
            # A cost that outgrows any line allows no more than an equality does.
            is_steep = term.h.finite and term.h.growth is Growth.SUPERLINEAR
            foot = term.nearest(end := term.resting_point if is_steep else image)
            # A negative constant is no descent, and nor is a positive value that dies away.
            rise = foot.value and max(foot.value, term.nearest(2 * end).value - foot.value)
            drop, parts = drop - rise / far, parts + abs(foot.value) / far
            at_zero = 2 * (abs(term.resting_point) + term.offsets) + scaling.length / unit
            allowed = term.tied(term.row_sizes(far * direction) * problem.eps**_STRAY + at_zero)
            within &= bool(backend.xp.all(abs(image - foot.point) <= allowed))
            strayed += backend.largest(unit * (image - foot.point)) / far
        if within and drop > max(parts / reach, reach * scaling.slope * strayed):
            return True
    return False


def _final_slope(here: Candidate, base: Point, direction: Array, typical: float) -> float:
    """That of f far along the ray, where a `typical` step is that long."""
    problem, f, dot = here.problem, here.problem.f, here.problem.backend.dot
    # A curvature that passes for rounding may still have used up the slope on the way here.
    slope = max(dot(each.gradient, direction) for each in (base, here.point))
    if f.quadratic:
        bend, own = dot(direction, base.hessian.apply(direction)), problem.scaling.diagonal
        flat = bend <= _ROUNDINGS * problem.eps * dot(own, direction * direction)
        slope = slope if flat else math.inf
    else:  # further out, the rounding of its curvature would hide any slope
        step = typical * problem.eps**-0.75
        near, far = (f.at(base.x + share * step * direction).value for share in (0.5, 1.0))
        rise = (far - near) / (step / 2)  # a descent that has levelled off by then is no ray
        slope = max(slope, rise) if math.isfinite(rise) else math.inf
    return max(slope, 0.0) if f.has_conjugate else slope  # such an f is bounded below
