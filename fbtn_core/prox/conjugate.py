"""The convex conjugate of any term, through Moreau's decomposition."""

from __future__ import annotations

import math
from typing import Any, Self

from fbtn_core.backends import Array, backend_of
from fbtn_core.prox.base import Growth, Prox, Proximable, StructuredTerm
from fbtn_core.prox.calculus import Rule

# Steps for the numerical supremum: powers of ten that span any sensible scale of g.
_ASCENT_STEPS = [10.0**power for power in range(-12, 25, 4)]


class Conjugate(Rule):
    """g*(x) = sup over u of u'x - g(u)."""

    def __init__(self, g: Proximable) -> None:
        super().__init__(g)

    def _own_traits(self, inner: StructuredTerm) -> dict[str, Any]:
        return {
            "growth": Growth.SUPERLINEAR if inner.finite else Growth.UNKNOWN,
            "finite": inner.growth is Growth.SUPERLINEAR,
        }

    def restrict(self, index: Array, scale: Array | None = None) -> Self:
        return self.replaced(inner=self.inner.restrict(index, None if scale is None else 1 / scale))

    def value(self, x: Array) -> float:
        tolerance = math.sqrt(backend_of(x).eps(x))
        if self.inner.growth is Growth.UNKNOWN:
            return _supremum(self.inner, x, tolerance)
        t, value = self.inner.conjugate(x)
        return value if t >= 1 - tolerance else math.inf

    def proximal(self, v: Array, gamma: float) -> Prox:
        scaled = v / gamma
        p = self.inner.proximal(scaled, 1 / gamma)
        point = gamma * (scaled - p.point)

        def value() -> float:
            # Fenchel's equality. For an indicator and a short step it leaves only rounding.
            backend = backend_of(v)
            difference = backend.dot(point, p.point) - p.value
            rounding = 16 * backend.eps(v) * backend.norm(v) * backend.norm(p.point)
            return difference if abs(difference) > rounding else 0.0

        return Prox(
            point,
            value,
            lambda d: d - p.jacobian(d),
            eigenform=lambda: p.eigenform and p.eigenform.complement(),
        )

    def conjugate(self, u: Array) -> tuple[float, float]:
        return 1.0, self.inner.value(u)


class Support(Conjugate):
    """The support function of a set: sup of u'x over the set whose indicator is given."""

    def __init__(self, indicator: Proximable) -> None:
        super().__init__(indicator)
        require_indicator(indicator, "use Conjugate for other functions")


def require_indicator(term: Proximable, advice: str) -> None:
    if getattr(term, "finite", False) and getattr(term, "growth", 0):
        name = type(term).__name__
        raise ValueError(f"indicator must be the indicator of a set, and {name} is not; {advice}")


def _supremum(g: StructuredTerm, x: Array, tolerance: float) -> float:
    """g*(x) by proximal ascent with growing steps; inf if the ascent never levels off."""
    backend = backend_of(x)
    u = g.proximal(backend.xp.zeros_like(x), 1.0).point
    size = backend.norm(x)
    # Ascent ends when x is a subgradient of g at u. A zero x has only its first slope as a scale.
    for step in _ASCENT_STEPS:
        p = g.proximal(u + step * x, step)
        slope = (backend.norm(p.point - u) + backend.eps(x) * backend.norm(u)) / step
        u = p.point
        size = size or (slope if step >= 1 else 0.0)
        if slope <= tolerance * size:
            return backend.dot(u, x) - p.value
    return math.inf
