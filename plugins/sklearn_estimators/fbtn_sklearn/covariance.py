"""Stand-ins for scikit-learn's GraphicalLasso and GraphicalLassoCV. They need the matrix plugin.

``mode``, ``enet_tol`` and ``eps`` steer coordinate descent there, and have no effect here.
"""

from __future__ import annotations

import importlib
import numbers
import warnings
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.covariance import EmpiricalCovariance, empirical_covariance, log_likelihood
from sklearn.utils.validation import validate_data

import fbtn_core as fbtn
from fbtn_core import extend
from fbtn_core.extend import Array
from fbtn_sklearn.base import Estimator, Tick, keep
from fbtn_sklearn.selection import CrossValidated, Curve, Fold, listed_alphas

_EPS = float(np.finfo(float).eps)
_SPAN = 0.01  # of the first grid of alphas, and of its extensions downwards
_LOOSEST_TOL = 1e-8

Scored = tuple[float, Array]  # an alpha, and its score in each fold


class _Precision(Estimator, EmpiricalCovariance):  # type: ignore[misc]
    store_precision = True

    def _covariance(self, X: Array) -> Array:
        return empirical_covariance(X, assume_centered=self.assume_centered)

    def _solved(self, S: Array, alpha: float, start: Array | None, rows: bool) -> fbtn.Result:
        try:
            solve = importlib.import_module("fbtn_prox_matrix").graphical_lasso
        except ImportError:
            raise ImportError(f"{type(self).__name__} needs the plugin prox_matrix") from None
        tol = max(min(extend.nonnegative("tol", self.tol), _LOOSEST_TOL), 1e-12)
        return solve(S, alpha, x0=start, tol=tol, max_iter=self.max_iter, progress=rows)

    def _fit(self, S: Array, alpha: float) -> None:
        constant = 2 * len(S) * np.log(2 * np.pi)  # scikit-learn's costs include it
        if alpha == 0:
            self.precision_, self.covariance_, self.n_iter_ = np.linalg.inv(S), S, 0
            self.costs_ = [(len(S) + np.linalg.slogdet(S)[1] + constant, 0.0)]
            return
        with warnings.catch_warnings(action="ignore", category=fbtn.ConvergenceWarning):
            result = self._solved(S, alpha, None, bool(self.verbose))
        self.precision_, self.n_iter_ = self._checked(result).x, max(result.iterations, 1)
        self.covariance_ = np.linalg.inv(result.x)
        self.costs_ = [
            (each.objective + constant, each.error * max(abs(each.objective), 1))
            for each in result.history[-self.n_iter_ :]
        ]

    def _validated(self, X: Any, centred: bool) -> Array:
        X = validate_data(self, X, ensure_min_features=2, ensure_min_samples=2, dtype=float)
        self.location_ = np.zeros(X.shape[1]) if centred else X.mean(axis=0)
        return X


class GraphicalLasso(_Precision):
    """A sparse inverse covariance K: minimises tr(SK) - log det K + alpha Σ |K[i, j]| over i ≠ j.

    With ``covariance="precomputed"``, X is S itself.
    """

    def __init__(
        self,
        alpha: float = 0.01,
        *,
        mode: str = "cd",
        covariance: str | None = None,
        tol: float = 1e-4,
        enet_tol: float = 1e-4,
        max_iter: int = 100,
        verbose: int = False,
        eps: float = _EPS,
        assume_centered: bool = False,
    ) -> None:
        keep(self, locals())

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the model."""
        if self.covariance not in (None, "precomputed"):
            raise ValueError(f'covariance must be None or "precomputed", not {self.covariance!r}')
        X = self._validated(X, self.assume_centered or bool(self.covariance))
        alpha = float(extend.weights("alpha", self.alpha, infinite=True))
        self._fit(X.copy() if self.covariance else self._covariance(X), alpha)
        return self


class GraphicalLassoCV(CrossValidated, _Precision):
    """`GraphicalLasso`, with the alpha whose held-out likelihood is the highest.

    `alphas` is the values to try, or the size of a grid that is narrowed `n_refinements` times.
    """

    def __init__(
        self,
        *,
        alphas: Any = 4,
        n_refinements: int = 4,
        cv: Any = None,
        tol: float = 1e-4,
        enet_tol: float = 1e-4,
        max_iter: int = 100,
        mode: str = "cd",
        n_jobs: int | None = None,
        verbose: int = False,
        eps: float = _EPS,
        assume_centered: bool = False,
        rule: str = "min",
    ) -> None:
        keep(self, locals())

    def fit(self, X: Any, y: Any = None, **params: Any) -> Self:
        """Choose alpha, then fit all the data with it. `params` is metadata for the splitter."""
        X, splitting = (
            self._validated(X, self.assume_centered),
            self._routed("fit", None, params)[0],
        )
        S, folds = self._covariance(X), list(self._splitter().split(X, y, **splitting))
        if isinstance(self.alphas, numbers.Integral):
            scores = self._refined(X, folds, np.abs(np.triu(S, 1)).max())
        else:
            scores = self._scores(X, folds, listed_alphas(self.alphas, "right"))
        alphas, table = map(np.array, zip(*sorted(scores, key=lambda each: -each[0]), strict=True))
        rising = Curve(("alpha", "held-out log-likelihood"), alphas[::-1], table[::-1], 0.0)
        self.alpha_ = float(rising.values[self._by_rule(rising, -rising.measures)])
        plain = EmpiricalCovariance()
        table = np.vstack([table, [plain.fit(X[train]).score(X[test]) for train, test in folds]])
        self.cv_results_ = {
            "alphas": np.array([*alphas, 0]),
            **{f"split{k}_test_score": column for k, column in enumerate(table.T)},
            "mean_test_score": table.mean(axis=1),
            "std_test_score": table.std(axis=1),
        }
        self._fit(S, self.alpha_)
        return self

    def _refined(self, X: Array, folds: list[Fold], largest: float) -> list[Scored]:
        size, tried = extend.whole_number("alphas", self.alphas, 1), []
        grid = np.geomspace(largest, _SPAN * largest, size)
        for _ in range(extend.whole_number("n_refinements", self.n_refinements, 1)):
            tried += self._scores(X, folds, grid)
            alphas = sorted((alpha for alpha, _ in tried), reverse=True)
            best = _best(tried)
            above, below = [a for a in alphas if a > best], [a for a in alphas if a < best]
            ends = (min(above, default=best), below[0]) if below else (best, _SPAN * best)
            grid = np.geomspace(*ends, size + 2)[1:-1]
        return tried

    def _scores(self, X: Array, folds: list[Fold], alphas: Array) -> list[Scored]:
        by_fold = self._each_fold(partial(self._path, X, alphas), folds, len(alphas))
        return list(zip(alphas.tolist(), np.transpose(by_fold), strict=True))

    def _path(self, X: Array, alphas: Array, fold: Fold, tick: Tick) -> list[float]:
        (S, held_out), precision, scores = (self._covariance(X[rows]) for rows in fold), None, []
        for alpha in alphas.tolist():
            precision = self._solved(S, alpha, precision, False).x
            scores.append(log_likelihood(held_out, precision))
            tick(1)
        return scores


def _best(tried: list[Scored]) -> float:
    """The smallest, among equals."""
    return max(tried, key=lambda each: (each[1].mean(), -each[0]))[0]
