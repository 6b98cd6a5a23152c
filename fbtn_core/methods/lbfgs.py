"""Quasi-Newton directions for Algorithm 1, which need no Hessian and no Jacobian."""

from __future__ import annotations

from collections import deque

from fbtn_core.backends import Array
from fbtn_core.methods.envelope import ForwardBackward

_MEMORY = 10  # pairs of vectors
_CAUTION = 1e-12  # a pair whose curvature is a smaller share of 1/γ is left out


class LimitedMemoryBfgs:
    """d = -HR, where H approximates the inverse of the Jacobian of the fixed-point residual R."""

    def __init__(self) -> None:
        self._pairs: deque[tuple[Array, Array, float]] = deque(maxlen=_MEMORY)
        self._last: ForwardBackward | None = None

    def __call__(self, here: ForwardBackward, last_step: float) -> Array:
        dot, last, self._last = here.backend.dot, self._last, here
        if last is None or last.gamma != here.gamma or not last_step:
            self._pairs.clear()  # R is another function now, or they have misled the search
        else:
            step, change = here.point.x - last.point.x, here.residual - last.residual
            if (curvature := dot(step, change)) > _CAUTION * dot(step, step) / here.gamma:
                self._pairs.append((step, change, curvature))
        if not self._pairs:
            return -here.gamma * here.residual
        d, shares = -here.residual, []
        for step, change, curvature in reversed(self._pairs):
            shares.append(dot(step, d) / curvature)
            d -= shares[-1] * change
        _, change, curvature = self._pairs[-1]
        d *= curvature / dot(change, change)
        for (step, change, curvature), share in zip(self._pairs, reversed(shares), strict=True):
            d += (share - dot(change, d) / curvature) * step
        return d
