"""What all the estimators share: the path engine, warnings and prediction.

A linear estimator says what its data, its losses and its penalty are. A single fit is a path of
one value.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from sklearn import exceptions
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import assert_all_finite, check_is_fitted, validate_data

import fbtn_core as fbtn
from fbtn_core.extend import Array, SmoothTerm, Solver, nonnegative
from fbtn_sklearn.samples import (
    SPARSE,
    Samples,
    checked_offset,
    like_rows,
    on_cluster,
    times,
    validated,
)

# Accuracy is nearly free for Newton's method, so `tol` can only tighten this.
_LOOSEST_TOL = {"float64": 1e-10, "float32": 1e-5}
_TIGHTEST_TOL = {"float64": 1e-12, "float32": 1e-5}
_FOLD_TOL = 0.01  # of `tol`, for fits that only serve to compare values
_RESCALE = "check X and y for huge values, and rescale them, as StandardScaler does"
_ADVICE = {
    "max_iter": "max_iter = {} was reached. Raise max_iter, or make the penalty stronger",
    "stalled": (
        "no step makes progress. Make the penalty stronger, pass float64 data, or drop features "
        "that nearly repeat others"
    ),
    "unbounded": "the objective has no minimum. Make the penalty stronger",
}

Tick = Callable[[int], None]  # is told of that many more fits


class ConvergenceWarning(fbtn.ConvergenceWarning, exceptions.ConvergenceWarning):  # type: ignore[misc]
    """Caught by filters for either library's warning."""


class Estimator(BaseEstimator):  # type: ignore[misc]
    max_iter: int
    tol: float
    verbose: Any = False
    _only_compares = False

    def _limits(self, precision: str | None) -> dict[str, Any]:
        """As keywords of the solver."""
        tightest, loosest = (each[precision or "float64"] for each in (_TIGHTEST_TOL, _LOOSEST_TOL))
        tol = nonnegative("tol", self.tol)
        tol = max(tol * _FOLD_TOL if self._only_compares else min(tol, loosest), tightest)
        return {"tol": tol, "max_iter": self.max_iter}

    def _checked(self, result: fbtn.Result) -> fbtn.Result:
        """Warn of an unfinished fit in the estimator's own terms. Ctrl-C ends the whole fit."""
        if result.status == "interrupted":
            raise KeyboardInterrupt
        if not result.converged:
            self._warn(result.status)
        return result

    def _warn(self, status: str) -> None:
        advice = _ADVICE.get(status, _RESCALE).format(self.max_iter)
        message = f"{type(self).__name__} did not converge ({status}): {advice}"
        warnings.warn(message, ConvergenceWarning, stacklevel=7)


class Fits(NamedTuple):
    """The first axis of each is that of the values of a path."""

    coef: Array  # then outputs, and features
    intercept: Array  # then outputs
    gap: Array  # then the losses that were solved apart
    iterations: Array  # likewise

    def predictions(self, data: Samples) -> Array:
        """By value, sample and output."""
        used = np.flatnonzero(self.coef.any(axis=(0, 1)))
        whole = 2 * len(used) > data.X.shape[1] or not len(used)
        X, coef = (data.X, self.coef) if whole else (data.X[:, used], self.coef[:, :, used])
        z = times(X, coef.reshape(self.intercept.size, X.shape[1]).T) + self.intercept.ravel()
        z = z.reshape(len(z), *self.intercept.shape).swapaxes(0, 1)
        return z if data.offset is None else z + data.offset.reshape(len(data.y), -1)


