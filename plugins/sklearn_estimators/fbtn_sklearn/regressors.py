"""Regressors that scikit-learn lacks."""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

import fbtn_core as fbtn
from fbtn_core import extend
from fbtn_core.extend import Array, get_smooth, nonnegative
from fbtn_sklearn.base import LinearRegressor, named_penalty


class GroupLasso(LinearRegressor):
    """Minimises ‖y - Xw‖²/(2n) + alpha Σ over groups of weight ‖w in the group‖.

    Parameters
    ----------
    groups : array, int or list of lists, optional
        A label per feature; the size of consecutive groups, one for all or a list that sums to the
        number of features; or each group's features. By default each feature is alone.
    weights : array, optional
        One per group, in the order of the sorted labels; 1 by default.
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
    ) -> None:
        self.groups = groups
        self.alpha = alpha
        self.weights = weights
        self.fit_intercept = fit_intercept
        self.max_iter, self.tol, self.warm_start = max_iter, tol, warm_start

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model."""
        X, y, weights, total = self._validated(X, y, sample_weight, y_numeric=True)
        per_group = 1.0 if self.weights is None else extend.weights("weights", self.weights)
        g = fbtn.GroupL2(
            self._labels(X.shape[1]), total * nonnegative("alpha", self.alpha) * per_group
        )
        f = fbtn.LeastSquares(X, y, sample_weight=weights, intercept=self.fit_intercept)
        self._fit_terms(f, g, total)
        return self

    def _labels(self, features: int) -> Array:
        if self.groups is None or isinstance(self.groups, numbers.Integral):
            return np.arange(features) // extend.whole_number(
                "groups", 1 if self.groups is None else self.groups, 1
            )
        if np.ndim(next(iter(self.groups), 0)) == 0:
            return _labels_or_sizes(np.asarray(self.groups), features)
        members, labels = fbtn.selection(self.groups, features)
        if np.any(members.sum(axis=0) != 1):
            raise ValueError("groups must hold each feature exactly once")
        return labels @ members


def _labels_or_sizes(groups: Array, features: int) -> Array:
    are_sizes = groups.dtype.kind in "iu" and groups.sum() == features and (groups > 0).all()
    if len(groups) == features:
        if are_sizes and features > 1:
            warnings.warn(
                "groups is all ones. It is read as labels, so all the features form one group. "
                "If you mean sizes, with each feature alone, pass groups=1",
                stacklevel=4,
            )
        return groups
    if not are_sizes:
        raise ValueError(
            f"groups has {len(groups)} entries, but X has {features} features. Give one label per "
            f"feature, or sizes that sum to {features}"
        )
    return np.repeat(np.arange(len(groups)), groups)


class CompositeRegressor(LinearRegressor):
    """Minimises the mean of any loss of Xw, plus alpha times any penalty of w.

    Parameters
    ----------
    loss : str
        A registered name: ``"least_squares"``, ``"huber"``, ``"poisson"`` or a plugin's.
    penalty : str or Proximable
        A registered name, or a term.
    loss_params, penalty_params : dict, optional
        Further arguments of the named classes, such as ``{"delta": 2}`` or ``{"groups": labels}``.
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
    ) -> None:
        self.loss, self.loss_params, self.fit_intercept = loss, loss_params, fit_intercept
        self.penalty, self.penalty_params, self.alpha = penalty, penalty_params, alpha
        self.max_iter, self.tol, self.warm_start = max_iter, tol, warm_start

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output, tags.target_tags.positive_only = True, self.loss == "poisson"
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model."""
        X, y, weights, total = self._validated(
            X, y, sample_weight, multi_output=True, y_numeric=True
        )
        f = get_smooth(self.loss)(
            X, y, sample_weight=weights, intercept=self.fit_intercept, **(self.loss_params or {})
        )
        weight = total * nonnegative("alpha", self.alpha)
        self._fit_terms(f, named_penalty(self.penalty, self.penalty_params, weight), total)
        return self

    def predict(self, X: Any) -> Array:
        """The predicted targets; for the Poisson loss, the rates."""
        return np.exp(self._linear(X)) if self.loss == "poisson" else self._linear(X)
