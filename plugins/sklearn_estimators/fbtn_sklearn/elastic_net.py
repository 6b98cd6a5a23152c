"""Stand-ins for scikit-learn's ElasticNet and Lasso, for one task or several.

``precompute``, ``copy_X``, ``random_state`` and ``selection`` steer coordinate descent there.
Here they are accepted and have no effect.
"""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import scipy.sparse

from fbtn_core.extend import SmoothTerm, nonnegative
from fbtn_sklearn.base import Fits, keep
from fbtn_sklearn.path_functions import enet_path
from fbtn_sklearn.samples import Samples, validated
from fbtn_sklearn.squares import MultiTask, Squares


class _OneAlpha(Squares):
    alpha: float
    path = staticmethod(enet_path)

    @property
    def sparse_coef_(self) -> Any:
        """``coef_`` as a sparse matrix."""
        return scipy.sparse.csr_matrix(self.coef_)


class ElasticNet(_OneAlpha):
    """Minimises ‖y - Xw‖²/(2n) + alpha l1_ratio ‖w‖₁ + alpha (1 - l1_ratio) ‖w‖²/2.

    `weights` multiplies the penalty of each feature: 0 frees one, and inf drops it. A dict or a
    Series goes by column name. `standardize` penalises as if each column had variance 1, and leaves
    ``coef_`` in the units of X.
    """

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
        weights: Any = None,
        standardize: bool = False,
    ) -> None:
        keep(self, locals())

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None, check_input: bool = True) -> Self:
        """Fit one model per column of y."""
        data = validated(self, X, y, sample_weight, multi_output=True, y_numeric=True)
        self._fit(data, nonnegative("alpha", self.alpha))
        return self

    def _losses(self, data: Samples) -> list[SmoothTerm]:
        """The core solves the columns of y apart, in one batch."""
        y = data.y[:, 0] if data.y.shape[1:] == (1,) else data.y
        return [data._replace(y=y).loss("least_squares", self.fit_intercept)]

    def _store(self, fit: Fits, data: Samples) -> None:
        super()._store(fit, data)
        pick = 0 if len(fit.coef) == 1 else slice(None)
        gap, iterations = (np.repeat(each, len(fit.coef)) for each in fit[2:])
        self.coef_, self.dual_gap_ = fit.coef[pick], gap[pick]
        self.n_iter_ = iterations[pick].tolist()


class Lasso(ElasticNet):
    """Minimises ‖y - Xw‖²/(2n) + alpha ‖w‖₁. `weights` and `standardize` are as for `ElasticNet`.

    `relax` is the share of an unpenalised refit on the features that the lasso has kept.
    """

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
        weights: Any = None,
        standardize: bool = False,
        relax: Any = 0.0,
    ) -> None:
        keep(self, locals())


class MultiTaskElasticNet(MultiTask, _OneAlpha):
    """`ElasticNet` for a matrix y, with the norm of each feature's coefficients in place of |w|."""

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        l1_ratio: float = 0.5,
        fit_intercept: bool = True,
        copy_X: bool = True,
        max_iter: int = 1000,
        tol: float = 1e-4,
        warm_start: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
        standardize: bool = False,
    ) -> None:
        keep(self, locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit all columns of y together."""
        data = self._samples(X, y, sample_weight)
        self._fit(data, nonnegative("alpha", self.alpha))
        spread = data.y - self.fit_intercept * data.y.mean(axis=0)
        self.eps_ = self.tol * float(np.vdot(spread, spread))
        return self


class MultiTaskLasso(MultiTaskElasticNet):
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
        standardize: bool = False,
    ) -> None:
        keep(self, locals())
