"""Cox's partial likelihood. With the samples sorted by falling time, a risk set is a prefix.

So each sum over risk sets is a cumulative sum, and no matrix of pairs is formed.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fbtn_core.backends import Array, backend_of, namespace
from fbtn_core.smooth.loss import SampleHessian, SampleLoss
from fbtn_core.term import Movable


class _RiskSets(Movable):
    """The 0/1 matrix of events by samples, as two products. All arguments are on the host.

    Efron's rule takes the share k/d of a group of d tied events out of the set of the k-th.

    Attributes
    ----------
    events : array
        The sample behind each row.
    counts, factors : array
        The mean weight of the events at its time, and that over its own weight.
    least : float
        A lower bound on the loss: its value if only tied events were at risk, and all alike.
    """

    def __init__(self, time: Array, weights: Array, happened: Array, efron: bool) -> None:
        self._order = np.lexsort((happened, -time))
        self._rank = np.argsort(self._order)
        places = np.flatnonzero(happened[self._order])
        self.events = self._order[places]
        _, first, group, sizes = np.unique(
            -time[self.events], return_index=True, return_inverse=True, return_counts=True
        )
        self._before = places[first][group]  # samples in the set, without the tied events
        self._through = self._before + sizes[group]
        totals, everyone = np.bincount(group, weights[self.events])[group], np.arange(len(time))
        shares = efron * (places - self._before) / sizes[group]
        self._shares, self.counts = shares if shares.any() else None, totals / sizes[group]
        self.factors = self.counts / weights[self.events]
        self.least = float(self.counts @ np.log((1 - shares) * totals))
        # How many sets hold each sample, counted from the last: with and without tied events.
        self._held, self._surely_held = (
            (len(places) - ends.searchsorted(everyone, "right"))[self._rank]
            for ends in (self._through, self._before)
        )

    def sums(self, per_sample: Array) -> Array:
        take = backend_of(per_sample).take
        running = _running_sums(take(per_sample, self._order))
        whole = take(running, self._through)
        if self._shares is None:
            return whole
        shares = _by_row(self._shares, whole)
        return (1 - shares) * whole + shares * take(running, self._before)

    def spread(self, per_event: Array) -> Array:
        """The adjoint of `sums`."""
        backend = backend_of(per_event)

        def from_last(values: Array, held: Array) -> Array:
            return backend.take(_running_sums(backend.xp.flip(values, axis=0)), held)

        if self._shares is None:
            return from_last(per_event, self._held)
        shares = _by_row(self._shares, per_event)
        whole = from_last((1 - shares) * per_event, self._held)
        return whole + from_last(shares * per_event, self._surely_held)


class _Risks(NamedTuple):
    """In float64, which long sums and the range of exp need. z is moved to the middle of it."""

    z: Array
    hazards: Array  # exp(z), by sample
    totals: Array  # of the weighted hazards, by risk set
    expected: Array  # events of each sample, per unit of its weight
    like: Array


class CoxLoss(SampleLoss):
    """Targets are 1 for an event, and 0 for a censored time. Arguments are on the host."""

    ignores_shift = exact_guess = True

    def __init__(self, happened: Array, weights: Array | None, time: Array, efron: bool) -> None:
        super().__init__(happened, weights)
        each = np.ones(len(time)) if weights is None else weights
        self._sets = _RiskSets(time, each, (happened > 0) & (each > 0), efron)

    def intercept_guess(self, z: Array) -> Array:
        return namespace(z).zeros_like(z[0])

    def _common(self, given: Array) -> _Risks:
        xp, sets = namespace(given), self._sets
        z = xp.astype(given, xp.float64)
        if self.weights is not None:  # a sample of no weight must not stretch the range
            z = xp.where(self.weights > 0, z, backend_of(z).take(z, sets.events[:1]))
        z = z - (xp.max(z) + xp.min(z)) / 2
        hazards = xp.exp(z)
        totals = sets.sums(self.weighted(hazards))
        return _Risks(z, hazards, totals, hazards * sets.spread(sets.counts / totals), given)

    def _values(self, risks: _Risks) -> Array:
        backend, sets = backend_of(risks.z), self._sets
        xp, logs = backend.xp, sets.factors * backend.xp.log(risks.totals)
        values = backend.scatter(risks.z.shape[0], sets.events, logs) - self.targets * risks.z
        return xp.where(xp.isfinite(risks.expected), values, math.inf)

    def _slopes(self, risks: _Risks) -> Array:
        return namespace(risks.z).astype(risks.expected - self.targets, risks.like.dtype)

    def _curvatures(self, risks: _Risks) -> Array:
        return namespace(risks.z).astype(risks.expected, risks.like.dtype)

    def _hessian(self, risks: _Risks) -> SampleHessian:
        diagonal = self.weighted(self._curvatures(risks))
        return _RiskHessian(diagonal, self._sets, self.weighted(risks.hazards), risks.totals)

    def _slacks(self, risks: _Risks, t: float) -> Array:
        """The conjugate has no closed form. Its chord from 0 to the gradient bounds it."""
        return (1 - t) * (self._values(risks) - self._sets.least / self.mass)

    def secant_curvature(self, value: float, steepness: float) -> float:
        return steepness  # z has no units


class _RiskHessian(SampleHessian):
    """The sum over events of the covariance of dz in the risk set."""

    ties_samples = True

    def __init__(self, diagonal: Array, sets: _RiskSets, hazards: Array, totals: Array) -> None:
        super().__init__(diagonal)
        self._sets, self._hazards, self._totals = sets, hazards, totals

    def apply(self, dz: Array) -> Array:
        sets, hazards, totals = self._sets, _by_row(self._hazards, dz), _by_row(self._totals, dz)
        means = sets.sums(hazards * dz) / totals
        pulled = hazards * sets.spread(_by_row(sets.counts, dz) * means / totals)
        return _by_row(self.diagonal, dz) * dz - namespace(dz).astype(pulled, dz.dtype)


def _running_sums(values: Array) -> Array:
    return namespace(values).cumulative_sum(values, axis=0, include_initial=True)


def _by_row(vector: Array, like: Array) -> Array:
    return vector if like.ndim == 1 else vector[:, None]
