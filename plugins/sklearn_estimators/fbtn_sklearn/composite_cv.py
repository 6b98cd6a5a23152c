"""Cross-validation for any loss with any penalty."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from scipy.special import xlogy

import fbtn_core as fbtn
from fbtn_core.extend import Array
from fbtn_sklearn.base import Fits, keep
from fbtn_sklearn.classifiers import AnyClassifier
from fbtn_sklearn.regressors import AnyRegressor, ByGroups
from fbtn_sklearn.samples import Samples
from fbtn_sklearn.selection import PathCV, without_single_settings

_LOG_ZERO = -1e6


class _CompositeCV(PathCV):
    _measure = "held-out loss"

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, **params: Any
    ) -> Self:
        """Choose alpha, then fit all the data. `params` is metadata for the splitter and scorer."""
        self._search(self._samples(X, y, sample_weight, offset), sample_weight, params)
        return self

    def _search(self, data: Samples, sample_weight: Any, params: Mapping[str, Any]) -> None:
        grids, losses = self._select(data, self.alphas, self._routed("fit", sample_weight, params))
        self.alphas_ = grids if len(grids) > 1 else grids[0]
        self.loss_path_ = without_single_settings(losses)

    def _held_out(self, fits: Fits, train: Samples, test: Samples) -> Array:
        if self.loss != "cox":
            losses = self._summed(fits.predictions(test), test)
            # A constant that varies by fold would swell the error bars.
            if self.loss == "binomial":
                least = -(xlogy(test.y, test.y) + xlogy(1 - test.y, 1 - test.y))
                losses -= np.sum(least.T * (1 if test.weights is None else test.weights))
            elif getattr(self, "_has_log_link", False):
                exact = np.log(test.y, out=np.full(test.y.shape, _LOG_ZERO), where=test.y > 0)
                losses -= self._summed(exact.reshape(1, len(exact), -1), test)
            return losses / test.total
        # Risk sets within a small fold say little. So take what it adds to the loss of the others.
        known, new = fits.predictions(train), fits.predictions(test)
        weights = None if test.weights is None else np.r_[train.weights, test.weights]
        strata = None if test.strata is None else np.r_[train.strata, test.strata]
        both = Samples(None, np.r_[train.y, test.y], weights, None, strata)
        added = self._summed(np.hstack([known, new]), both) - self._summed(known, train)
        return added / test.total

    def _summed(self, predictions: Array, data: Samples) -> Array:
        """The loss of each value's predictions, which stand in for the features."""
        model, totals = self._with(fit_intercept=False), []
        for z in predictions:
            losses = model._losses(data._replace(X=z, offset=None))
            picks = np.split(np.eye(z.shape[1]), len(losses), axis=1)
            totals.append(sum(f(x.reshape(f.shape)) for f, x in zip(losses, picks, strict=True)))
        return np.array(totals)


class CompositeRegressorCV(AnyRegressor, _CompositeCV):
    """`CompositeRegressor`, with alpha chosen by cross-validation along a warm-started path.

    Parameters
    ----------
    alphas : int or list
        The values to try, or how many to space from the largest of use down to `eps` times that.
        A ridge has no largest, so its grid is twice as many decades long.
    rule : {"min", "1se"}
        The alpha with the least mean loss, or the largest within one standard error of that.
    scoring : str or callable, optional
        A scorer of scikit-learn. By default, the loss itself on the held-out samples.
    verbose : bool
        Show a progress bar.

    Attributes
    ----------
    alpha_, alphas_, alpha_min_, alpha_1se_
    l1_ratio_, relax_ : float
        The best of each, if it was a list. `loss_path_` then has an axis for it in front.
    coef_path_, intercept_path_ : array
        The fits of all the data, with the alphas on the last axis.
    loss_path_ : array
        By alpha and fold: the mean held-out loss, which for a log link is half the deviance, or
        the negated score.
    """

    def __init__(
        self,
        loss: str = "least_squares",
        penalty: str | fbtn.Proximable = "l1",
        *,
        loss_params: Mapping[str, Any] | None = None,
        penalty_params: Mapping[str, Any] | None = None,
        alphas: Any = 100,
        eps: float = 1e-3,
        cv: Any = None,
        rule: str = "min",
        scoring: Any = None,
        fit_intercept: bool = True,
        max_iter: int = 1000,
        tol: float = 1e-4,
        verbose: int = False,
        n_jobs: int | None = None,
        l1_ratio: Any = 1.0,
        weights: Any = None,
        standardize: bool = False,
        relax: Any = 0.0,
    ) -> None:
        keep(self, locals())

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        offset: Any = None,
        *,
        strata: Any = None,
        **params: Any,
    ) -> Self:
        """Choose alpha, then fit all the data. `params` is metadata for the splitter and scorer."""
        data = self._with_strata(self._samples(X, y, sample_weight, offset), strata)
        self._search(data, sample_weight, params)
        self._keep_hazards(data)
        return self


class CompositeClassifierCV(AnyClassifier, _CompositeCV):
    """`CompositeClassifier`, cross-validated as by `CompositeRegressorCV` on stratified folds."""

    def __init__(
        self,
        loss: str = "logistic",
        penalty: str | fbtn.Proximable = "l1",
        *,
        loss_params: Mapping[str, Any] | None = None,
        penalty_params: Mapping[str, Any] | None = None,
        alphas: Any = 100,
        eps: float = 1e-3,
        cv: Any = None,
        rule: str = "min",
        scoring: Any = None,
        fit_intercept: bool = True,
        class_weight: Any = None,
        max_iter: int = 1000,
        tol: float = 1e-4,
        verbose: int = False,
        n_jobs: int | None = None,
        l1_ratio: Any = 1.0,
        weights: Any = None,
        standardize: bool = False,
        relax: Any = 0.0,
    ) -> None:
        keep(self, locals())


class GroupLassoCV(ByGroups, PathCV):
    """`GroupLasso`, cross-validated as by `CompositeRegressorCV`. It has ``mse_path_``."""

    def __init__(
        self,
        groups: Any = None,
        *,
        weights: Any = None,
        positive: bool = False,
        alphas: Any = 100,
        eps: float = 1e-3,
        cv: Any = None,
        rule: str = "min",
        fit_intercept: bool = True,
        max_iter: int = 1000,
        tol: float = 1e-4,
        verbose: int = False,
        n_jobs: int | None = None,
        standardize: bool = False,
    ) -> None:
        keep(self, locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        """Choose alpha, then fit all the data with it. `params` is metadata for the splitter."""
        data = self._samples(X, y, sample_weight)
        grids, losses = self._select(data, self.alphas, self._routed("fit", sample_weight, params))
        self.alphas_, self.mse_path_ = grids[0], losses[0, 0]
        return self
