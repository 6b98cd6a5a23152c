"""The complementary pairs of the interior-point method.

In each pair, t is the distance of a multiplier from its limit, and s the part of its row's excess
on that side. Asking s t = μ in place of 0 rounds the kink.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from fbtn_core.backends import NUMPY, Array
from fbtn_core.solvers.interior_point.links import Links

INSIDE = 0.01  # the least distance of the first point from the boundary
_BARELY = 1e-18  # and that of a projected one
FALL = 1e-3  # what is left of an s or a t that must stay positive, if a step would cross zero
_FIRST_MULTIPLIER = 30.0  # at least, since multipliers fall in long steps but rise in short ones


class Pairs(ABC):
    """Pairs of one kind. A step makes ds + (s / t) dt equal to a target.

    Attributes
    ----------
    count : int
        How many products s t there are.
    links : array
        Those that a curve or a cone has taken over.
    to_boundary : float
        The share of the way to the boundary that a step may go.
    """

    s: Array
    t: Array
    count: int
    links: Array
    to_boundary = 0.995

    @abstractmethod
    def begin(self, excess: Array, y: Array, room: float) -> None:
        """From the links' least squares, shifted at least `room` inside. `y` follows."""

    @abstractmethod
    def project(self, excess: Array, y: Array) -> None:
        """To the nearest pairs that are complementary but for rounding. `y` follows."""

    @abstractmethod
    def per_link(self, per_pair: Array) -> Array:
        """What s adds to the excess, to make the primal residual."""

    def gap(self, s: Array, t: Array) -> float:
        """How far the products s t are from those of a solution."""
        return float(s @ t)

    def misfit(self, y: Array) -> float:
        """How far t is from what the multipliers make it, if steps do not keep them in step."""
        return 0.0

    @abstractmethod
    def linearise(self) -> Array:
        """Prepare for steps from here. Returns the compliance that s / t gives each link."""

    def predicted(self) -> Array:
        """The target for μ = 0."""
        return -self.s

    @abstractmethod
    def centred(self, mu: float, ds: Array, dt: Array) -> Array:
        """The target for s t = μ, less the product of these steps."""

    def aim(self, target: Array) -> Array:
        """What a target adds to the primal residual."""
        return self.per_link(target)

    @abstractmethod
    def follow(self, target: Array, dy: Array) -> tuple[Array, Array]:
        """The ds and dt that go with a step of the multipliers."""

    def steepness(self, values: Array, change: Array) -> float:
        """One over the step that first reaches the boundary; at most 0 if none does."""
        return -NUMPY.least(change / values) if len(values) else 0.0


class SlopePairs(Pairs):
    """One for each finite slope of a link: those of the low slopes, then those of the high ones."""

    def __init__(self, links: Links, in_cones: Array | None = None) -> None:
        """The bounds `in_cones` keep their s and t apart from zero, since their ratios matter."""
        self._in_cones = in_cones
        self._links, self._lows = links, len(links.low[links.lows])
        self._limits = np.concatenate([links.low[links.lows], -links.high[links.highs]])
        self.count = len(self._limits)

    def per_link(self, per_pair: Array, combine: np.ufunc = np.subtract) -> Array:
        links, total = self._links, np.zeros(len(self._links.low))
        total[links.lows] = per_pair[: self._lows]
        combine(total[links.highs], per_pair[self._lows :], out=total[links.highs])
        return total

    def _per_pair(self, per_link: Array) -> Array:
        """The adjoint of `per_link`."""
        return np.concatenate([per_link[self._links.lows], -per_link[self._links.highs]])

    def begin(self, excess: Array, y: Array, room: float) -> None:
        links, s, t = self._links, self._per_pair(-excess), self._per_pair(y) - self._limits
        bound = self._per_pair(1.0 * np.isfinite(links.low - links.high)) == 0
        if not bound.all():
            s[~bound] = np.maximum(s[~bound], 0) + np.mean(abs(s[~bound])) + INSIDE / 10
        if bound.any():
            s[bound], t[bound] = shifts_inside(s[bound], t[bound], room)
            t[bound] *= max(_FIRST_MULTIPLIER / t[bound].max(), 1.0)
            np.copyto(y, self.per_link(t), where=self.per_link(1.0 * bound) != 0)
        self.s, self.t = s, t

    def resume(self, excess: Array, y: Array, mu: float) -> None:
        """From a solution for nearby data: the nearest pairs whose product is μ. `y` follows."""
        links, s, t = self._links, self._per_pair(-excess), self._per_pair(y) - self._limits
        larger = abs(s - t) / 2 + np.sqrt((s - t) ** 2 / 4 + mu)
        # At a kink, the two t of one link add up to its width.
        width = abs(self._per_pair(links.high - links.low))
        moved = np.minimum(np.where(t > s, larger, mu / larger), width / 2)
        moves = (t <= width / 2) & (moved > t)
        y += self.per_link(np.where(moves, moved - t, 0.0))
        self.t = np.maximum(self._per_pair(y) - self._limits, np.minimum(moved, mu / larger))
        self.s = np.maximum(s, mu / self.t)

    def project(self, excess: Array, y: Array) -> None:
        links, trial = self._links, y + excess
        nearest = np.clip(trial, links.low, links.high)
        s = np.maximum(self._per_pair(nearest - trial), _BARELY)
        t = np.maximum(self._per_pair(nearest) - self._limits, _BARELY)
        if (own := self._in_cones) is not None:
            pairs = self._lows + own  # they are lower bounds, whose links come first
            s[pairs] = np.maximum(excess[own], FALL * self.s[pairs])
            t[pairs] = np.maximum(-y[own], FALL * self.t[pairs])
            nearest[own] = -t[pairs]
        self.s, self.t = s, t
        np.copyto(y, nearest, where=np.isfinite(links.low) | np.isfinite(links.high))

    def linearise(self) -> Array:
        self._ratio = self.s / self.t
        return self.per_link(self._ratio, np.add)

    def centred(self, mu: float, ds: Array, dt: Array) -> Array:
        return (mu - ds * dt) / self.t - self.s

    def follow(self, target: Array, dy: Array) -> tuple[Array, Array]:
        dt = self._per_pair(dy)
        return target - self._ratio * dt, dt

    def holding(self) -> Array:
        """The links whose rows are heading for their levels."""
        return self.per_link(1.0 * (self.s > self.t), np.add) == 0


def shifts_inside(s: Array, t: Array, room: float) -> tuple[Array, Array]:
    """Mehrotra's shifts to positive pairs of like products. A distant bound gets a tiny t."""
    usual = max(-s.min(), room, 1 / INSIDE)  # for when most of the bounds are distant
    s, t = (each + max(-1.5 * each.min(), room) for each in (s, t))
    near = np.minimum(s, min(np.median(s), usual) / INSIDE)
    return s + near @ t / (2 * t.sum()), (t + near @ t / (2 * near.sum())) * near / s