class LinearEstimator(Estimator):
    fit_intercept: bool
    warm_start = False
    coef_: Array
    intercept_: Array
    n_iter_: Any
    dual_gap_: Any

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _samples(self, X: Any, y: Any, sample_weight: Any, offset: Any = None) -> Samples:
        return validated(self, X, y, sample_weight, offset, y_numeric=True)

    def _losses(self, data: Samples) -> list[SmoothTerm]:
        """They are solved apart, and give the outputs in turn."""
        return [data.loss("least_squares", self.fit_intercept)]

    def _penalty(self, data: Samples, value: float) -> fbtn.Proximable:
        raise NotImplementedError

    def _solver(self, f: SmoothTerm, start: Array | None, data: Samples, rows: bool) -> Solver:
        return Solver(f, None, start, progress=rows, **self._limits(f.precision))

    def _path(
        self, data: Samples, values: Sequence[float], start: Array | None, tick: Tick | None
    ) -> Fits:
        """Each fit starts from the one before, and the first from the coefficients `start`."""
        penalties, losses = [self._penalty(data, value) for value in values], self._losses(data)
        rows = bool(self.verbose) and tick is None
        paths: list[list[fbtn.Result]] = [[] for _ in losses]
        for f, x0, path in zip(losses, _starts(start, losses), paths, strict=True):
            for result in self._solver(f, x0, data, rows).path(penalties):
                path.append(self._checked(result))
                if tick is not None and f is losses[-1]:
                    tick(1)
        by_value = list(zip(*paths, strict=True))
        coef = np.array([np.vstack([each.x.T for each in results]) for results in by_value])
        return Fits(
            coef,
            np.array([np.hstack(list(map(_intercepts, each))) for each in by_value], coef.dtype),
            np.array([[absolute_gap(each) for each in results] for results in by_value])
            / data.total,
            np.array([[max(each.iterations, 1) for each in results] for results in by_value]),
        )

    def _solved(self, data: Samples, value: float, start: Array | None = None) -> Fits:
        """The fit for one value, without that axis."""
        return Fits(*(each[0] for each in self._path(data, [value], start, None)))

    def _fit(self, data: Samples, value: float) -> None:
        start = getattr(self, "coef_", None) if self.warm_start else None
        dense = start.toarray() if scipy.sparse.issparse(start) else start  # type: ignore[union-attr]
        self._store(self._solved(data, value, dense), data)

    def _store(self, fit: Fits, data: Samples) -> None:
        """Set the attributes from the fit for one value."""
        outputs = self._outputs(data)
        self.coef_ = fit.coef.reshape(*outputs, -1)
        self.intercept_ = fit.intercept.reshape(outputs)[()] if self.fit_intercept else 0.0
        self.n_iter_, self.dual_gap_ = int(fit.iterations.max()), float(fit.gap.sum())

    def _outputs(self, data: Samples) -> tuple[int, ...]:
        return data.y.shape[1:]

    def _targets(self, data: Samples) -> Array:
        """As the user gave them."""
        return data.y

    def _score_with(self, scorer: Any, test: Samples, keywords: Mapping[str, Any]) -> float:
        return scorer(self, test.X, self._targets(test), **keywords)

    def _linear(self, X: Any, offset: Any = None) -> Array:
        check_is_fitted(self, "coef_")
        if (rows := on_cluster(X)) is None:
            z = validate_data(self, X, accept_sparse=SPARSE, reset=False) @ self.coef_.T
        else:
            validate_data(self, like_rows(X), reset=False, skip_check_array=True)
            coef = self.coef_.toarray() if scipy.sparse.issparse(self.coef_) else self.coef_
            assert_all_finite(z := times(rows, coef.T), input_name="X")
        z = (z.toarray() if scipy.sparse.issparse(z) else z) + self.intercept_
        known = checked_offset(offset, len(z))
        return z if known is None else z + known.reshape(len(z), *(-1,) * (z.ndim - 1))


class LinearRegressor(RegressorMixin, LinearEstimator):  # type: ignore[misc]
    def predict(self, X: Any) -> Array:
        """The predicted targets."""
        return self._linear(X)


def _starts(coef: Array | None, losses: list[SmoothTerm]) -> list[Array | None]:
    """An x for each loss, if the coefficients have a size that fits."""
    shape = len(losses), *(losses[0].shape or ())[::-1]
    if coef is None or coef.size != np.prod(shape):
        return [None] * len(losses)
    return [each.T for each in coef.reshape(shape)]


def _intercepts(result: fbtn.Result) -> Array:
    return np.zeros(result.x.shape[1:] or 1) + (0 if result.intercept is None else result.intercept)


def absolute_gap(result: fbtn.Result) -> float:
    """Where there is no gap, the residual stands in for it."""
    return (result.residual if result.gap is None else result.gap) * abs(result.objective)


def keep(estimator: Any, arguments: dict[str, Any]) -> None:
    """Store a constructor's arguments, given as its ``locals()``, under their own names."""
    vars(estimator).update(
        (name, value) for name, value in arguments.items() if name not in ("self", "__class__")
    )
