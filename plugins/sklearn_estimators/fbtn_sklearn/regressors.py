"""Regressors that scikit-learn lacks."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

import fbtn_core as fbtn
from fbtn_core.extend import Array, SmoothTerm, nonnegative
from fbtn_sklearn.base import LinearRegressor, keep
from fbtn_sklearn.penalties import checked_factors, group_labels, named_penalty, scaled
from fbtn_sklearn.samples import Samples, survival_table, validated
from fbtn_sklearn.survival import concordance

LOG_LINK = ("poisson", "gamma", "tweedie")


class ByGroups(LinearRegressor):
    positive = False

    def _penalty(self, data: Samples, value: float) -> fbtn.Proximable:
        labels = group_labels(self.groups, data.X.shape[1])
        factors = checked_factors(self.weights, len(np.unique(labels)), "groups")
        norms = fbtn.GroupL2(labels, scaled(factors, data.total * value))
        return norms + fbtn.NonNegative() if self.positive else norms


class GroupLasso(ByGroups):
    """Minimises ‖y - Xw‖²/(2n) + alpha Σ over groups of weight ‖w in the group‖.

    Parameters
    ----------
    groups : array, int or list of lists, optional
        A label per feature; the size of consecutive groups, one for all or a list that sums to the
        number of features; or each group's features. By default each feature is alone.
    weights : array, optional
        One per group, in the order of the sorted labels; 1 by default. 0 frees a group, and inf
        drops it.
    positive : bool
        No coefficient may be negative.
    """

    def __init__(
        self,
        groups: Any = None,
        alpha: float = 1.0,
        *,
        weights: Any = None,
        fit_intercept: bool = True,
        max_iter: int = 1000,
        tol: float = 1e-4,
        warm_start: bool = False,
        positive: bool = False,
        verbose: int = False,
    ) -> None:
        keep(self, locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model."""
        self._fit(self._samples(X, y, sample_weight), nonnegative("alpha", self.alpha))
        return self


class AnyRegressor(LinearRegressor):
    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output, tags.target_tags.positive_only = True, self.loss in LOG_LINK
        return tags

    def _samples(self, X: Any, y: Any, sample_weight: Any, offset: Any = None) -> Samples:
        y = survival_table(y) if self.loss == "cox" else y
        return validated(self, X, y, sample_weight, offset, multi_output=True, y_numeric=True)

    def _losses(self, data: Samples) -> list[SmoothTerm]:
        return [data.loss(self.loss, self.fit_intercept, self.loss_params)]

    def _penalty(self, data: Samples, value: float) -> fbtn.Proximable:
        return named_penalty(self.penalty, self.penalty_params, data.total * value)

    def _outputs(self, data: Samples) -> tuple[int, ...]:
        return () if self.loss == "cox" else data.y.shape[1:]

    def predict(self, X: Any, offset: Any = None) -> Array:
        """The predicted targets: means for a loss with a log link, log hazards for Cox's."""
        z = self._linear(X, offset)
        return np.exp(z) if self.loss in LOG_LINK else z

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R²; for Cox's loss, the concordance index."""
        if self.loss == "cox":
            return concordance(self.predict(X), y, sample_weight)
        return super().score(X, y, sample_weight)


class CompositeRegressor(AnyRegressor):
    """Minimises the mean of any loss of Xw, plus alpha times any penalty of w.

    Parameters
    ----------
    loss : str
        A registered name: ``"least_squares"``, ``"huber"``, ``"poisson"``, ``"gamma"``,
        ``"tweedie"``, ``"cox"`` (with y as for `CoxRegression`) or a plugin's.
    penalty : str or Proximable
        A registered name, or a term.
    loss_params, penalty_params : dict, optional
        Further arguments of the named classes, such as ``{"delta": 2}`` or ``{"groups": labels}``.
    verbose : bool
        Print a row per iteration.
    """

    def __init__(
        self,
        loss: str = "least_squares",
        penalty: str | fbtn.Proximable = "l1",
        alpha: float = 1.0,
        *,
        loss_params: Mapping[str, Any] | None = None,
        penalty_params: Mapping[str, Any] | None = None,
        fit_intercept: bool = True,
        max_iter: int = 1000,
        tol: float = 1e-4,
        warm_start: bool = False,
        verbose: int = False,
    ) -> None:
        keep(self, locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Self:
        """Fit the model. `offset` is added to Xw, as the logarithm of an exposure is."""
        self._fit(self._samples(X, y, sample_weight, offset), nonnegative("alpha", self.alpha))
        return self
