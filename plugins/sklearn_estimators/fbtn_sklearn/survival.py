"""Cox's regression for times to an event."""

from __future__ import annotations

from typing import Any, Self

import fbtn_core as fbtn
from fbtn_core.extend import Array, SmoothTerm, nonnegative
from fbtn_sklearn.base import keep
from fbtn_sklearn.columns import checked_factors
from fbtn_sklearn.hazards import Hazards, concordance
from fbtn_sklearn.penalties import elastic_net
from fbtn_sklearn.samples import Samples, survival_table, validated


class CoxRegression(Hazards):
    """Minimises the negative log of the partial likelihood over n, plus `ElasticNet`'s penalty.

    y has a column of times and one of events, which is 0 where a time is censored. It may also be
    scikit-survival's structured array, or times alone if none is censored. With three columns, of
    start, stop and event, a row is at risk after its start and up to its stop.

    Parameters
    ----------
    ties : {"breslow", "efron"}
        With Breslow's rule, a sample weight of k equals k copies of the sample.
    """

    fit_intercept, loss = False, "cox"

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
        standardize: bool = False,
    ) -> None:
        keep(self, locals())

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, *, strata: Any = None
    ) -> Self:
        """`offset` is added to the log hazards. Each label of `strata` has its own baseline."""
        data = validated(self, X, survival_table(y), sample_weight, offset, multi_output=True)
        self._fit(data := self._with_strata(data, strata), nonnegative("alpha", self.alpha))
        self._keep_hazards(data)
        return self

    def _cox_rule(self) -> str:
        return self.ties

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

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, strata: Any = None) -> float:
        """Harrell's concordance index: the share of comparable pairs that are ranked rightly."""
        return concordance(self.predict(X), y, sample_weight, strata)
