"""Certificates that a problem is infeasible or unbounded, from the drift of the iterates."""

from __future__ import annotations

from fbtn_core.backends import backend_of
from fbtn_core.result import Status, Stop
from fbtn_core.routes.multipliers.scaling import Scaling
from fbtn_core.routes.multipliers.subproblem import State


def check_rays(before: State, after: State, scaling: Scaling) -> bool:
    """Stop if the last step of the multipliers, or of x, is such a certificate.

    Returns whether x is on a descending ray, with only its feasibility still in doubt.
    """
    # A certificate must rule out every solution up to this many times the typical size.
    backend = backend_of(scaling.unit)
    reach = backend.eps(scaling.unit) ** -0.45
    if _separates(after, scaling, reach):
        raise Stop(
            Status.INFEASIBLE,
            "no x satisfies all the constraints. The largest duals mark those in conflict",
        )
    if not _descends_for_ever(before, after, scaling, reach):
        return False
    allowed = scaling.length / reach + backend.largest(after.point.x / scaling.unit) / reach**2
    if max(map(backend.largest, after.row_residuals)) > allowed:
        return True
    raise Stop(
        Status.UNBOUNDED,
        "the objective falls without bound along a feasible ray. Add a constraint or a penalty",
    )


def _separates(state: State, scaling: Scaling, reach: float) -> bool:
    """Farkas: normals u of the domains, with Σ C'u = 0 and Σ sup u'z < 0."""
    backend = backend_of(scaling.unit)
    support = rounding = 0.0
    pull = 0 * scaling.unit
    for term, split in zip(state.terms, state.splits, strict=True):
        # Projecting turns the step of the multiplier into an exact normal, with its supremum.
        step = term.penalty * (split.image - split.z)
        size = backend.largest(split.z) + backend.largest(split.image)
        stretch = 10 * size / (backend.largest(step) or 1.0)
        pushed = split.z + stretch * step
        foot = term.nearest(pushed).point
        normal = (pushed - foot) / (stretch or 1.0)
        support += backend.dot(normal, foot)
        rounding += backend.dot(abs(normal), abs(foot)) / reach
        pull = pull + term.pull(normal)
    radius = reach * scaling.length * scaling.unit + reach**0.4 * abs(state.point.x)
    return support + rounding + backend.largest(radius * pull) < 0


def _descends_for_ever(before: State, after: State, scaling: Scaling, reach: float) -> bool:
    """Whether the objective falls along the ray of the last step, far faster than that strays."""
    backend = backend_of(scaling.unit)
    x, direction = after.point.x, after.point.x - before.point.x
    moved = backend.largest(direction / scaling.unit)
    if moved < scaling.length:
        return False
    # Rounding in the curvature of f limits how far it can be followed. The terms have no limit.
    near = max(100.0, reach**1.5 * max(scaling.length, scaling.curved_length) / moved)
    far = near / backend.eps(x)
    drop = (after.point.value - after.point.term.at(x + near * direction).value) / near
    strayed = 0.0
    for term, split in zip(after.terms, after.splits, strict=True):
        image = term.image(x + far * direction)
        foot = term.nearest(image)
        drop += (split.prox.value - foot.value) / far
        strayed += backend.largest(term.unit * (image - foot.point)) / far
    return drop > reach * scaling.slope * (strayed + backend.eps(x) * moved)
