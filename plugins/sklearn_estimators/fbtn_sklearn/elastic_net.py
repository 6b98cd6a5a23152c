"""Stand-ins for scikit-learn's ElasticNet, Lasso and MultiTaskLasso.

``precompute``, ``copy_X``, ``random_state`` and ``selection`` steer coordinate descent there.
Here they are accepted and have no effect.
"""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import scipy.sparse

import fbtn_core as fbtn
from fbtn_core.extend import nonnegative
from fbtn_sklearn.base import LinearRegressor, absolute_gap, elastic_net, intercept_of


class _Sparse(LinearRegressor):
    @property
    def sparse_coef_(self) -> Any:
        """``coef_`` as a sparse matrix."""
        return scipy.sparse.csr_matrix(self.coef_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


class ElasticNet(_Sparse):
    """Minimises ‖y - Xw‖²/(2n) + alpha l1_ratio ‖w‖₁ + alpha (1 - l1_ratio) ‖w‖²/2."""

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        l1_ratio: float = 0.5,
        fit_intercept: bool = True,
        precompute: Any = False,
        max_iter: int = 1000,
        copy_X: bool = True,
        tol: float = 1e-4,
        warm_start: bool = False,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
    ) -> None:
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.positive = positive
        self.max_iter, self.tol, self.warm_start = max_iter, tol, warm_start
        self.precompute = precompute
        self.copy_X = copy_X
        self.random_state = random_state
        self.selection = selection

    def fit(self, X: Any, y: Any, sample_weight: Any = None, check_input: bool = True) -> Self:
        """Fit one model per column of y."""
        X, y, weights, total = self._validated(
            X, y, sample_weight, multi_output=True, y_numeric=True
        )
        g = elastic_net(total * nonnegative("alpha", self.alpha), self.l1_ratio, self.positive)
        targets = y.reshape(len(y), -1).T
        starts = self._previous((X.shape[1], len(targets)))
        results = [
            self._solve(
                fbtn.LeastSquares(X, target, sample_weight=weights, intercept=self.fit_intercept),
                g,
                None if starts is None else starts[:, k],
            )
            for k, target in enumerate(targets)
        ]
        pick = 0 if len(results) == 1 else slice(None)
        self.coef_ = np.array([result.x for result in results])[pick]
        self.n_iter_ = [max(result.iterations, 1) for result in results][pick]
        self.dual_gap_ = np.array([absolute_gap(result, total) for result in results])[pick]
        intercepts = np.array([intercept_of(result) for result in results])
        self.intercept_ = intercepts.reshape(y.shape[1:])[()] if self.fit_intercept else 0.0
        return self


class Lasso(ElasticNet):
    """Minimises ‖y - Xw‖²/(2n) + alpha ‖w‖₁."""

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        fit_intercept: bool = True,
        precompute: Any = False,
        copy_X: bool = True,
        max_iter: int = 1000,
        tol: float = 1e-4,
        warm_start: bool = False,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
    ) -> None:
        super().__init__(
            alpha,
            l1_ratio=1.0,
            fit_intercept=fit_intercept,
            precompute=precompute,
            copy_X=copy_X,
            max_iter=max_iter,
            tol=tol,
            warm_start=warm_start,
            positive=positive,
            random_state=random_state,
            selection=selection,
        )


class MultiTaskLasso(_Sparse):
    """Minimises ‖Y - XW‖²/(2n) + alpha Σ over features of the norm of its coefficients."""

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        fit_intercept: bool = True,
        copy_X: bool = True,
        max_iter: int = 1000,
        tol: float = 1e-4,
        warm_start: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
    ) -> None:
        self.alpha, self.fit_intercept = alpha, fit_intercept
        self.max_iter, self.tol, self.warm_start = max_iter, tol, warm_start
        self.copy_X, self.random_state, self.selection = copy_X, random_state, selection

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.single_output = False
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit all columns of y together."""
        X, y, weights, total = self._validated(
            X, y, sample_weight, multi_output=True, y_numeric=True
        )
        if y.ndim == 1:
            raise ValueError("y has one dimension; for mono-task outputs, use Lasso")
        f = fbtn.LeastSquares(X, y, sample_weight=weights, intercept=self.fit_intercept)
        self._fit_terms(
            f, fbtn.GroupL2(np.arange(X.shape[1]), total * nonnegative("alpha", self.alpha)), total
        )
        self.eps_ = self.tol * float(np.sum((y - self.fit_intercept * y.mean(axis=0)) ** 2))
        return self
