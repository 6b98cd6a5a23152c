"""Checks a user's gradient against the values, before it is allowed to certify anything."""

import math

from fbtn_core.backends import backend_of
from fbtn_core.linalg.curvature import random_like
from fbtn_core.result import Status, Stop
from fbtn_core.smooth.base import Point, SmoothTerm

_DISTANCES = (1.0, 1e-1, 1e-2, 1e-3, 1e-4)  # relative to ‖x‖


def audit_gradient(f: SmoothTerm, point: Point, tol: float) -> None:
    """Stop if f dips below its tangent plane, which no convex f with that gradient can."""
    backend, x = backend_of(point.x), point.x
    size, floor = backend.norm(x) or 1.0, max(tol / 10, backend.eps(x) ** 0.6)
    directions = [random_like(x, tuple(x.shape), seed) for seed in (0, 1)] + [x, point.gradient]
    for direction in directions:
        length = backend.norm(direction)
        if not 0 < length < math.inf:
            continue
        slope = backend.dot(point.gradient, direction)
        slope, far = slope * size / length, f.at(x + size / length * direction)
        steps = [sign * distance for distance in _DISTANCES for sign in (1, -1)]
        values = {t: (far if t == 1 else point.blend(far, t)).value for t in steps}
        finite = {t: value for t, value in values.items() if math.isfinite(value)}
        # How much f changes nearby bounds the cancellation that its formula may hide.
        nearby = [abs(value - point.value) for t, value in finite.items() if t in steps[2:]]
        allowance = floor * (abs(point.value) + max(nearby, default=0.0))
        if any(value < point.value + t * slope - allowance for t, value in finite.items()):
            raise Stop(
                Status.STALLED,
                "the gradient of f disagrees with its values, or f is not convex. "
                "Check it with fbtn_core.testing.check_smooth",
            )
