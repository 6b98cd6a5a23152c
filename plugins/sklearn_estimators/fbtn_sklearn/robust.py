"""Stand-ins for scikit-learn's QuantileRegressor and HuberRegressor."""

from __future__ import annotations

import math
from typing import Any, Self

import numpy as np

import fbtn_core as fbtn
from fbtn_core.extend import Array, Solver, nonnegative, number, whole_number
from fbtn_sklearn.base import LinearRegressor, keep
from fbtn_sklearn.samples import Samples, times

_LEAST_SCALE = 1e-7  # of the spread of y
_NEARLY_EXACT = 1e-2  # likewise
_TOL, _ROUNDING = 1e-10, 1e-8  # of a solve, and the most that rounding may leave in its residual
_ROWS_PER_FEATURE, _FEWEST_ROWS = 30, 1000  # of a sample that gives a start
_MOST_CHANGE = math.log(30)  # of the scale's logarithm in one step


class QuantileRegressor(LinearRegressor):
    """Minimises the mean pinball loss of y - Xw, plus alpha ‖w‖₁.

    ``solver`` has no effect. Of ``solver_options``, only ``maxiter`` has one.
    """

    def __init__(
        self,
        *,
        quantile: float = 0.5,
        alpha: float = 1.0,
        fit_intercept: bool = True,
        solver: str = "highs",
        solver_options: Any = None,
        standardize: bool = False,
    ) -> None:
        keep(self, locals())

    @property
    def max_iter(self) -> Any:  # type: ignore[override]
        return (self.solver_options or {}).get("maxiter", 500)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model."""
        _, data, factors = self._prepared(self._samples(X, y, sample_weight))
        f = data.loss("quantile", self.fit_intercept, {"quantile": self.quantile})
        g = fbtn.L1(data.total * nonnegative("alpha", self.alpha))
        result = self._checked(f.solver(None, max_iter=self.max_iter).run(g))
        self.coef_ = result.x if factors is None else result.x * factors
        self.intercept_, self.n_iter_ = result.intercept or 0.0, max(result.iterations, 1)
        return self


class HuberRegressor(LinearRegressor):
    """Minimises Σ σ + σ H(r/σ), plus alpha ‖w‖², over w and the scale σ. r is y - Xw.

    H(z) is z² for |z| ≤ epsilon, and linear beyond. `max_iter` and ``n_iter_`` count the
    changes of the scale; each takes one solve.
    """

    def __init__(
        self,
        *,
        epsilon: float = 1.35,
        max_iter: int = 100,
        alpha: float = 0.0001,
        warm_start: bool = False,
        fit_intercept: bool = True,
        tol: float = 1e-5,
        standardize: bool = False,
    ) -> None:
        keep(self, locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model and its scale."""
        if number("epsilon", self.epsilon) < 1:
            raise ValueError(f"epsilon must be at least 1, but is {self.epsilon}")
        data = self._samples(X, y, sample_weight)
        data = data._replace(X=data.X.astype(float, copy=False), y=data.y.astype(float))
        _, data, factors = self._prepared(data)
        warm = self.warm_start and np.shape(getattr(self, "coef_", 0)) == data.X.shape[1:]
        if not warm:
            self.coef_ = np.zeros(data.X.shape[1])
            self.intercept_ = self.fit_intercept * float(np.median(data.y))
            self._start_from_some(data)
        elif factors is not None:
            self.coef_ = np.divide(self.coef_, factors, 0 * factors, where=factors > 0)
        self._find_scale(data)
        self.outliers_ = np.abs(self._residuals(data)) > self.epsilon * self.scale_
        self.coef_ = self.coef_ if factors is None else self.coef_ * factors
        return self

    def _start_from_some(self, data: Samples) -> None:
        """Of the rows of tall data, which leaves fewer changes of the scale for all of them."""
        stride = len(data.y) // (_ROWS_PER_FEATURE * data.X.shape[1] + _FEWEST_ROWS)
        if stride >= 4 and isinstance(data.X, np.ndarray) and data.weights is None:
            some = data.rows(np.arange(0, len(data.y), stride))
            rough = self._with(max_iter=2, _warn=lambda status: None)
            rough._find_scale(some)
            self.coef_, self.intercept_ = rough.coef_, rough.intercept_

    def _residuals(self, data: Samples) -> Array:
        return data.y - times(data.X, self.coef_) - self.intercept_

    def _find_scale(self, data: Samples) -> None:
        """The σ that is best for the residuals of its own fit, by secants on log σ."""
        accuracy = min(nonnegative("tol", self.tol), 1e-7) + 1e-11
        # An exact fit has the scale 0, and so has epsilon = 1: least absolute deviations.
        floor = math.log(_LEAST_SCALE * _spread(data.y))

        def wanted() -> float:
            best = _best_scale(np.abs(self._residuals(data)), data.weights, self.epsilon)
            return math.log(best) if best > math.exp(floor) else floor

        low, high, earlier = -math.inf, math.inf, None
        level = max(wanted(), math.log(np.median(np.abs(self._residuals(data))) or 1e-300) - 1)
        self.n_iter_ = 0
        while True:
            self._fit_at(data, math.exp(level))
            excess = wanted() - level
            low, high = (level, high) if excess > 0 else (low, level)
            slope = (excess - earlier[1]) / (level - earlier[0]) if earlier else -1.0
            step = -excess / slope if slope < 0 else math.copysign(_MOST_CHANGE, excess)
            following = max(level + min(max(step, -_MOST_CHANGE), _MOST_CHANGE), floor)
            if min(abs(following - level), high - low) <= accuracy:
                return None
            if self.n_iter_ == whole_number("max_iter", self.max_iter):
                return self._warn("max_iter")
            earlier, self.n_iter_ = (level, excess), self.n_iter_ + 1
            level = following if low < following < high else (low + high) / 2

    def _fit_at(self, data: Samples, scale: float) -> None:
        """For a fixed σ, the objective is 2/σ times that of FBTN's `Huber` with a ridge."""
        f = data.loss("huber", self.fit_intercept, {"delta": self.epsilon * scale})
        ridge = fbtn.SquaredL2(nonnegative("alpha", self.alpha) * scale)
        # Near an exact fit the faint ridge may be all that fixes w, and a gap bounds only the
        # square of its error. Then the solve goes on until rounding stalls it.
        tol = 1e-16 if scale < _NEARLY_EXACT * _spread(data.y) else _TOL
        result = Solver(f, None, self.coef_, tol=tol).run(ridge)
        if not (result.status == "stalled" and result.residual <= _ROUNDING):
            self._checked(result)
        self.coef_, self.intercept_, self.scale_ = result.x, result.intercept or 0.0, scale


def _spread(y: Array) -> float:
    return float(np.median(np.abs(y - np.median(y)))) or 1.0


def _best_scale(sizes: Array, weights: Array | None, epsilon: float) -> float:
    """The σ at which the weighted mean of min(size/σ, epsilon)² is 1; 0 if it never gets there."""
    order = np.argsort(sizes)
    squares, weights = sizes[order] ** 2, np.ones(len(sizes)) if weights is None else weights[order]
    inside = np.cumsum(weights * squares)
    room = weights.sum() - epsilon**2 * (weights.sum() - np.cumsum(weights))
    # Each split into inliers and outliers overstates that mean, and the right one does not.
    return math.sqrt((inside[room > 0] / room[room > 0]).min())
