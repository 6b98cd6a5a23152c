"""What the Cox models share: strata, the baseline hazard, survival curves and the concordance."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from fbtn_core.extend import Array, real_array
from fbtn_sklearn.base import LinearEstimator
from fbtn_sklearn.samples import Samples, checked_weights, survival_table, times


class StepFunction(NamedTuple):
    """It is ``y[k]`` from the time ``x[k]`` on, and `first` before any. Call it with times."""

    x: Array
    y: Array
    first: float

    def __call__(self, times: Any) -> Array:
        return np.r_[self.first, self.y][np.searchsorted(self.x, times, "right")]


def _is_cox(model: Hazards) -> bool:
    return model.loss == "cox"


class Hazards(LinearEstimator):
    loss: str
    strata_: Array | None = None

    def _with_strata(self, data: Samples, strata: Any) -> Samples:
        if _is_cox(self):
            self.strata_, codes = (None, None) if strata is None else _labels(strata, len(data.y))
            return data._replace(strata=codes)
        if strata is not None:
            raise ValueError(f'strata needs the loss "cox", not {self.loss!r}')
        return data

    def _cox_rule(self) -> str:
        raise NotImplementedError

    def _keep_hazards(self, data: Samples) -> None:
        """Those of a sample with the mean risk score, since that of zeros may overflow."""
        if not _is_cox(self):
            return
        z = times(data.X, self.coef_) + (0.0 if data.offset is None else data.offset)
        weights = np.ones(len(z)) if data.weights is None else data.weights
        self._centre = float(np.average(z, weights=weights))
        risks, efron = weights * np.exp(z.astype(float) - self._centre), self._cox_rule() == "efron"
        self._hazards = [
            _cumulative_hazard(data.y[rows], weights[rows], risks[rows], efron)
            for rows in _each_stratum(data.strata, len(z))
        ]

    @property
    def baseline_hazard_(self) -> Any:
        """The cumulative hazard at X = 0, as a function of time; with strata, a dict of them."""
        if "_hazards" not in vars(self):
            raise AttributeError("baseline_hazard_ needs a Cox model that this release has fitted")
        found = [each._replace(y=each.y * np.exp(-self._centre)) for each in self._hazards]
        return (
            found[0]
            if self.strata_ is None
            else dict(zip(self.strata_.tolist(), found, strict=True))
        )

    @available_if(_is_cox)  # type: ignore[untyped-decorator]
    def predict_survival_function(
        self, X: Any, times: Any = None, *, strata: Any = None, offset: Any = None
    ) -> Array:
        """Each sample's chance to have had no event yet.

        With `times`, an array by sample and time. Otherwise one function of time for each sample,
        which has its steps as ``x`` and ``y``. A model that was fitted with strata needs them.
        """
        check_is_fitted(self, "_hazards")
        risks = np.exp(self._linear(X, offset).astype(float) - self._centre)
        curves = np.empty(len(risks), object)
        for k, code in enumerate(self._codes(strata, len(risks))):
            hazard = self._hazards[code]
            curves[k] = StepFunction(hazard.x, np.exp(-risks[k] * hazard.y), 1.0)
        if times is None:
            return curves
        wanted = real_array("times", times, infinite=True)
        return np.array([curve(wanted) for curve in curves])

    def _codes(self, strata: Any, samples: int) -> Array:
        if (strata is None) != (self.strata_ is None):
            how = "with strata, so pass them" if strata is None else "without strata"
            raise ValueError(f"the model was fitted {how}")
        if self.strata_ is None:
            return np.zeros(samples, int)
        labels, codes = _labels(strata, samples)
        places = {label: k for k, label in enumerate(self.strata_.tolist())}
        if unknown := [label for label in labels.tolist() if label not in places]:
            raise ValueError(f"the stratum {unknown[0]!r} was not in the data of the fit")
        return np.array([places[label] for label in labels.tolist()])[codes]


def _labels(strata: Any, samples: int) -> tuple[Array, Array]:
    given = np.asarray(strata)
    if given.shape != (samples,):
        raise ValueError(f"strata has shape {given.shape}, but X has {samples} samples")
    if any(label is None or label != label for label in given.tolist()):
        raise ValueError("strata has a missing label")
    return np.unique(given, return_inverse=True)


def _each_stratum(codes: Array | None, samples: int) -> list[Array]:
    if codes is None:
        return [np.arange(samples)]
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])


def _cumulative_hazard(y: Array, weights: Array, risks: Array, efron: bool) -> StepFunction:
    """Breslow's estimate, or its form for Efron's rule."""
    time, events = y[:, -2], np.flatnonzero((y[:, -1] > 0) & (weights > 0))
    events = events[np.argsort(time[events])]
    steps, first, group, sizes = np.unique(time[events], True, True, True)

    def later(ends: Array) -> Array:
        order = np.argsort(ends)
        return np.r_[np.cumsum(risks[order][::-1])[::-1], 0.0][ends[order].searchsorted(steps)]

    at_risk = later(time) - (later(y[:, 0]) if y.shape[1] == 3 else 0.0)
    count, tied = (np.bincount(group, each[events], len(steps)) for each in (weights, risks))
    gone = efron * (np.arange(len(events)) - first[group]) / sizes[group]
    jumps = (count / sizes)[group] / (at_risk[group] - gone * tied[group])
    return StepFunction(steps, np.cumsum(np.bincount(group, jumps, len(steps))), 0.0)


def concordance(risk: Array, y: Any, sample_weight: Any, strata: Any = None) -> float:
    """An event is compared with the others at risk then, in its stratum. Ties count half."""
    table, given = survival_table(y).astype(float), checked_weights(sample_weight, len(risk))
    if len(table) != len(risk):
        raise ValueError(f"y has {len(table)} rows, but X has {len(risk)}")
    weights, counts = np.ones(len(risk)) if given is None else given, np.zeros(2)
    for rows in _each_stratum(None if strata is None else _labels(strata, len(risk))[1], len(risk)):
        columns = np.array([risk[rows], *table[rows].T[-2:], weights[rows]])
        if table.shape[1] == 3:  # a sample is taken out again for the events up to its start
            entering = [risk[rows], table[rows, 0], 0 * rows, -weights[rows]]
            columns = np.hstack([columns, entering])
        counts += _ranked_pairs(*columns)
    if not counts[1] > 0:
        raise ValueError("y has no pair to compare: no event comes before another sample's time")
    return float(counts[0] / counts[1])


def _ranked_pairs(risk: Array, time: Array, event: Array, weights: Array) -> tuple[float, float]:
    """The weight of the pairs that are ranked rightly, and that of all."""
    size, ranks = len(risk), np.unique(risk, return_inverse=True)[1]
    stages = np.unique(2 * np.unique(time, return_inverse=True)[1] - event, return_inverse=True)[1]
    right = pairs = 0.0
    # Each pair is counted at the highest bit in which its two stages differ.
    for bit in range(int(stages.max()).bit_length()):
        later, keys = (stages >> bit) % 2 == 1, (stages >> (bit + 1)) * size + ranks
        order = np.argsort(keys[later])
        ordered, running = keys[later][order], np.r_[0, np.cumsum(weights[later][order])]
        asking = ~later & (event != 0)
        own, base = keys[asking], keys[asking] - ranks[asking]
        first, below, through, last = (
            running[ordered.searchsorted(each)] for each in (base, own, own + 1, base + size)
        )
        right += weights[asking] @ ((below + through) / 2 - first)
        pairs += weights[asking] @ (last - first)
    return right, pairs
