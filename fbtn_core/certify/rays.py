"""Recognises a problem whose objective falls without bound."""

import math
from collections.abc import Iterator

from fbtn_core.certify.candidate import Candidate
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
                raise Stop(
                    Status.UNBOUNDED,
                    "the objective falls without bound along a ray. Add a constraint or a penalty",
                )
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
