"""A stand-in for scikit-learn's LassoCV."""

from __future__ import annotations

import numbers
from typing import Any, Self

import numpy as np
import scipy.sparse
from sklearn.model_selection import check_cv
from sklearn.utils.parallel import Parallel, delayed

import fbtn_core as fbtn
from fbtn_core import extend
from fbtn_core.extend import Array
from fbtn_sklearn.base import LinearRegressor, elastic_net, intercept_of


class LassoCV(LinearRegressor):
    """The lasso, with alpha chosen by cross-validation along a warm-started path.

    `alphas` is the values to try, or how many to space from the largest useful one down to `eps`
    times that. ``n_alphas`` is scikit-learn's older name for the number.
    """

    def __init__(
        self,
        *,
        eps: float = 1e-3,
        alphas: Any = 100,
        n_alphas: int | None = None,
        fit_intercept: bool = True,
        precompute: Any = "auto",
        max_iter: int = 1000,
        tol: float = 1e-4,
        copy_X: bool = True,
        cv: Any = None,
        verbose: int = False,
        n_jobs: int | None = None,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
    ) -> None:
        self.eps, self.alphas, self.n_alphas, self.cv = eps, alphas, n_alphas, cv
        self.fit_intercept = fit_intercept
        self.positive = positive
        self.max_iter = max_iter
        self.tol = tol
        self.verbose, self.n_jobs = verbose, n_jobs
        self.precompute = precompute
        self.copy_X = copy_X
        self.random_state = random_state
        self.selection = selection

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Choose alpha, then fit all the data with it."""
        X, y, weights, total = self._validated(X, y, sample_weight, y_numeric=True)
        f = fbtn.LeastSquares(X, y, sample_weight=weights, intercept=self.fit_intercept)
        self.alphas_ = self._grid(f, total)
        by_rows = X.tocsr() if scipy.sparse.issparse(X) else X
        folds = list(check_cv(self.cv).split(X, y))
        _check_fold_weights(folds, weights)
        run = Parallel(n_jobs=self.n_jobs, verbose=self.verbose, prefer="threads")
        errors = run(delayed(self._errors)(by_rows, y, weights, *fold) for fold in folds)
        self.mse_path_ = np.squeeze(np.transpose(errors))
        self.alpha_ = float(self.alphas_[np.argmin(np.mean(errors, axis=0))])
        self._fit_terms(f, elastic_net(total * self.alpha_, 1.0, self.positive), total)
        return self

    def _grid(self, f: fbtn.LeastSquares, total: float) -> Array:
        if self.alphas is not None and not isinstance(self.alphas, numbers.Integral):
            return np.sort(np.atleast_1d(extend.weights("alphas", self.alphas)))[::-1]
        size = extend.whole_number(
            "alphas", self.n_alphas or (100 if self.alphas is None else self.alphas), 1
        )
        largest = fbtn.lambda_max(f, lambda weight: elastic_net(weight, 1.0, self.positive)) / total
        floor = np.finfo(float).resolution
        return (
            np.geomspace(largest, largest * extend.positive("eps", self.eps), size)
            if largest > floor
            else np.full(size, floor)
        )

    def _errors(
        self, X: Any, y: Array, weights: Array | None, train: Array, test: Array
    ) -> list[float]:
        """The mean squared error on the test rows, for each alpha."""
        fitting, scoring = (None, None) if weights is None else (weights[train], weights[test])
        total = len(y[train]) if fitting is None else fitting.sum()
        f = fbtn.LeastSquares(
            X[train], y[train], sample_weight=fitting, intercept=self.fit_intercept
        )
        solver, held_out, errors = self._solver(f), X[test], []
        for alpha in self.alphas_:
            result = self._checked(solver.run(elastic_net(total * alpha, 1.0, self.positive)))
            residuals = held_out @ result.x + intercept_of(result) - y[test]
            errors.append(np.average(residuals**2, weights=scoring))
        return errors


def _check_fold_weights(folds: list[tuple[Array, Array]], weights: Array | None) -> None:
    for number, fold in enumerate(folds):
        for part, rows in zip(("training", "test"), fold, strict=True):
            if weights is not None and not weights[rows].any():
                raise ValueError(
                    f"sample_weight is zero for all the {part} samples of fold {number}. Drop the "
                    "samples of zero weight, or shuffle them with cv=KFold(shuffle=True)"
                )
