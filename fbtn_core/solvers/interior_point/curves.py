"""Pairs for logarithms, entropies and powers of single rows.

s > 0 is the argument of the curve φ, and the row is a link that s lets leave its level. An even
curve has one s for either side. As for a bound, t = φ'(s) - y and s t = μ.

A curve whose slope has a pole at zero is its own barrier. Then t = -y and s t = μ + s |φ'(s)|,
a product on which Newton's method does far better than on the slope.
"""

from __future__ import annotations

import numpy as np

from fbtn_core.backends import NUMPY, Array
from fbtn_core.prox.conic import Role
from fbtn_core.solvers.interior_point.pairs import FALL, Pairs, shifts_inside
from fbtn_core.solvers.interior_point.table import Table


class CurvePairs(Pairs):
    """`table` has the rows of these `links`, which are among `link_count`."""

    def __init__(self, links: Array, link_count: int, table: Table) -> None:
        rows = np.append(np.arange(len(links)), table.rows_with(Role.EVEN_CURVE))
        self.links, self._link_count, self.count = links[rows], link_count, len(rows)
        self._sides = np.where(np.arange(self.count) < len(links), 1.0, -1.0)
        self._weight, self._radius = table.weight[rows], table.radius[rows]
        self._exponent = table.exponent[rows]
        self._has_pole, self._is_entropy = self._exponent < 0, self._exponent == 0

    def _steepness_at(self, s: Array) -> Array:
        """|φ'|, and for an entropy s φ''."""
        return self._weight * (s / self._radius) ** self._exponent

    def _slope(self, s: Array) -> Array:
        """φ', and zero for a curve with a pole."""
        power = np.where(self._is_entropy, np.log(s / self._radius), ~self._has_pole)
        return self._steepness_at(s) * power

    def _product(self, s: Array) -> Array:
        """s t at a solution."""
        return self._has_pole * s * self._steepness_at(s)

    def per_link(self, per_pair: Array) -> Array:
        return np.bincount(self.links, -self._sides * per_pair, self._link_count)

    def _per_pair(self, per_link: Array) -> Array:
        return -self._sides * per_link[self.links]

    def begin(self, excess: Array, y: Array, room: float) -> None:
        self.s, self.t = shifts_inside(self._per_pair(-excess), self._per_pair(y), room)
        y[self.links] = 0.0
        y += self.per_link(self.t - self._slope(self.s))

    def project(self, excess: Array, y: Array) -> None:
        self.s = np.maximum(self._per_pair(-excess), FALL * self.s)
        self.t = np.maximum(self._slope(self.s) + self._per_pair(y), FALL * self.t)

    def gap(self, s: Array, t: Array) -> float:
        return NUMPY.total(abs(s * t - self._product(np.maximum(s, FALL * self.s))))

    def misfit(self, y: Array) -> float:
        self._misfit = self._slope(self.s) + self._per_pair(y) - self.t
        return NUMPY.largest(self._misfit)

    def linearise(self) -> Array:
        s, t, q = self.s, self.t, self._exponent
        self._ratio, self._wanted = s / t, self._product(s)
        self._bend = self._steepness_at(s) / s * np.where(self._is_entropy, 1.0, np.maximum(q, 0))
        share = np.minimum(self._wanted / (s * t), np.where(q > -1, 1.0, np.inf))
        self._divisor = 1 - (q + 1) * share + self._ratio * self._bend
        return np.bincount(self.links, self._ratio / self._divisor, self._link_count)

    def predicted(self) -> Array:
        return self._wanted / self.t - self.s

    def centred(self, mu: float, ds: Array, dt: Array) -> Array:
        return (mu + self._wanted - ds * dt) / self.t - self.s

    def aim(self, target: Array) -> Array:
        return self.per_link((target - self._ratio * self._misfit) / self._divisor)

    def follow(self, target: Array, dy: Array) -> tuple[Array, Array]:
        forced = self._misfit + self._per_pair(dy)
        ds = (target - self._ratio * forced) / self._divisor
        return ds, forced + self._bend * ds
