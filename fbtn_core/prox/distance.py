"""The distance from a convex set."""

from __future__ import annotations

from typing import Any

from fbtn_core import inputs
from fbtn_core.backends import Array, backend_of
from fbtn_core.prox.base import Growth, Prox, Proximable, StructuredTerm
from fbtn_core.prox.calculus import Rule
from fbtn_core.prox.conjugate import require_indicator


class Distance(Rule):
    """g(x) = weight * the Euclidean distance from the set whose indicator is given."""

    weight: float

    def __init__(self, indicator: Proximable, weight: float = 1.0) -> None:
        super().__init__(indicator, weight=inputs.positive("weight", weight))
        require_indicator(indicator, "Distance takes no other function")

    def _own_traits(self, inner: StructuredTerm) -> dict[str, Any]:
        growth = Growth.LINEAR if inner.growth is Growth.SUPERLINEAR else Growth.UNKNOWN
        return {"separable": False, "rescalable": False, "finite": True, "growth": growth}

    def blocks(self) -> None:
        return None

    def value(self, x: Array) -> float:
        return self.weight * backend_of(x).norm(x - self.inner.proximal(x, 1.0).point)

    def proximal(self, v: Array, gamma: float) -> Prox:
        backend, nearest = backend_of(v), self.inner.proximal(v, 1.0)
        away, reach = v - nearest.point, gamma * self.weight
        if (distance := backend.norm(away)) <= reach:
            return Prox(nearest.point, 0.0, nearest.jacobian, eigenform=lambda: nearest.eigenform)
        share, normal = reach / distance, away / distance

        def jacobian(d: Array) -> Array:
            return d + share * (nearest.jacobian(d) - d + (normal @ d) * normal)

        return Prox(v - share * away, self.weight * (distance - reach), jacobian)

    def conjugate(self, u: Array) -> tuple[float, float]:
        t = 1 / max(backend_of(u).norm(u) / self.weight, 1.0)
        return t, self.inner.conjugate(t * u)[1]
