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
        everyone = np.arange(len(time))
        self._note_ties(group, efron * (places - self._before) / sizes[group], weights)
        # How many sets hold each sample, counted from the last: with and without tied events.
        self._held, self._surely_held = (
            (len(places) - ends.searchsorted(everyone, "right"))[self._rank]
            for ends in (self._through, self._before)
        )

    def _note_ties(self, group: Array, shares: Array, weights: Array) -> None:
        totals = np.bincount(group, weights[self.events])[group]
        self._shares = shares if shares.any() else None
        self.counts = totals / np.bincount(group)[group]
        self.factors = self.counts / weights[self.events]
        self.least = float(self.counts @ np.log((1 - shares) * totals))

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


class _IntervalRiskSets(_RiskSets):
    """With strata or starts, each sample is at risk over a run of the sorted times of events.

    Differences of running sums would cancel. So a run is split into nodes of a binary tree over
    those times, and each time adds up the nodes above it.
    """

    def __init__(
        self, time: Array, weights: Array, happened: Array, efron: bool, start: Array, strata: Array
    ) -> None:
        ranks = np.unique(np.r_[start, time], return_inverse=True)[1].reshape(2, -1)
        begins, ends = strata * (ranks.max() + 1) + ranks
        self.events = np.flatnonzero(happened)[np.argsort(ends[happened], kind="stable")]
        times, first, group, sizes = np.unique(ends[self.events], True, True, True)
        self._note_ties(
            group, efron * (np.arange(len(group)) - first[group]) / sizes[group], weights
        )
        self._group, self._times, self._size = group, len(times), len(time)
        # The run of an event stops before its own time, where it is among the tied ones.
        low, high = (times.searchsorted(each, "right") + len(times) for each in (begins, ends))
        high, pairs = high - happened, []
        while (running := low < high).any():
            left, right = (
                np.flatnonzero(running & (low % 2 == 1)),
                np.flatnonzero(running & (high % 2 == 1)),
            )
            pairs += [(left, low[left]), (right, high[right] - 1)]
            low, high = (low + 1) // 2, high // 2
        self._members, self._nodes = np.hstack([np.zeros((2, 0), int), *pairs])
        leaves = np.arange(len(times)) + len(times)
        self._above = [leaves >> level for level in range(int(leaves[-1]).bit_length())]

    def sums(self, per_sample: Array) -> Array:
        backend, times = backend_of(per_sample), self._times
        nodes = backend.segment_sum(backend.take(per_sample, self._members), self._nodes, 2 * times)
        others = sum(backend.take(nodes, above) for above in self._above)
        tied = backend.segment_sum(backend.take(per_sample, self.events), self._group, times)
        return backend.take(others, self._group) + self._kept(backend.take(tied, self._group))

    def spread(self, per_event: Array) -> Array:
        backend, times = backend_of(per_event), self._times
        by_time, tied = (
            backend.segment_sum(each, self._group, times)
            for each in (per_event, self._kept(per_event))
        )
        nodes = sum(backend.segment_sum(by_time, above, 2 * times) for above in self._above)
        others = backend.segment_sum(backend.take(nodes, self._nodes), self._members, self._size)
        return others + backend.scatter(self._size, self.events, backend.take(tied, self._group))

    def _kept(self, per_event: Array) -> Array:
        return (
            per_event if self._shares is None else _by_row(1 - self._shares, per_event) * per_event
        )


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

    def __init__(
        self,
        happened: Array,
        weights: Array | None,
        time: Array,
        efron: bool,
        start: Array | None = None,
        strata: Array | None = None,
    ) -> None:
        super().__init__(happened, weights)
        each = np.ones(len(time)) if weights is None else weights
        data = time, each, (happened > 0) & (each > 0), efron
        if start is None and strata is None:
            self._sets = _RiskSets(*data)
        else:
            start = np.full(len(time), -math.inf) if start is None else start
            strata = np.zeros(len(time), int) if strata is None else strata
            self._sets = _IntervalRiskSets(*data, start, strata)

    def intercept_guess(self, z: Array) -> Array:
        return namespace(z).zeros_like(z[0])

    def _common(self, given: Array) -> _Risks:
        xp, sets = namespace(given), self._sets
        z = backend_of(given).widened(given)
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
