"""The smooth terms of the form loss(Ax): regression and classification."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from fbtn_core import inputs
from fbtn_core.backends import NUMPY, Array, backend_of
from fbtn_core.linalg.maps import as_linear_map
from fbtn_core.smooth import losses
from fbtn_core.smooth.base import Point, SmoothTerm
from fbtn_core.smooth.composition import Composition


class LinearModel(SmoothTerm):
    """A sum over samples of a loss of the predictions Ax (+ intercept).

    Parameters
    ----------
    A : matrix
        One row per sample: a dense array, a SciPy or pydata sparse matrix, or a LinearOperator.
    sample_weight : array, optional
        A non-negative weight per sample.
    intercept : bool
        Fit an unpenalised intercept, reported as ``result.intercept``.
    """

    has_conjugate = True
    _targets_name = "y"

    def __init__(self, A: Any, y: Any, *, sample_weight: Any = None, intercept: bool = False) -> None:
        if not isinstance(intercept, bool | np.bool_):
            raise TypeError(f"intercept must be True or False, not {intercept!r}")
        self.intercept = bool(intercept)
        matrix = as_linear_map("A", A)
        loss = self.make_loss(y, sample_weight, matrix.shape[0])
        self.check_intercept(loss)
        self._composition: SmoothTerm = Composition(matrix, loss, self.intercept)
        homes = [matrix.home() or NUMPY, backend_of(y) if hasattr(y, "device") else NUMPY]
        self.home = min(homes, key=lambda home: home is NUMPY)
        self.precision = self._precision(matrix.precision, A, y)
        self.shape, self.quadratic = self._composition.shape, self._composition.quadratic

    def at(self, x: Array) -> Point:
        return self._composition.at(x)

    def _precision(self, of_matrix: str | None, A: Any, y: Any) -> str | None:
        return of_matrix

    def _encode(self, y: Any) -> Array:
        """The targets as the loss wants them."""
        return inputs.real_array(self._targets_name, y, ndim=(1, 2))

    _loss: Callable[[Array, Array | None], losses.Loss]

    def make_loss(self, y: Any, sample_weight: Any, rows: int) -> losses.Loss:
        """The checked loss for that many samples."""
        targets = self._encode(y)
        if targets.shape[0] != rows:
            raise ValueError(f"{self._targets_name} has {targets.shape[0]} rows, but A has {rows}")
        if sample_weight is None:
            return self._loss(targets, None)
        weights = inputs.weights("sample_weight", sample_weight)
        if isinstance(weights, float):
            weights = np.full(rows, weights)
        if tuple(weights.shape) != (rows,):
            raise ValueError(f"sample_weight has shape {tuple(weights.shape)}, but A has {rows} rows")
        return self._loss(targets, weights)

    def check_intercept(self, loss: losses.Loss) -> None:
        """Refuse data for which no finite intercept is best."""
        if self.intercept and loss.weights is not None and backend_of(loss.weights).total(loss.weights) == 0:
            raise ValueError("sample_weight is zero for every sample, so there is no best intercept")


class _Regression(LinearModel):
    _targets_name = "b"

    def _precision(self, of_matrix: str | None, A: Any, y: Any) -> str | None:
        """As NumPy would promote: lists and integers follow the other argument."""
        named = [str(getattr(each, "dtype", "")) for each in (A, y)]
        floats = [name[-7:] for name in named if name.endswith(("float32", "float64"))]
        return max(floats, default=of_matrix)


class LeastSquares(_Regression):
    """f(x) = ‖Ax - b‖²/2. If b has several columns, so has x.

    Parameters
    ----------
    A : matrix
        One row per sample: a dense array, a SciPy or pydata sparse matrix, or a LinearOperator.
    b : array
    sample_weight : array, optional
        A non-negative weight per sample.
    intercept : bool
        Add an unpenalised intercept to Ax; it is reported as ``result.intercept``.
    """

    _loss = losses.SquaredLoss

    def __init__(self, A: Any, b: Any, *, sample_weight: Any = None, intercept: bool = False) -> None:
        super().__init__(A, b, sample_weight=sample_weight, intercept=intercept)


class Huber(_Regression):
    """f(x) = Σ r²/2 where |r| ≤ delta, and delta (|r| - delta/2) beyond, for r = Ax - b.

    The other arguments are those of `LeastSquares`.
    """

    def __init__(
        self, A: Any, b: Any, delta: float = 1.0, *, sample_weight: Any = None, intercept: bool = False
    ) -> None:
        self._loss = partial(losses.HuberLoss, delta=inputs.positive("delta", delta))
        super().__init__(A, b, sample_weight=sample_weight, intercept=intercept)


class Poisson(LinearModel):
    """f(x) = Σ exp(Ax) - y Ax, for counts y ≥ 0. The other arguments are those of `LeastSquares`."""

    _loss = losses.PoissonLoss

    def _encode(self, y: Any) -> Array:
        return inputs.weights("y", super()._encode(y))

    def check_intercept(self, loss: losses.Loss) -> None:
        super().check_intercept(loss)
        if self.intercept and backend_of(loss.targets).largest(loss.targets) == 0:
            raise ValueError("y is zero for every sample, so the best intercept is -inf")


class _Classifier(LinearModel):
    classes: Array

    def _codes(self, y: Any) -> Array:
        """Each label's position in `classes`."""
        self.classes, codes = inputs.host_labels("y", y)
        if codes.ndim != 1:
            raise ValueError(f"y must hold one label per sample, but its shape is {codes.shape}")
        return codes

    def check_intercept(self, loss: losses.Loss) -> None:
        super().check_intercept(loss)
        if self.intercept and len(self.classes) < 2:
            raise ValueError("y has only one class, so the best intercept is infinite")


class _Binary(_Classifier):
    def _encode(self, y: Any) -> Array:
        codes, classes = self._codes(y), self.classes
        if len(classes) > 2:
            raise ValueError(
                f"y has {len(classes)} classes, but {type(self).__name__} takes two; use Multinomial"
            )
        if len(classes) == 2:
            return 2.0 * codes - 1
        if classes.tolist()[0] not in (-1, 0, 1):
            raise ValueError(f"y has only the class {classes[0]}; a lone class must be -1, 0 or 1")
        return np.full(len(codes), 1.0 if classes[0] == 1 else -1.0)


class Logistic(_Binary):
    """f(x) = Σ log(1 + exp(-s Ax)), where s is +1 for the greater of two labels and -1 for the other.

    The other arguments are those of `LeastSquares`.
    """

    _loss = losses.LogisticLoss


class SquaredHinge(_Binary):
    """f(x) = Σ max(0, 1 - s Ax)², with s and the arguments as for `Logistic`."""

    _loss = losses.SquaredHingeLoss


class Multinomial(_Classifier):
    """f(X) = Σ logsumexp(a'X) - (a'X)[y]: the cross-entropy of the softmax.

    X has one column per class, in the order of the sorted labels (the attribute ``classes``).
    The other arguments are those of `LeastSquares`.
    """

    _loss = losses.MultinomialLoss

    def _encode(self, y: Any) -> Array:
        codes = self._codes(y)
        if len(self.classes) < 2:
            raise ValueError("y has only one class; Multinomial needs at least two")
        return (codes[:, None] == np.arange(len(self.classes))).astype(np.float64)
