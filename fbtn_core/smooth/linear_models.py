"""The smooth terms of the form loss(Ax): regression and classification."""

from __future__ import annotations

import math
from functools import lru_cache, partial
from typing import Any

import numpy as np

from fbtn_core import inputs
from fbtn_core.backends import Array
from fbtn_core.linalg.identity import IdentityMap
from fbtn_core.linalg.maps import OperatorMap, as_linear_map
from fbtn_core.linalg.real_form import (
    doubled,
    for_both_parts,
    halved,
    is_complex_matrix,
    real_matrix,
    real_parts,
)
from fbtn_core.prox.base import Shape
from fbtn_core.smooth import log_link, losses
from fbtn_core.smooth.blocks import RowBlocks
from fbtn_core.smooth.composition import Composition
from fbtn_core.smooth.identity_link import RateLoss
from fbtn_core.smooth.linear_model import LinearModel
from fbtn_core.support.memory import require_memory

_dtype_name = lru_cache(32, typed=True)(str)  # NumPy takes long to name a dtype


def _labels_of(raw: tuple[Any, ...]) -> Array:
    return inputs.host_labels("y", raw[1])[0]


class _Regression(LinearModel):
    _targets_name = "b"

    def _precision(self, of_matrix: str | None, A: Any, y: Any) -> str | None:
        """As NumPy would promote: lists and integers follow the other argument."""
        if of_matrix == "float64" and type(A) is np.ndarray and A.dtype.kind == "f":
            return of_matrix
        named = [_dtype_name(getattr(each, "dtype", "")) for each in (A, y)]
        floats = [name[-7:] for name in named if name.endswith(("float32", "float64"))]
        return max(floats, default=of_matrix)


class LeastSquares(_Regression):
    """f(x) = ‖Ax - b‖²/2. If b has several columns, so has x. If A or b is complex, so is x.

    Parameters
    ----------
    A : matrix
        One row per sample: a dense array, a SciPy or pydata sparse matrix, an `Operator` or a
        LinearOperator, or (with the Dask plugin) a Dask array. None is the identity, and x then
        has the shape of b.
    b : array
    sample_weight : array, optional
        A non-negative weight per sample.
    intercept : bool
        Add an unpenalised intercept to Ax; it is reported as ``result.intercept``.
    offset : array, optional
        Known numbers that are added to Ax: one per sample, or one per prediction.
    """

    _loss = losses.SquaredLoss

    def __init__(
        self,
        A: Any,
        b: Any,
        *,
        sample_weight: Any = None,
        intercept: bool = False,
        offset: Any = None,
    ) -> None:
        if not (is_complex_matrix(A) or inputs.is_complex(b) or inputs.is_complex(offset)):
            super().__init__(A, b, sample_weight=sample_weight, intercept=intercept, offset=offset)
            return
        _refuse_intercept(intercept)
        targets = real_parts("b", b)
        shape = halved(tuple(targets.shape))
        if sample_weight is not None:
            weights = inputs.weights("sample_weight", sample_weight)
            own = getattr(weights, "shape", ())
            sample_weight = for_both_parts("sample_weight", weights, shape[: len(own)])
        matrix = None if A is None else as_linear_map("A", real_matrix("A", A))
        if matrix and matrix.shape[0] not in (2 * shape[0], 2 * math.prod(shape)):
            raise ValueError(f"b has {shape[0]} rows, but A has {matrix.shape[0] // 2}")
        real = self._real = LeastSquares(
            matrix.operator if isinstance(matrix, OperatorMap) else matrix,
            targets,
            sample_weight=sample_weight,
            offset=None if offset is None else real_parts("offset", offset, shape),
        )
        self._is_complex, self.shape = True, halved(real.shape or ())
        self._other_shape = real._other_shape and halved(real._other_shape)

    def real_form(self, shape: Shape) -> LeastSquares:
        if self._is_complex:
            return self._real
        data = self._composition
        if not isinstance(data, Composition):
            raise TypeError("data on a cluster cannot be part of a complex problem")
        _refuse_intercept(self.intercept)
        targets, weights = real_parts("b", data.loss.targets), data.loss.row_weights
        weights = for_both_parts("sample_weight", weights, tuple(data.loss.targets.shape[:1]))
        matrix = None if isinstance(data.matrix, IdentityMap) else real_matrix("A", data.matrix)
        return LeastSquares(matrix, targets, sample_weight=weights).replaced(shape=doubled(shape))


def _refuse_intercept(intercept: bool) -> None:
    if intercept:
        raise TypeError("a complex problem takes no intercept; give A a column of ones instead")


