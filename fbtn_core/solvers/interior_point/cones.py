"""Pairs in second-order cones, with the scaling W of Nesterov and Todd (1997) for s / t = W².

The rows of a cone are links that s lets leave their level, and their multipliers are -t. A norm
is a cone whose t has its weight for a head, and a ball one whose s has its radius. Neither head
has a row. Turning each cone's rows to the eigenvectors of W² keeps the Newton systems' weights
diagonal.
"""

from __future__ import annotations

import numpy as np

from fbtn_core.backends import Array
from fbtn_core.linalg.eigenform import Eigenform, Reflections
from fbtn_core.linalg.segments import Segments
from fbtn_core.prox.conic import Role
from fbtn_core.solvers.interior_point.pairs import INSIDE, Pairs, shifts_inside
from fbtn_core.solvers.interior_point.table import Table

_ROUNDING = 4e-16  # a vector stays this share of its head inside its cone, while others go on
_CENTRED = 1e-13  # and a projected one this share, which leaves its scaling some digits


class ConePairs(Pairs):
    """Vectors have the heads of all the cones, then the entries of their tails.

    Parameters
    ----------
    links : array
        Those of the cones' rows, among `link_count`.
    table : Table
        Of those rows.

    Attributes
    ----------
    blocks : Segments
        The cones, on their rows.
    compliance : Eigenform
        W² on those rows. Its rotations are all `Reflections`.
    """

    to_boundary = 0.99

    def __init__(self, links: Array, link_count: int, table: Table) -> None:
        _, first, labels = np.unique(table.labels, return_index=True, return_inverse=True)
        self.links, self._link_count, self.count = links, link_count, len(first)
        self._weight, self._radius = table.weight[first], table.radius[first]
        is_head = table.role == Role.HEAD
        self._is_norm, self._is_ball = self._weight < np.inf, self._radius > 0
        self.blocks, self._tail_rows = Segments(labels, self.count), np.flatnonzero(~is_head)
        self._tails = Segments(labels[~is_head], self.count)
        self._places = np.where(is_head, labels, self.count + np.cumsum(~is_head) - 1)
        self._is_head, self._pivots = is_head, self.blocks.leaders_among(~is_head)
        # This takes a head that has a row, and its cone's pivot, to their sum and their difference.
        paired = self.blocks.spread(self.blocks.sum(1.0 * (is_head | self._pivots)) == 2)
        diagonal = paired * (1.0 * is_head - self._pivots) * 0.5**0.5
        halfway = Reflections.onto(self.blocks, paired & self._pivots, diagonal)
        self._halfway = [halfway] if paired.any() else []
        self.compliance = Eigenform(np.ones(len(labels)), self._halfway)

    def _parts(self, vector: Array) -> tuple[Array, Array]:
        return vector[: self.count], vector[self.count :]

    def _per_pair(self, per_link: Array) -> Array:
        vector = np.zeros(self.count + len(self._tail_rows))
        vector[self._places] = -per_link[self.links]
        return vector

    def per_link(self, per_pair: Array) -> Array:
        total = np.zeros(self._link_count)
        total[self.links] = -per_pair[self._places]
        return total

    def _normalised(self, vector: Array) -> tuple[Array, Array, Array]:
        """Its head and tail over the root of its determinant, and that root."""
        head, tail = self._parts(vector)
        length = self._tails.norms(tail)
        root = np.sqrt(np.maximum(head - length, _ROUNDING * head) * (head + length))
        return head / root, tail / self._tails.spread(root), root

    def begin(self, excess: Array, y: Array, room: float) -> None:
        s, t, tails = self._per_pair(-excess), self._per_pair(y), self._tails
        (s_head, s_tail), (t_head, t_tail) = self._parts(s), self._parts(t)
        norm, ball, length = self._is_norm, self._is_ball, tails.norms(s_tail)
        if (cone := ~(norm | ball)).any():
            forces = tails.norms(t_tail)[cone]
            s_room, t_room = shifts_inside((s_head - length)[cone], t_head[cone] - forces, room)
            s_head[cone], t_head[cone] = length[cone] + s_room, forces + t_room
        if norm.any():
            s_head[norm] = length[norm] + np.mean(length[norm]) + INSIDE / 10
            t_head[norm] = self._weight[norm]
        s_head[ball], t_head[ball] = self._radius[ball], 1 / np.maximum(self._radius[ball], 1.0)
        s_tail *= tails.spread(np.where(ball, s_head / (s_head + length), 1.0))
        t_tail *= tails.spread(cone)
        self.s, self.t, y[self.links] = s, t, -t[self._places]

    def project(self, excess: Array, y: Array) -> None:
        """s and t share their eigenvectors, so the scaling is the Jacobian of the projection."""
        tails, (head, tail) = self._tails, self._parts(self._per_pair(-excess - y))
        length, weight, radius = tails.norms(tail), self._weight, self._radius
        heads = np.maximum(length - 2 * weight, -weight), np.minimum(2 * radius - length, radius)
        head = np.select([self._is_norm, self._is_ball], heads, head)
        values = np.array([head + length, head - length])
        direction = tail / tails.spread(np.where(length > 0, length, 1.0))

        def vector(values: Array) -> Array:
            up, down = values / 2
            return np.concatenate([up + down, tails.spread(up - down) * direction])

        y[self.links] = -vector(np.maximum(-values, 0.0))[self._places]
        sizes = np.maximum(abs(values), _CENTRED * abs(values).max(axis=0) + _ROUNDING)
        partners = _CENTRED * sizes[::-1]
        self.s = vector(np.where(values > 0, sizes, partners))
        self.t = vector(np.where(values > 0, partners, sizes))

    def turned(self, per_link: Array, back: bool = False) -> Array:
        """In the basis of the eigenvectors, or back from it."""
        per_link, turn = (
            per_link.copy(),
            self.compliance.rotate if back else self.compliance.unrotate,
        )
        per_link[self.links] = turn(per_link[self.links])
        return per_link

    def linearise(self) -> Array:
        """W scales the rays (1, ±direction) by the stretch and its inverse, and all by √ratio."""
        tails = self._tails
        s_head, s_tail, s_root = self._normalised(self.s)
        t_head, t_tail, self._t_root = self._normalised(self.t)
        divisor = np.sqrt(2 * (1 + s_head * t_head + tails.sum(s_tail * t_tail)))
        tail = (s_tail - t_tail) / tails.spread(divisor)
        length, any_direction = tails.norms(tail), self._pivots[self._tail_rows]
        self._direction = np.where(
            tails.spread(length) > 0, tail / tails.spread(length), any_direction
        )
        self._ratio, self._stretch = s_root / self._t_root, np.hypot(1.0, length) + length
        self._corner = 1 + 2 * length**2  # of W² / ratio, at the head and along the direction alike
        self.compliance, per_link = self._eigenform(), np.zeros(self._link_count)
        per_link[self.links] = self.compliance.values
        return per_link

    def _eigenform(self) -> Eigenform:
        """That of W², with a head that has no row eliminated."""
        blocks, direction = self.blocks, np.zeros(len(self._places))
        direction[self._tail_rows] = self._direction
        rotations = [Reflections.onto(blocks, self._pivots, direction), *self._halfway]
        sign = -np.copysign(1.0, blocks.sum(direction * self._pivots))  # that the pivot turns with
        at_head = self._stretch ** (2 * sign)
        at_pivot = 1 / np.where(self._is_ball, self._corner, at_head)
        at_pivot = np.where(self._is_norm, self._corner, at_pivot)
        factors = np.where(self._pivots, blocks.spread(at_pivot), 1.0)
        factors = np.where(self._is_head, blocks.spread(at_head), factors)
        return Eigenform(factors * blocks.spread(self._ratio), rotations)

    def _scaled(self, vector: Array, power: int) -> Array:
        """That power of W times the vector."""
        tails, (head, tail) = self._tails, self._parts(vector)
        along, stretch = tails.sum(self._direction * tail), self._stretch**power
        up, down = (head + along) * stretch / 2, (head - along) / stretch / 2
        tail = tail + self._direction * tails.spread(up - down - along)
        size = self._ratio ** (power / 2)
        return np.concatenate([size * (up + down), tails.spread(size) * tail])

    def centred(self, mu: float, ds: Array, dt: Array) -> Array:
        """W applied to the quotient of μ - (W⁻¹ds)(W dt) by Wt, in the cone's algebra, less s."""
        tails = self._tails
        (a_head, a_tail), (b_head, b_tail), (head, tail) = map(
            self._parts, (self._scaled(ds, -1), self._scaled(dt, 1), self._scaled(self.t, 1))
        )
        wanted = mu - a_head * b_head - tails.sum(a_tail * b_tail)
        wanted_tail = -tails.spread(a_head) * b_tail - tails.spread(b_head) * a_tail
        determinant = self._ratio * self._t_root**2
        quotient = (head * wanted - tails.sum(tail * wanted_tail)) / determinant
        quotient_tail = (wanted_tail - tails.spread(quotient) * tail) / tails.spread(head)
        return self._scaled(np.concatenate([quotient, quotient_tail]), 1) - self.s

    def _holding_radii(self, ds: Array) -> Array:
        """The step of the balls' own heads of t that takes the change of their radii out of ds."""
        rise, tail = self._parts(ds)
        return np.concatenate([self._is_ball * rise / (self._ratio * self._corner), 0 * tail])

    def aim(self, target: Array) -> Array:
        if self._is_ball.any():
            target = target - self._scaled(self._holding_radii(target), 2)
        return self.per_link(target)

    def follow(self, target: Array, dy: Array) -> tuple[Array, Array]:
        dt = self._per_pair(dy)
        if self._is_ball.any():
            dt += self._holding_radii(target - self._scaled(dt, 2))
        ds = target - self._scaled(dt, 2)
        ds[: self.count][self._is_ball] = 0.0
        return ds, dt

    def steepness(self, values: Array, change: Array) -> float:
        """By the least eigenvalue of the change, seen from where the values are the identity."""
        tails, (head, tail, root) = self._tails, self._normalised(values)
        rise, move = self._parts(change)
        seen = head * rise - tails.sum(tail * move)
        across = tails.norms(move - tails.spread((seen + rise) / (head + 1)) * tail)
        return float(np.max((across - seen) / root))
