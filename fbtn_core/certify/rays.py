"""Certificates that a problem is unbounded or infeasible, from the drift of the iterates."""

import math
from collections.abc import Iterator, Sequence

from fbtn_core.backends import Array
from fbtn_core.certify.candidate import Candidate
from fbtn_core.certify.estimate import Estimate
from fbtn_core.prox.base import prox_of
from fbtn_core.result import Status, Stop

_GROWTH = 1.5  # the ray is tried whenever x has moved this much further from the start
_STRIDE = 100.0  # between the points that are tried along the ray


def watch_divergence(start: Candidate, iterates: Iterator[Candidate]) -> Iterator[Candidate]:
    """Pass the iterates on, but stop once their direction is shown to descend for ever."""
    anchor, reach = start, 0.0
    for iterate in iterates:
        distance = start.judge.backend.largest(iterate.x - start.x)
        if distance > _GROWTH * reach:
            if _descends_for_ever(anchor, iterate):
                raise unbounded()
            anchor, reach = iterate, distance
        yield iterate


def _descends_for_ever(earlier: Candidate, later: Candidate) -> bool:
    judge = later.judge
    if judge.f.has_conjugate and not later.penalty < earlier.penalty:
        return False  # such an f is bounded below, so only g could fall for ever
    drop = earlier.objective - later.objective
    backend, metric, direction = judge.backend, later.local.metric, later.x - earlier.x
    final_slope = backend.dot(later.point.gradient, direction) + later.penalty - earlier.penalty
    if not 0 < drop < math.inf or final_slope > -drop / 4:
        return False  # the descent is levelling off, which costs no evaluation to see
    z, natural = later.local.z, later.local.natural
    if metric.curvature:
        # Further out than this, rounding in the curvature of f would hide any slope.
        slopes = [later.point, judge.origin or later.point]
        unit = natural * max(backend.largest(metric.outward(each.gradient)) for each in slopes)
        horizon = judge.eps**-0.8 * unit
    else:
        horizon = judge.eps**-2 * backend.largest(z)
    last = max(horizon / backend.largest(metric.inward(direction)), _STRIDE)
    t = 1.0
    while t < last:
        t = min(t * _STRIDE, last)
        # So short a step only projects onto the domain of g.
        prox = prox_of(judge.g, later.x + t * direction, judge.eps * natural)
        if not judge.f.at(prox.point).value + prox.value < later.objective - t * drop / 1000:
            return False
    return True


class DescendingRay(Exception):
    """The objective falls for ever along a ray. So the problem is unbounded, if it is feasible."""


def check_rays(before: Estimate, after: Estimate, steps: Sequence[Array]) -> None:
    """Raise if these steps of the multipliers, or the step of x, is such a certificate."""
    # A certificate must rule out every solution up to this many times the typical size.
    reach = after.judge.eps**-0.45
    # At a corner the steps settle first. On a curved boundary only the multipliers are normals.
    normals = steps, [split.multiplier for split in after.splits]
    if not after.judge.finite and any(_separates(after, each, reach) for each in normals):
        raise Stop(
            Status.INFEASIBLE,
            "no x satisfies all the constraints. The largest duals mark those in conflict",
        )
    if _strays_little(before, after, reach):
        raise DescendingRay


def unbounded() -> Stop:
    advice = "Add a constraint or a penalty"
    return Stop(Status.UNBOUNDED, f"the objective falls without bound along a ray. {advice}")


def _separates(here: Estimate, steps: Sequence[Array], reach: float) -> bool:
    """Farkas: normals u of the domains, with Σ C'u = 0 and Σ sup u'z < 0."""
    judge, backend = here.judge, here.judge.backend
    radius = reach * judge.balance.length * judge.balance.unit + reach**0.4 * abs(here.x)

    def supported(k: int, z: Array, step: Array, distance: float) -> tuple[Array, float]:
        # Projecting turns a step into an exact normal, with its supremum and that one's rounding.
        stretch = distance / (backend.largest(step) or 1.0)
        foot = judge.terms[k].nearest(z + stretch * step).point
        outside = z + stretch * step - foot
        # Inside the domain only the rounding of the prox is left, and that is no normal.
        inside = judge.terms[k].h.finite or backend.largest(outside) <= distance / reach
        normal = 0 * outside if inside else outside / (stretch or 1.0)
        support = backend.dot(normal, foot) + backend.dot(abs(normal), abs(foot)) / reach
        return judge.terms[k].pull(normal), support

    found = [
        supported(k, split.z, step, 10 * (backend.largest(split.z) + backend.largest(split.image)))
        for k, (split, step) in enumerate(zip(here.splits, steps, strict=False))
    ]
    pull, support = sum(each[0] for each in found), sum(each[1] for each in found)
    # The normal of g has to balance the others. A bounded domain shows it only from far away.
    for distance in (10 * backend.largest(here.x), 1e3 * backend.largest(radius)):
        own_pull, own_support = supported(-1, here.x, -pull, distance)
        if support + own_support + backend.largest(radius * (pull + own_pull)) < 0:
            return True
    return False


def _strays_little(before: Estimate, after: Estimate, reach: float) -> bool:
    """Whether the objective falls along the ray of the last step, far faster than that strays."""
    judge, backend, balance = after.judge, after.judge.backend, after.judge.balance
    x, direction = after.x, after.x - before.x
    moved = backend.largest(direction / balance.unit)
    if moved < balance.length:
        return False
    # Rounding in the curvature of f limits how far it can be followed. The terms have no limit.
    near = max(_STRIDE, reach**1.5 * max(balance.length, balance.curved_length) / moved)
    far = near / judge.eps
    drop = (after.point.value - judge.f.at(x + near * direction).value) / near
    drop = min(drop, 0.0) if judge.f.has_conjugate else drop  # such an f is bounded below
    strayed, splits = 0.0, [*after.splits, after.own_split]
    for term, unit, split in zip(judge.terms, balance.row_units, splits, strict=True):
        image = term.image(x + far * direction)
        foot = term.nearest(image)
        drop += (split.prox.value - foot.value) / far
        strayed += backend.largest(unit * (image - foot.point)) / far
    return drop > reach * balance.slope * (strayed + judge.eps * moved)
