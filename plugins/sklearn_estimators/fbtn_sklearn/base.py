"""What all the estimators share: validation, the call to the solver, and prediction."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from sklearn import exceptions
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

import fbtn_core as fbtn
from fbtn_core.extend import Array, SmoothTerm, Solver, nonnegative, weights

# Accuracy is nearly free for Newton's method, so `tol` can only tighten this.
_LOOSEST_TOL = {"float64": 1e-10, "float32": 1e-5}
_TIGHTEST_TOL = {"float64": 1e-12, "float32": 1e-5}
_SPARSE = ("csc", "csr", "coo")
_RESCALE = "check X and y for huge values, and rescale them, as StandardScaler does"
_ADVICE = {
    "max_iter": "max_iter = {} was reached. Raise max_iter, or make the penalty stronger",
    "stalled": (
        "no step makes progress. Make the penalty stronger, pass float64 data, or drop features "
        "that nearly repeat others"
    ),
    "unbounded": "the objective has no minimum. Make the penalty stronger",
}


class ConvergenceWarning(fbtn.ConvergenceWarning, exceptions.ConvergenceWarning):  # type: ignore[misc]
    """Caught by filters for either library's warning."""


class LinearEstimator(BaseEstimator):  # type: ignore[misc]
    fit_intercept: bool
    max_iter: int
    tol: float
    warm_start = False
    coef_: Array
    intercept_: Array
    n_iter_: Any
    dual_gap_: Any

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _validated(
        self, X: Any, y: Any, sample_weight: Any, **checks: Any
    ) -> tuple[Any, Array, Array | None, float]:
        """X, y, the sample weights, and their sum: the factor between a mean and FBTN's sums."""
        X, y = validate_data(
            self, X, y, accept_sparse=_SPARSE, dtype=[np.float64, np.float32], **checks
        )
        if checks.get("y_numeric"):
            y = check_array(y, dtype=X.dtype, ensure_2d=False, input_name="y")
        if sample_weight is None:
            return X, y, None, float(len(y))
        checked = weights("sample_weight", sample_weight)
        checked = np.full(len(y), checked) if isinstance(checked, float) else checked
        if checked.shape != (len(y),):
            raise ValueError(f"sample_weight has shape {checked.shape}, but X has {len(y)} samples")
        if not checked.any():
            raise ValueError(
                "sample_weight is zero for every sample; at least one weight must be non-zero"
            )
        return X, y, checked, float(checked.sum())

    def _solver(self, f: SmoothTerm, start: Array | None = None) -> Solver:
        precision = f.precision or "float64"
        tol = min(
            max(nonnegative("tol", self.tol), _TIGHTEST_TOL[precision]), _LOOSEST_TOL[precision]
        )
        return Solver(f, None, start, tol=tol, max_iter=self.max_iter)

    def _previous(self, shape: tuple[int, ...]) -> Array | None:
        """The last coefficients as an x of this shape, if they are to be reused."""
        usable = self.warm_start and hasattr(self, "coef_") and self.coef_.size == np.prod(shape)
        return self.coef_.T.reshape(shape) if usable else None

    def _solve(self, f: SmoothTerm, g: fbtn.Proximable, start: Array | None) -> fbtn.Result:
        return self._checked(self._solver(f, start).run(g))

    def _checked(self, result: fbtn.Result) -> fbtn.Result:
        """Warn of an unfinished fit in the estimator's own terms. Ctrl-C ends the whole fit."""
        if result.status == "interrupted":
            raise KeyboardInterrupt
        if not result.converged:
            advice = _ADVICE.get(result.status, _RESCALE).format(self.max_iter)
            message = f"{type(self).__name__} did not converge ({result.status}): {advice}"
            warnings.warn(message, ConvergenceWarning, stacklevel=4)
        return result

    def _fit_terms(self, f: SmoothTerm, g: fbtn.Proximable, total: float) -> None:
        result = self._solve(f, g, self._previous(f.shape or ()))
        self.coef_, self.intercept_ = result.x.T, intercept_of(result)
        self.n_iter_, self.dual_gap_ = max(result.iterations, 1), absolute_gap(result, total)

    def _linear(self, X: Any) -> Array:
        check_is_fitted(self, "coef_")
        X = validate_data(self, X, accept_sparse=_SPARSE, reset=False)
        return X @ self.coef_.T + self.intercept_


class LinearRegressor(RegressorMixin, LinearEstimator):  # type: ignore[misc]
    def predict(self, X: Any) -> Array:
        """The predicted targets."""
        return self._linear(X)


def intercept_of(result: fbtn.Result) -> Any:
    return 0.0 if result.intercept is None else np.asarray(result.intercept, result.x.dtype)[()]


def absolute_gap(result: fbtn.Result, total: float) -> float:
    """On the scale of a mean loss. Where there is no gap, the residual stands in for it."""
    return (result.residual if result.gap is None else result.gap) * abs(result.objective) / total


def elastic_net(weight: float, l1_ratio: float, positive: bool = False) -> fbtn.Proximable:
    if nonnegative("l1_ratio", l1_ratio) > 1:
        raise ValueError(f"l1_ratio must lie between 0 and 1, but is {l1_ratio}")
    l1, l2 = weight * l1_ratio, weight * (1 - l1_ratio)
    if positive:
        return fbtn.Regularized(fbtn.Tilted(fbtn.NonNegative(), l1), l2)
    return fbtn.ElasticNet(l1, l2) if l2 else fbtn.L1(l1)


def named_penalty(
    penalty: str | fbtn.Proximable, parameters: Mapping[str, Any] | None, weight: float
) -> fbtn.Proximable:
    if weight == 0:
        return fbtn.Zero()
    term = fbtn.get_prox(penalty)(**(parameters or {})) if isinstance(penalty, str) else penalty
    return fbtn.Scaled(term, weight)
