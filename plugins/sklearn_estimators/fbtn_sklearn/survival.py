"""Cox's regression for times to an event, and the concordance index that scores it."""

from __future__ import annotations

from typing import Any, Self

import numpy as np

import fbtn_core as fbtn
from fbtn_core.extend import Array, SmoothTerm, nonnegative
from fbtn_sklearn.base import LinearEstimator, keep
from fbtn_sklearn.penalties import checked_factors, elastic_net
from fbtn_sklearn.samples import Samples, checked_weights, survival_table, validated


class CoxRegression(LinearEstimator):
    """Minimises the negative log of the partial likelihood over n, plus `ElasticNet`'s penalty.

    y has a column of times and one of events, which is 0 where a time is censored. It may also be
    scikit-survival's structured array, or times alone if none is censored.

    Parameters
    ----------
    ties : {"breslow", "efron"}
        With Breslow's rule, a sample weight of k equals k copies of the sample.
    """

    fit_intercept = False

    def __init__(
        self,
        alpha: float = 0.01,
        *,
        l1_ratio: float = 1.0,
        ties: str = "breslow",
        weights: Any = None,
        positive: bool = False,
        max_iter: int = 1000,
        tol: float = 1e-4,
        warm_start: bool = False,
        verbose: int = False,
    ) -> None:
        keep(self, locals())

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Self:
        """Fit the model. `offset` is added to the log hazards."""
        data = validated(self, X, survival_table(y), sample_weight, offset, multi_output=True)
        self._fit(data, nonnegative("alpha", self.alpha))
        return self

    def _losses(self, data: Samples) -> list[SmoothTerm]:
        return [data.loss("cox", False, {"ties": self.ties})]

    def _penalty(self, data: Samples, value: float) -> fbtn.Proximable:
        factors = checked_factors(self.weights, data.X.shape[1], "features")
        return elastic_net(data.total * value, self.l1_ratio, self.positive, factors)

    def _outputs(self, data: Samples) -> tuple[int, ...]:
        return ()

    def predict(self, X: Any, offset: Any = None) -> Array:
        """The log hazard ratios Xw. The higher, the sooner the event."""
        return self._linear(X, offset)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Harrell's concordance index: the share of comparable pairs that are ranked rightly."""
        return concordance(self.predict(X), y, sample_weight)


def concordance(risk: Array, y: Any, sample_weight: Any) -> float:
    """An event is compared with later times, and with censored ones at its own. Ties count half."""
    (time, event), given = (
        survival_table(y).astype(float).T,
        checked_weights(sample_weight, len(risk)),
    )
    if len(time) != len(risk):
        raise ValueError(f"y has {len(time)} rows, but X has {len(risk)}")
    weights, size = np.ones(len(risk)) if given is None else given, len(risk)
    ranks = np.unique(risk, return_inverse=True)[1]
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
    if not pairs:
        raise ValueError("y has no pair to compare: no event comes before another sample's time")
    return float(right / pairs)
