"""A stand-in for scikit-learn's LassoCV."""

from __future__ import annotations

import numbers
import time
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
import scipy.sparse
from sklearn.model_selection import check_cv
from sklearn.utils.parallel import Parallel, delayed

import fbtn_core as fbtn
from fbtn_core import extend
from fbtn_core.extend import Array
from fbtn_sklearn.base import LinearRegressor, intercept_of

_QUICK_SOLVE = 5e-3  # seconds
_FEW_FEATURES = 100  # up to so many, a step along a path would be mostly overhead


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
        errors = self._each_fold(partial(self._errors, by_rows, y, weights), folds)
        self.mse_path_ = np.squeeze(np.transpose(errors))
        self.alpha_ = float(self.alphas_[np.argmin(np.mean(errors, axis=0))])
        self._fit_terms(f, _lasso(total * self.alpha_, self.positive), total)
        return self

    def _each_fold(self, errors: Callable[..., Array], folds: list[Any]) -> list[Array]:
        """Quick solves are mostly Python, where threads only get in each other's way."""
        started = time.perf_counter()
        first = errors(*folds[0])
        quick = time.perf_counter() - started < _QUICK_SOLVE * len(self.alphas_)
        run = Parallel(n_jobs=1 if quick else self.n_jobs, verbose=self.verbose, prefer="threads")
        return [first, *run(delayed(errors)(*fold) for fold in folds[1:])]

    def _grid(self, f: fbtn.LeastSquares, total: float) -> Array:
        if self.alphas is not None and not isinstance(self.alphas, numbers.Integral):
            return np.sort(np.atleast_1d(extend.weights("alphas", self.alphas)))[::-1]
        size = extend.whole_number(
            "alphas", self.n_alphas or (100 if self.alphas is None else self.alphas), 1
        )
        largest = fbtn.lambda_max(f, lambda weight: _lasso(weight, self.positive)) / total
        floor = np.finfo(float).resolution
        return (
            np.geomspace(largest, largest * extend.positive("eps", self.eps), size)
            if largest > floor
            else np.full(size, floor)
        )

    def _errors(self, X: Any, y: Array, weights: Array | None, train: Array, test: Array) -> Array:
        """The mean squared error on the test rows, for each alpha."""
        fitting, scoring = (None, None) if weights is None else (weights[train], weights[test])
        total = len(y[train]) if fitting is None else fitting.sum()
        few = X.shape[1] <= _FEW_FEATURES and not scipy.sparse.issparse(X)
        fit = self._all_at_once if few else self._one_by_one
        coefficients, intercepts = fit(X[train], y[train], fitting, total * self.alphas_)
        used = np.flatnonzero(coefficients.any(axis=1))
        residuals = X[test][:, used] @ coefficients[used] + intercepts - y[test, None]
        return np.average(residuals**2, axis=0, weights=scoring)

    def _one_by_one(
        self, X: Any, y: Array, weights: Array | None, penalties: Array
    ) -> tuple[Array, Array]:
        """A column of coefficients and an intercept for each weight of the penalty."""
        f = fbtn.LeastSquares(X, y, sample_weight=weights, intercept=self.fit_intercept)
        solver, terms = (
            self._solver(f),
            (_lasso(each, self.positive) for each in penalties.tolist()),
        )
        path = [self._checked(solver.run(g)) for g in terms]
        return np.transpose([each.x for each in path]), np.array(list(map(intercept_of, path)))

    def _all_at_once(
        self, X: Array, y: Array, weights: Array | None, penalties: Array
    ) -> tuple[Array, Array]:
        """The same from one solve with an output per weight, on a root of the Gram matrix."""
        data = np.column_stack([X, y]).astype(float, copy=False)
        means = self.fit_intercept * np.average(data, axis=0, weights=weights)
        data -= means
        if weights is not None:
            data *= np.sqrt(weights)[:, None]
        factor = _root(data.T @ data)
        f = fbtn.LeastSquares(factor[:, :-1], np.tile(factor[:, -1:], len(penalties)))
        coefficients = self._solve(f, _lasso(penalties, self.positive), None).x
        return coefficients, means[-1] - means[:-1] @ coefficients


def _root(gram: Array) -> Array:
    """R with R'R = gram, as exact for small columns as for large ones."""
    norms = np.sqrt(gram.diagonal())
    divisors = np.where(norms > 0, norms, 1.0)
    values, vectors = np.linalg.eigh(gram / divisors / divisors[:, None])
    return np.sqrt(np.maximum(values, 0.0))[:, None] * vectors.T * norms


def _lasso(weight: Array | float, positive: bool) -> fbtn.Proximable:
    return fbtn.Tilted(fbtn.NonNegative(), weight) if positive else fbtn.L1(weight)


def _check_fold_weights(folds: list[tuple[Array, Array]], weights: Array | None) -> None:
    for number, fold in enumerate(folds):
        for part, rows in zip(("training", "test"), fold, strict=True):
            if weights is not None and not weights[rows].any():
                raise ValueError(
                    f"sample_weight is zero for all the {part} samples of fold {number}. Drop the "
                    "samples of zero weight, or shuffle them with cv=KFold(shuffle=True)"
                )
