"""Exponential and power cones, as tangent planes that turn from step to step.

Each cone is ±z ≤ m(u, v), for a concave m that is homogeneous on u, v > 0. The rows u and v get
plain bounds, whose slacks say where to touch the cone. The row z becomes the tangent there. A
spare row, which is stiff across the ray of the slacks, carries the curvature of m. So the steps
are those of Newton's method, but only signs limit their length.
"""

from __future__ import annotations

import numpy as np

from fbtn_core.backends import Array, Pieces, clip
from fbtn_core.prox.conic import Role
from fbtn_core.solvers.interior_point.links import Links
from fbtn_core.solvers.interior_point.table import Table

ROLES = Role.BOUNDED, Role.NUMERATOR, Role.DENOMINATOR
_STEEPEST = 1e30  # a tangent at such a ratio is a face of the cone
_FLATTER = 0.1  # a slope keeps at least this share of itself in one turn


class Tangents:
    """Of the cones in the `table`. Their spare rows come after all of its own.

    Attributes
    ----------
    rows : array
        The rows that it writes: a tangent for each cone, another for -z in each power cone, and
        then one for the curvature of each.
    sources, factors : array
        Each of those adds up the z, u and v of its cone, times these factors.
    """

    factors: Array

    def __init__(self, table: Table) -> None:
        by_role = [table.rows_with(role) for role in ROLES]
        self._cones = np.array([rows[np.argsort(table.labels[rows])] for rows in by_role])
        self._apex, self._alpha = table.apex[self._cones], table.exponent[self._cones[0]]
        count, self._is_power = len(self._alpha), self._alpha > 0
        self._touching = np.append(np.arange(count), np.flatnonzero(self._is_power))
        self._owners = np.append(self._touching, np.arange(count))
        self.spare = len(self._touching)
        self.rows = np.append(self._cones[0], len(table.role) + np.arange(self.spare))
        self.sources, self.factors = self._cones[:, self._owners], np.zeros((3, len(self.rows)))
        self.factors[0, :count], self.factors[0, count : self.spare] = -1.0, 1.0

    def with_own(self, pieces: Array) -> Array:
        """The pieces of the table, with bounds in place of the cones, and the spare rows."""
        pieces = np.hstack([pieces, np.repeat(np.array(Pieces())[:, None], self.spare, axis=1)])
        bounded = np.append(self._cones[1:], self.rows[: self.spare])
        pieces[:2, bounded] = [[0.0], [np.inf]]
        pieces[-1, self.rows[self.spare :]] = 1.0
        return pieces

    def place(self, position: Array, links: Links) -> None:
        """From here on, each row has that `position`."""
        self._cones, self.rows, self.sources = (
            position[each] for each in (self._cones, self.rows, self.sources)
        )
        self._links, self._slacks = links, links.of_rows(self._cones[1:])
        self._tangents, self.bends = np.split(links.of_rows(self.rows), [self.spare])
        self.bounds = np.append(self._slacks, self._tangents)

    def start(self) -> None:
        """At u = v, with unit forces."""
        ones = np.ones(len(self._alpha))
        self._turn(ones, ones, ones, ones)

    def follow(self, slacks: Array, y: Array) -> None:
        """After a step, each tangent turns to take over the force of its curvature."""
        (u, v), a, count = slacks[self._slacks], self._alpha, len(self._alpha)
        force = np.bincount(self._touching, -y[self._tangents])
        slopes, turn = self.factors[1:, :count], self.factors[1:, self.spare :] * y[self.bends]
        on_u, on_v = np.maximum(slopes - turn / force, _FLATTER * slopes)
        by_power = np.where(on_u > on_v, (on_u / a) ** (1 / (a - 1)), (on_v / (1 - a)) ** (1 / a))
        ratio = np.where(self._is_power, by_power, 1 / on_u)
        self._turn(clip(ratio, 1 / _STEEPEST, _STEEPEST), u, v, force)
        y[self.bends] = 0.0

    def _turn(self, ratio: Array, u: Array, v: Array, force: Array) -> None:
        """To touch where u/v has this ratio."""
        a, length = self._alpha, np.hypot(1.0, ratio)
        mean = ratio**a
        slopes = np.where(
            self._is_power, [a * mean / ratio, (1 - a) * mean], [1 / ratio, np.log(ratio) - 1]
        )
        self.factors = factors = self.factors.copy()
        factors[1:, : self.spare] = slopes[:, self._touching]
        factors[1:, self.spare :] = 1 / length, -ratio / length
        bend = force * np.where(self._is_power, a * (1 - a) * mean, 1.0)
        distance = (1 - a) * u / ratio + a * v
        self._links.compliance = self._links.compliance.copy()
        self._links.compliance[self.bends] = (ratio / length) ** 2 * distance / bend

    def distances(self, per_link: Array) -> Array:
        """With the residuals of the tangents, which may be very steep, as distances from them."""
        per_link = per_link.copy()
        per_link[self._tangents] /= np.linalg.norm(self.factors[:, : self.spare], axis=0)
        return per_link

    def image(self, per_row: Array) -> Array:
        """The values of its rows, from those of the terms' rows, which it overwrites."""
        per_row[self._cones] -= self._apex
        per_row[self.rows] = (self.factors * per_row[self.sources]).sum(axis=0)
        return per_row

    def adjoint(self, per_row: Array) -> Array:
        """The other way, for multipliers."""
        forces = self.factors * per_row[self.rows]
        per_row[self.rows] = 0.0
        return per_row + np.bincount(self.sources.ravel(), forces.ravel(), len(per_row))
