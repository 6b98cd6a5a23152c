"""The power cone, by a search for the height |z| of the projection (Hien, 2015)."""

from __future__ import annotations

import math
from typing import Any, Self

from fbtn_core import extend
from fbtn_core.extend import Array, Conic, Pieces, Role, backend_of
from fbtn_prox_cones.logarithms import positive_root
from fbtn_prox_cones.triples import Projection, Triples, curved, root, unit, unless

_TINY = 1e-30  # stands for z = 0, where the Jacobian is a limit
_LOG_ODDS = 80.0  # of the share of |z| that is kept, at the most


class PowerCone(Triples):
    """The indicator of x^alpha y^(1 - alpha) ≥ |z|, with x, y ≥ 0.

    The entries are laid out as for `ExponentialCone`. `alpha` lies between 0 and 1: one number, or
    one per cone.
    """

    def __init__(self, alpha: Any) -> None:
        self.alpha = extend.weights("alpha", alpha)
        powers = extend.real_array("alpha", alpha, ndim=(0, 1))
        if not backend_of(powers).xp.all((powers > 0) & (powers < 1)):
            raise ValueError(f"alpha must lie strictly between 0 and 1, but is {alpha}")

    def for_shape(self, shape: tuple[int, ...], like: Array) -> Self:
        term = super().for_shape(shape, like)
        cones = term.blocks().count
        if not isinstance(self.alpha, float) and self.alpha.shape[0] != cones:
            raise ValueError(f"alpha has {self.alpha.shape[0]} entries, but x has {cones} cones")
        return term

    def restrict(self, index: Array, scale: Array | None = None) -> Self:
        term = super().restrict(index, scale)
        if isinstance(self.alpha, float):
            return term
        return term.replaced(alpha=backend_of(index).take(self.alpha, index[::3] // 3))

    def conic(self) -> Conic:
        roles = self._in_turn(Role.NUMERATOR, Role.DENOMINATOR, Role.BOUNDED)
        alpha = self.alpha if isinstance(self.alpha, float) else self.blocks().spread(self.alpha)
        return Conic(Pieces(0.0, 0.0), roles, math.inf, exponent=alpha)

    def _project(self, x: Array, y: Array, z: Array) -> Projection:
        xp, a = backend_of(x).xp, self.alpha + 0 * x
        v, size, b = xp.stack([x, y, z], axis=1), xp.maximum(abs(z), _TINY), 1 - a

        def boundary(log_odds: Array) -> tuple[Array, Array, Array, Array]:
            """x, y and |z| with the optimal normal, and by how much |z| has fallen."""
            height, fall = size / (1 + xp.exp(-log_odds)), size / (1 + xp.exp(log_odds))
            return *(positive_root(v, w * height * fall) for v, w in ((x, a), (y, b))), height, fall

        def excess(log_odds: Array) -> Array:
            p, q, height, _ = boundary(log_odds)
            return height - p**a * q**b

        p, q, height, fall = boundary(root(excess, 0 * x - _LOG_ODDS, 0 * x + _LOG_ODDS))
        signs = xp.copysign(xp.ones_like(z), z)
        ray, length = unit(p, q, signs * height)
        normal, steepness = unit(-a * height * q, -b * height * p, signs * p * q)
        bend = a * b * fall * height * (length / steepness) ** 2
        point = xp.stack([p, q, xp.sign(z) * xp.minimum(height, p**a * q**b)], axis=1)
        point = xp.where(z[:, None] == 0, xp.maximum(v, 0.0), point)
        found, every = curved(point, normal, ray, bend), v == v
        found = unless(found, (x > 0) & (y > 0) & (x**a * y**b >= abs(z)), every, v)
        polar = (x <= 0) & (y <= 0) & ((-x / a) ** a * (-y / b) ** b >= abs(z))
        return unless(found, polar, ~every, v)
