"""Logistic regression with a ridge, to scikit-learn's accuracy, by preconditioned L-BFGS.

At that accuracy a Hessian for each Newton step costs more than it saves. One rough Hessian serves
many steps here, and all the classes.
"""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from fbtn_core.extend import Array
from fbtn_sklearn.samples import Samples

_MEMORY = 10  # pairs of vectors
_MOST_ORDER = 1000  # of a Hessian that is formed; beyond, its diagonal serves
_ROWS_PER_COLUMN, _FEWEST_ROWS = 20, 2000  # that stand for all in it
_STEPS_PER_HESSIAN = 3, 10  # for two classes, and for more, where a new one helps less
_STEPS_PER_COLUMN = 0.04  # more, if it takes all the rows
_ARMIJO, _SHORTEST = 1e-4, 1e-6
_FEW = 100  # columns, up to which neither float32 nor a root of XX' saves much
_DAMPING = 1e-5  # of its diagonal, since it may be formed in float32


class Fit(NamedTuple):
    """With a row for each score: one for two classes, and else one for each class."""

    coef: Array
    intercept: Array
    steps: int
    is_level: bool  # no entry of the gradient is above the bound


class RidgeLogistic:
    """Each fit starts from the last. The unknowns have the intercept as their last column."""

    def __init__(
        self, data: Samples, classes: int, has_intercept: bool, start: Array | None
    ) -> None:
        X, rows = data.X, len(data.y)
        self._weights = np.ones(rows) if data.weights is None else data.weights
        self._targets = (data.y == np.arange(classes)[classes == 2 :, None]) * self._weights
        self._has_intercept, self._whole, self._root = has_intercept, X, None
        if (
            isinstance(X, np.ndarray)
            and start is None
            and max(2 * rows, _FEW) < min(X.shape[1], _MOST_ORDER)
        ):
            # The coefficients lie in the span of the rows, so a root of XX' can stand for X.
            values, vectors = np.linalg.eigh((X @ X.T).astype(float))
            used = values > rows * np.finfo(X.dtype).eps * values[-1]
            X, self._root = (
                vectors[:, used] * values[used] ** 0.5,
                vectors[:, used] / values[used] ** 0.5,
            )
        self._X = X.tocsr() if scipy.sparse.issparse(X) else X
        self._x = np.zeros((len(self._targets), X.shape[1] + 1))
        if start is not None:
            self._x[:, :-1] = start
        self._scores = self._times(self._x)
        self._loss, self._chances = self._at(self._scores)
        self._slope = self._adjoint(self._chances * self._weights - self._targets)
        self._age = np.inf  # of the Hessian, in steps

    def _times(self, x: Array) -> Array:
        scores = self._X @ x[:, :-1].T.astype(self._X.dtype, copy=False)
        return np.add(scores.T, x[:, -1:], order="C")

    def _adjoint(self, slopes: Array) -> Array:
        of_columns = slopes.astype(self._X.dtype, copy=False) @ self._X
        return np.column_stack([of_columns, slopes.sum(axis=1) * self._has_intercept])

    def _at(self, scores: Array) -> tuple[float, Array]:
        """The loss, and the chances."""
        is_binary = len(scores) == 1
        top = np.maximum(scores[0], 0.0) if is_binary else scores.max(axis=0)
        odds = np.exp(scores - top)
        total = odds[0] + np.exp(-top) if is_binary else odds.sum(axis=0)
        odds /= total
        return self._weights @ (top + np.log(total)) - np.vdot(self._targets, scores), odds

    def _measure(self) -> None:
        """The Hessian of the loss about the columns' means, with each sample's mean curvature."""
        X, (rows, columns) = self._X, self._X.shape
        bends = self._weights * (self._chances * (1 - self._chances)).mean(axis=0)
        self._mass = max(bends.sum(), np.finfo(float).tiny)
        self._means = self._has_intercept * (bends.astype(X.dtype) @ X) / self._mass
        self._age = 0
        if scipy.sparse.issparse(X) or columns > _MOST_ORDER:
            squares = bends @ (X.power(2) if scipy.sparse.issparse(X) else X * X)
            self._gram = np.maximum(squares - self._mass * self._means**2, _DAMPING * squares)
            self._life = np.inf
            return
        stride = rows // max(_ROWS_PER_COLUMN * columns, _FEWEST_ROWS) + 1
        some = X[::stride] - self._means
        some *= np.sqrt(bends[::stride] * stride)[:, None]
        sizes = np.sqrt(np.einsum("ij,ij->j", some, some))
        some = (some / np.where(sizes > 0, sizes, 1.0)).astype(
            np.float32 if columns > _FEW else float
        )
        self._gram = (some.T @ some + _DAMPING * np.eye(columns)) * sizes * sizes[:, None]
        self._life = _STEPS_PER_HESSIAN[len(self._x) > 1] + _STEPS_PER_COLUMN * columns / stride

    def _inverse(self, ridge: Array) -> Array:
        """As a diagonal, or as a factor. One that has failed gives steps that do not descend."""
        if self._gram.ndim == 1:
            return 1 / (self._gram + ridge[:-1])
        return scipy.linalg.lapack.dpotrf(self._gram + np.diag(ridge[:-1]), clean=False)[0]

    def _preconditioned(self, inverse: Array, v: Array) -> Array:
        centred = v[:, :-1] - v[:, -1:] * self._means
        d = (
            centred * inverse
            if inverse.ndim == 1
            else scipy.linalg.lapack.dpotrs(inverse, centred.T)[0].T
        )
        return np.column_stack([d, v[:, -1] / self._mass - d @ self._means])

    def fit(self, weight: float, bound: float, most_steps: int) -> Fit:
        """Of the summed loss plus weight ‖w‖²/2, until no slope is above the bound."""
        ridge = np.r_[np.full(self._x.shape[1] - 1, weight), 0.0]
        pairs: deque[tuple[Array, Array, float]] = deque(maxlen=_MEMORY)
        gradient, inverse = self._slope + ridge * self._x, None
        for steps in range(most_steps + 1):
            value = self._loss + np.vdot(self._x, ridge * self._x) / 2
            # In the span of the rows, the length of a gradient bounds its entries.
            size = abs(gradient).max() if self._root is None else np.linalg.norm(gradient)
            if is_level := bool(steps and size <= bound):
                break
            if self._age == np.inf or self._age >= self._life:
                self._measure()
                inverse = None
            inverse = self._inverse(ridge) if inverse is None else inverse
            d, x = self._direction(gradient, pairs, inverse), self._x
            if not self._descend(d, value, np.vdot(gradient, d), ridge):
                break
            before, gradient = gradient, self._slope + ridge * self._x
            if (bend := np.vdot(step := self._x - x, change := gradient - before)) > 0:
                pairs.append((step, change, bend))
        coef = (
            self._x[:, :-1] if self._root is None else self._x[:, :-1] @ self._root.T @ self._whole
        )
        intercept = self._x[:, -1] - (len(coef) > 1) * self._x[:, -1].mean()
        return Fit(coef, intercept, steps, is_level)

    def _direction(
        self, gradient: Array, pairs: deque[tuple[Array, Array, float]], inverse: Array
    ) -> Array:
        d, shares = -gradient, []
        for step, change, bend in reversed(pairs):
            shares.append(np.vdot(step, d) / bend)
            d -= shares[-1] * change
        d = self._preconditioned(inverse, d)
        if pairs and (inverse.ndim == 1 or len(d) > 1):  # it is far from the whole Hessian
            _, change, bend = pairs[-1]
            d *= bend / np.vdot(change, self._preconditioned(inverse, change))
        for (step, change, bend), share in zip(pairs, reversed(shares), strict=True):
            d += (share - np.vdot(change, d) / bend) * step
        # A shift that all classes share changes nothing but the ridge.
        return d - d.mean(axis=0) - self._x.mean(axis=0) if len(d) > 1 else d

    def _descend(self, d: Array, value: float, slope: float, ridge: Array) -> bool:
        rates, t = self._times(d), 1.0
        while t > _SHORTEST:
            x, scores = self._x + t * d, self._scores + t * rates
            loss, chances = self._at(scores)
            rise = loss + np.vdot(x, ridge * x) / 2 - value
            if rise <= _ARMIJO * t * slope < 0:
                self._x, self._scores, self._loss, self._chances = x, scores, loss, chances
                self._slope = self._adjoint(chances * self._weights - self._targets)
                self._age += 1
                return True
            t *= np.clip(np.nan_to_num(-t * slope / (2 * (rise - t * slope))), 0.1, 0.5)
        return False