class Huber(_Regression):
    """f(x) = Σ r²/2 where |r| ≤ delta, and delta (|r| - delta/2) beyond, for r = Ax - b.

    The other arguments are those of `LeastSquares`.
    """

    def __init__(
        self,
        A: Any,
        b: Any,
        delta: float = 1.0,
        *,
        sample_weight: Any = None,
        intercept: bool = False,
        offset: Any = None,
    ) -> None:
        self._loss = partial(losses.HuberLoss, delta=inputs.positive("delta", delta))
        super().__init__(A, b, sample_weight=sample_weight, intercept=intercept, offset=offset)


class _OfCounts(LinearModel):
    def _encode(self, y: Any) -> Array:
        return inputs.weights("y", super()._encode(y))

    def _check_intercept(self, mass: float, target_size: float) -> None:
        super()._check_intercept(mass, target_size)
        if target_size == 0:
            raise ValueError("y is zero for every sample, so the best intercept is -inf")


class Poisson(_OfCounts):
    """f(x) = Σ μ - y log μ, for counts y ≥ 0. The other arguments are as in `LeastSquares`.

    The mean μ is exp(Ax + offset), or with ``link="identity"`` Ax + offset itself. A count of zero
    then adds only its μ, so keep that from going negative, as ``NonNegative()`` does if A ≥ 0.
    """

    def __init__(
        self,
        A: Any,
        y: Any,
        *,
        sample_weight: Any = None,
        intercept: bool = False,
        offset: Any = None,
        link: str = "log",
    ) -> None:
        if link not in ("log", "identity"):
            raise ValueError(f'link must be "log" or "identity", not {link!r}')
        if link == "identity" and intercept:
            raise ValueError('link="identity" takes no intercept; give A a column of ones instead')
        self._loss = log_link.PoissonLoss if link == "log" else RateLoss
        super().__init__(A, y, sample_weight=sample_weight, intercept=intercept, offset=offset)


class Gamma(LinearModel):
    """f(x) = Σ y exp(-Ax) + Ax, for y > 0. The other arguments are as in `LeastSquares`."""

    _loss = log_link.GammaLoss

    def _encode(self, y: Any) -> Array:
        targets = super()._encode(y)
        if (least := inputs.smallest(targets)) <= 0:
            raise ValueError(f"y must be positive, but has the value {least:g}; Tweedie takes 0")
        return targets


class Tweedie(_OfCounts):
    """f(x) = Σ y exp((1 - p) Ax)/(p - 1) + exp((2 - p) Ax)/(2 - p), for y ≥ 0.

    The `power` p lies between 1 and 2. The other arguments are as in `LeastSquares`.
    """

    def __init__(
        self,
        A: Any,
        y: Any,
        power: float = 1.5,
        *,
        sample_weight: Any = None,
        intercept: bool = False,
        offset: Any = None,
    ) -> None:
        if not 1 < inputs.number("power", power) < 2:
            raise ValueError(
                f"power must lie strictly between 1 (Poisson) and 2 (Gamma), but is {power}"
            )
        self._loss = partial(log_link.TweedieLoss, power=float(power))
        super().__init__(A, y, sample_weight=sample_weight, intercept=intercept, offset=offset)


class _Classifier(LinearModel):
    classes: Array
    _takes_labels = True

    def _codes(self, y: Any) -> Array:
        """Each label's position in `classes`."""
        present, codes = inputs.host_labels("y", y)
        if not hasattr(self, "classes"):  # a block of rows may lack some of them
            self.classes = present
        if codes.ndim != 1:
            raise ValueError(f"y must hold one label per sample, but its shape is {codes.shape}")
        return np.take(np.searchsorted(self.classes, present), codes)

    def _few_targets(self, blocks: RowBlocks, y: Any) -> Array:
        return blocks.reduce(_labels_of, np.union1d)

    def _check_intercept(self, mass: float, target_size: float) -> None:
        super()._check_intercept(mass, target_size)
        if len(self.classes) < 2:
            raise ValueError("y has only one class, so the best intercept is infinite")


class _Binary(_Classifier):
    def _encode(self, y: Any) -> Array:
        codes, classes = self._codes(y), self.classes
        if len(classes) > 2:
            raise ValueError(
                f"y has {len(classes)} classes, but {type(self).__name__} takes two; "
                "use Multinomial"
            )
        if len(classes) == 2:
            return 2.0 * codes - 1
        if classes.tolist()[0] not in (-1, 0, 1):
            raise ValueError(f"y has only the class {classes[0]}; a lone class must be -1, 0 or 1")
        return np.full(len(codes), 1.0 if classes[0] == 1 else -1.0)


class Logistic(_Binary):
    """f(x) = Σ log(1 + exp(-s Ax)), with s = 1 for the greater of two labels, else -1.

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
        advice = "Each distinct value of y is a class; for measurements use LeastSquares"
        require_memory("the table of classes", (len(codes), len(self.classes)), None, advice, 6)
        return (codes == np.arange(len(self.classes))[:, None]).T.astype(np.float64)
