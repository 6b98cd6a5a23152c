"""Stand-ins for scikit-learn's cross-validated elastic nets and lassos.

`alphas` is the values to try, or how many to space from the largest of use down to `eps` times
that. The other arguments are those of `ElasticNet`.
"""

from __future__ import annotations

import numbers
from typing import Any, Self

import numpy as np

from fbtn_sklearn.base import Fits, keep
from fbtn_sklearn.path_functions import enet_path, lasso_path
from fbtn_sklearn.samples import Samples
from fbtn_sklearn.selection import PathCV
from fbtn_sklearn.squares import MultiTask, Squares


class _SquaresCV(PathCV, Squares):
    n_alphas: int | None = None

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        """Choose alpha, then fit all the data with it. `params` is metadata for the splitter."""
        routed = self._routed("fit", sample_weight, params)
        data = self._samples(X, y, sample_weight)
        automatic = self.alphas is None or isinstance(self.alphas, numbers.Integral)
        alphas = self.n_alphas or self.alphas if automatic else self.alphas
        if automatic and not np.all(self.l1_ratio):
            raise ValueError(
                "with l1_ratio=0 no alpha makes every coefficient zero; list the alphas"
            )
        grids, losses = self._select(data, alphas, routed)
        self.mse_path_ = np.squeeze(losses)
        self.alphas_ = grids if automatic and len(grids) > 1 else grids[0]
        return self

    def _final(self, data: Samples, on_path: Fits, alpha: float) -> Fits:
        """The values of a path may have shared one gap, unless each was a single column."""
        is_exact = data.y.ndim == 1 and data.X.dtype == float
        return on_path if is_exact else self._solved(data, alpha)


class ElasticNetCV(_SquaresCV):
    """`ElasticNet`, with alpha chosen by cross-validation, and `l1_ratio` if that is a list."""

    path = staticmethod(enet_path)
    _exact_folds = True

    def __init__(
        self,
        *,
        l1_ratio: Any = 0.5,
        eps: float = 1e-3,
        alphas: Any = 100,
        n_alphas: int | None = None,
        fit_intercept: bool = True,
        precompute: Any = "auto",
        max_iter: int = 1000,
        tol: float = 1e-4,
        cv: Any = None,
        copy_X: bool = True,
        verbose: int = 0,
        n_jobs: int | None = None,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
        weights: Any = None,
        standardize: bool = False,
        rule: str = "min",
    ) -> None:
        keep(self, locals())


class LassoCV(_SquaresCV):
    """The lasso, with alpha chosen by cross-validation along a warm-started path.

    `alphas` is the values to try, or how many to space from the largest useful one down to `eps`
    times that. ``n_alphas`` is scikit-learn's older name for the number.
    """

    path = staticmethod(lasso_path)
    _exact_folds = True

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
        weights: Any = None,
        standardize: bool = False,
        rule: str = "min",
        relax: Any = 0.0,
    ) -> None:
        keep(self, locals())


class MultiTaskElasticNetCV(MultiTask, _SquaresCV):
    """`MultiTaskElasticNet`, cross-validated as by `ElasticNetCV`."""

    path = staticmethod(enet_path)

    def __init__(
        self,
        *,
        l1_ratio: Any = 0.5,
        eps: float = 1e-3,
        alphas: Any = 100,
        n_alphas: int | None = None,
        fit_intercept: bool = True,
        max_iter: int = 1000,
        tol: float = 1e-4,
        cv: Any = None,
        copy_X: bool = True,
        verbose: int = 0,
        n_jobs: int | None = None,
        random_state: Any = None,
        selection: str = "cyclic",
        standardize: bool = False,
        rule: str = "min",
    ) -> None:
        keep(self, locals())


class MultiTaskLassoCV(MultiTask, _SquaresCV):
    """`MultiTaskLasso`, cross-validated as by `LassoCV`."""

    path = staticmethod(lasso_path)

    def __init__(
        self,
        *,
        eps: float = 1e-3,
        alphas: Any = 100,
        n_alphas: int | None = None,
        fit_intercept: bool = True,
        max_iter: int = 1000,
        tol: float = 1e-4,
        copy_X: bool = True,
        cv: Any = None,
        verbose: int = False,
        n_jobs: int | None = None,
        random_state: Any = None,
        selection: str = "cyclic",
        standardize: bool = False,
        rule: str = "min",
    ) -> None:
        keep(self, locals())
