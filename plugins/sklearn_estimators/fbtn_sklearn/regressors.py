"""Regressors that scikit-learn lacks."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from scipy.special import expit

import fbtn_core as fbtn
from fbtn_core.extend import Array, SmoothTerm, nonnegative
from fbtn_sklearn.base import LinearRegressor, keep
from fbtn_sklearn.columns import by_position, checked_factors, group_labels
from fbtn_sklearn.composite import AnyPenalty
from fbtn_sklearn.hazards import Hazards, concordance
from fbtn_sklearn.penalties import group_lasso
from fbtn_sklearn.samples import Samples, survival_table, validated

LOG_LINK = ("poisson", "gamma", "tweedie")


class ByGroups(LinearRegressor):
    groups: Any
    positive = False

    def _by_position(self, features: int) -> Self:
        labels = group_labels(self.groups, features, getattr(self, "feature_names_in_", None))
        weights = by_position(self.weights, np.unique(labels).tolist(), "group")
        return self._with(groups=labels, weights=weights)

    def _penalty(self, data: Samples, value: float) -> fbtn.Proximable:
        factors = checked_factors(self.weights, len(np.unique(self.groups)), "groups")
        norms = group_lasso(self.groups, data.total * value, 1, factors)
        return norms + fbtn.NonNegative() if self.positive else norms


class GroupLasso(ByGroups):
    """Minimises ‖y - Xw‖²/(2n) + alpha Σ over groups of weight ‖w in the group‖.

    Parameters
    ----------
    groups : array, int or list of lists, optional
        A label per feature; the size of consecutive groups, one for all or a list that sums to the
        number of features; or each group's features. By default each feature is alone. Features
        may go by name: in those lists, or in a dict from name to label or from label to names.
    weights : array, optional
        One per group, in the order of the sorted labels or as a dict by label; 1 by default. 0
        frees a group, and inf drops it.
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
        standardize: bool = False,
    ) -> None:
        keep(self, locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model."""
        self._fit(self._samples(X, y, sample_weight), nonnegative("alpha", self.alpha))
        return self


class AnyRegressor(AnyPenalty, Hazards, LinearRegressor):
    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output, tags.target_tags.positive_only = True, self.loss in LOG_LINK
        return tags

    def _samples(self, X: Any, y: Any, sample_weight: Any, offset: Any = None) -> Samples:
        y = survival_table(y) if self.loss == "cox" else y
        return validated(self, X, y, sample_weight, offset, multi_output=True, y_numeric=True)

    def _losses(self, data: Samples) -> list[SmoothTerm]:
        return [data.loss(self.loss, self.fit_intercept, self.loss_params)]

    def _cox_rule(self) -> str:
        return (self.loss_params or {}).get("ties", "efron")

    def _outputs(self, data: Samples) -> tuple[int, ...]:
        return () if self.loss == "cox" else data.y.shape[1:]

    @property
    def _has_log_link(self) -> bool:
        return self.loss in LOG_LINK and (self.loss_params or {}).get("link", "log") == "log"

    def predict(self, X: Any, offset: Any = None) -> Array:
        """The predicted targets: means for a log link, chances for "binomial", or log hazards."""
        z = self._linear(X, offset)
        return np.exp(z) if self._has_log_link else expit(z) if self.loss == "binomial" else z

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, strata: Any = None) -> float:
        """R²; for Cox's loss, the concordance index."""
        if self.loss == "cox":
            return concordance(self.predict(X), y, sample_weight, strata)
        return super().score(X, y, sample_weight)


class CompositeRegressor(AnyRegressor):
    """Minimises the mean of any loss of Xw, plus alpha times any penalty of w.

    Parameters
    ----------
    loss : str
        A registered name: ``"least_squares"``, ``"huber"``, ``"poisson"``, ``"gamma"``,
        ``"tweedie"``, ``"cox"`` (with y as for `CoxRegression`) or a plugin's. Also ``"binomial"``
        for proportions, and ``"quantile"`` with ``loss_params={"quantile": 0.9}``.
    penalty : str or Proximable
        A registered name, or a term. Also ``"mcp"`` and ``"scad"``, which take ``gamma`` and
        ``groups``. Those are not convex: the fit is a stationary point, reached along a path.
    l1_ratio : float
        The share of alpha for that penalty. The rest is for ‖w‖²/2.
    weights, standardize, relax
        As for `Lasso`. With ``groups``, `weights` has one for each group.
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
        l1_ratio: Any = 1.0,
        weights: Any = None,
        standardize: bool = False,
        relax: Any = 0.0,
    ) -> None:
        keep(self, locals())

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, *, strata: Any = None
    ) -> Self:
        """`offset` is added to Xw, as the logarithm of an exposure is. `strata` is for "cox"."""
        data = self._with_strata(self._samples(X, y, sample_weight, offset), strata)
        self._fit(data, nonnegative("alpha", self.alpha))
        self._keep_hazards(data)
        return self
