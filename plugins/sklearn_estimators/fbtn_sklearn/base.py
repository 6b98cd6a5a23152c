"""What all the estimators share: the path engine, warnings and prediction.

A linear estimator says what its data, its losses and its penalty are. A single fit is a path of
one value.
"""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse
from sklearn import exceptions
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import assert_all_finite, check_is_fitted, validate_data

import fbtn_core as fbtn
from fbtn_core import extend
from fbtn_core.extend import Array, SmoothTerm, Solver, nonnegative
from fbtn_sklearn.columns import by_position
from fbtn_sklearn.losses import QuantileLoss
from fbtn_sklearn.samples import (
    SPARSE,
    Samples,
    checked_offset,
    columns_of,
    like_rows,
    on_cluster,
    times,
    validated,
)
from fbtn_sklearn.standardizing import standardized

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
    "not stationary": "max_iter = {} convex solves have not reached a stationary point. Raise it",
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

    def blended(self, other: Fits, share: float) -> Fits:
        coef, intercept = (a + share * (b - a) for a, b in zip(self[:2], other[:2], strict=True))
        return self._replace(coef=coef, intercept=intercept)

    def at(self, k: int) -> Fits:
        """The fit for one value, without that axis."""
        return Fits(*(each[k] for each in self))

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
    # These defaults also serve estimators that were pickled before the arguments existed.
    warm_start = standardize = False
    weights: Any = None
    relax: Any = 0.0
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

    def _solver(self, f: Any, start: Array | None, data: Samples, rows: bool) -> Solver:
        keywords = {"progress": rows, **self._limits(f.precision)}
        if isinstance(f, QuantileLoss):
            return f.solver(start, **keywords)
        return Solver(f, None, start, **keywords)

    def _with(self, **settings: Any) -> Self:
        twin = copy.copy(self)
        twin.__dict__.update(settings)
        return twin

    def _by_position(self, features: int) -> Self:
        """With arrays for the arguments that name columns."""
        names = getattr(self, "feature_names_in_", None)
        return (
            self if self.weights is None else self._with(weights=by_position(self.weights, names))
        )

    def _prepared(self, data: Samples) -> tuple[Self, Samples, Array | None]:
        """The model and the data that are solved, and any factors of the columns in that."""
        if not isinstance(self.standardize, bool | np.bool_):
            raise TypeError(f"standardize must be True or False, not {self.standardize!r}")
        model = self._by_position(data.X.shape[1])
        ignores_shift = self.fit_intercept or getattr(self, "loss", "") == "cox"
        return (
            (model, *standardized(data, ignores_shift)) if self.standardize else (model, data, None)
        )

    def _paths(
        self, data: Samples, values: Sequence[float], start: Array | None, tick: Tick | None
    ) -> list[Fits]:
        """One for each share in `relax`. The first fit starts from the coefficients `start`."""
        shares = checked_shares(self.relax)
        model, data, factors = self._prepared(data)
        if factors is not None and start is not None and start.shape[-1] == len(factors):
            start = np.divide(start, factors, np.zeros_like(start), where=factors > 0)
        paths = [model._penalised_path(data, values, start, tick)] * len(shares)
        if any(shares):
            refits = model._refitted(data, paths[0])
            paths = [paths[0].blended(refits, share) for share in shares]
        return paths if factors is None else [p._replace(coef=p.coef * factors) for p in paths]

    def _path(
        self, data: Samples, values: Sequence[float], start: Array | None, tick: Tick | None
    ) -> Fits:
        if np.ndim(self.relax):
            raise ValueError("relax must be one number; only the CV forms take a list")
        return self._paths(data, values, start, tick)[0]

    def _refitted(self, data: Samples, fits: Fits) -> Fits:
        """With no penalty, on the support of each."""
        coef, intercept = fits.coef.copy(), fits.intercept.copy()
        lower = 0.0 if getattr(self, "positive", False) else -np.inf
        for k, own in enumerate(fits.coef):
            if k and np.array_equal(own != 0, fits.coef[k - 1] != 0):
                coef[k], intercept[k] = coef[k - 1], intercept[k - 1]
            elif len(used := np.flatnonzero(own.any(axis=0))):
                losses, results = self._losses(data._replace(X=columns_of(data.X, used))), []
                for f, x0 in zip(losses, _starts(own[:, used], losses), strict=True):
                    bounds = (np.where(x0 != 0, each, 0.0) for each in (lower, np.inf))
                    results.append(self._solver(f, x0, data, False).run(fbtn.Box(*bounds)))
                refit = _gathered([list(map(self._checked, results))], 1.0)
                coef[k][:, used], intercept[k] = refit.coef[0], refit.intercept[0]
        return fits._replace(coef=coef, intercept=intercept)

    def _penalised_path(
        self, data: Samples, values: Sequence[float], start: Array | None, tick: Tick | None
    ) -> Fits:
        """Each fit starts from the one before."""
        losses, rows = self._losses(data), bool(self.verbose) and tick is None
        paths: list[list[fbtn.Result]] = [[] for _ in losses]
        for k, (f, x0) in enumerate(zip(losses, _starts(start, losses), strict=True)):
            for result in self._results(k, f, x0, data, values, rows):
                paths[k].append(self._checked(result))
                if tick is not None and f is losses[-1]:
                    tick(1)
        return _gathered(list(zip(*paths, strict=True)), data.total)

    def _results(
        self, k: int, f: Any, x0: Array | None, data: Samples, values: Sequence[float], rows: bool
    ) -> Iterable[fbtn.Result]:
        """Those for the values, of the k-th loss."""
        penalties = [self._penalty(data, value) for value in values]
        return self._solver(f, x0, data, rows).path(penalties)

    def _solved(self, data: Samples, value: float, start: Array | None = None) -> Fits:
        return self._path(data, [value], start, None).at(0)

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

    def _is_matrix(self, data: Samples) -> bool:
        """Whether the x of a loss has a column for each output."""
        return bool(self._outputs(data))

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


def _gathered(by_value: Sequence[Sequence[fbtn.Result]], total: float) -> Fits:
    coef = np.array([np.vstack([each.x.T for each in results]) for results in by_value])
    return Fits(
        coef,
        np.array([np.hstack(list(map(_intercepts, each))) for each in by_value], coef.dtype),
        np.array([[absolute_gap(each) for each in results] for results in by_value]) / total,
        np.array([[max(each.iterations, 1) for each in results] for results in by_value]),
    )


def checked_shares(relax: Any) -> list[float]:
    shares = np.ravel(extend.weights("relax", relax)).tolist()
    if max(shares) > 1:
        raise ValueError(f"relax must lie between 0 and 1, but is {max(shares):g}")
    return shares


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
