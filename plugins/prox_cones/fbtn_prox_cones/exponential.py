"""The exponential cone, by a search for the ratio x/y of the projection (Friberg, 2023)."""

from __future__ import annotations

import math

from fbtn_core.extend import Array, Conic, Pieces, Role, backend_of
from fbtn_prox_cones.triples import Projection, Triples, curved, root, unit, unless

_LOWEST, _HIGHEST = -1e17, 700.0  # beyond these ratios, a ray is an axis up to rounding


class ExponentialCone(Triples):
    """The indicator of y exp(x/y) ≤ z with y > 0, and of its limits x ≤ 0 = y ≤ z.

    Each three entries (x, y, z) in turn are one cone, so a matrix has a cone in each row.
    """

    def conic(self) -> Conic:
        roles = self._in_turn(Role.BOUNDED, Role.DENOMINATOR, Role.NUMERATOR)
        return Conic(Pieces(0.0, 0.0), roles, math.inf)

    def _project(self, x: Array, y: Array, z: Array) -> Projection:
        xp = backend_of(x).xp
        v, ratio = xp.stack([x, y, z], axis=1), _ratio(x, y, z)
        small, large = xp.exp(xp.minimum(ratio, 0.0)), xp.exp(-xp.maximum(ratio, 0.0))
        ray, ray_length = unit(ratio * large, large, small)
        normal, normal_length = unit(small, (1 - ratio) * small, -large)
        along, away = (xp.maximum(xp.sum(v * each, axis=1), 0.0) for each in (ray, normal))
        bend = away / along * (ray_length / normal_length) ** 3 * xp.exp(ratio)
        found = curved(along[:, None] * ray, normal, ray, bend)
        every, face = v == v, xp.stack([x < 0, y > 0, z > 0], axis=1)
        found = unless(found, (x <= 0) & (y <= 0), face, v)
        found = unless(found, (y > 0) & (y * xp.exp(x / y) <= z) & (z > 0), every, v)
        return unless(found, (x > 0) & (x * xp.exp(y / x - 1) <= -z) & (z < 0), ~every, v)


def _ratio(x: Array, y: Array, z: Array) -> Array:
    """The r for which v is a sum of the ray (r, 1, exp r) and of its normal, both forwards."""
    xp = backend_of(x).xp

    def excess(angle: Array) -> Array:
        """Of that sum's z over v's, times a positive number that keeps it finite."""
        r = xp.sinh(angle)
        fading = xp.exp(-abs(r))
        along, away = (r - 1) * x + y, x - r * y
        rest = z * (r * (r - 1) + 1) * fading
        return xp.where(r > 0, along - away * fading**2, along * fading**2 - away) - rest

    ends = xp.where(x > 0, 1 - y / x, _LOWEST), xp.where(y > 0, x / y, _HIGHEST)
    low, high = (xp.asinh(xp.minimum(xp.maximum(end, _LOWEST), _HIGHEST)) for end in ends)
    return xp.sinh(root(excess, low, high))
