"""The smooth terms of the form loss(Ax): regression and classification."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np
import scipy
from array_api_compat import is_dask_array

from fbtn_core import inputs
from fbtn_core.backends import NUMPY, Array, backend_of, is_array, namespace
from fbtn_core.linalg.identity import IdentityMap
from fbtn_core.linalg.maps import as_linear_map
from fbtn_core.prox.base import Shape, flat
from fbtn_core.registry import installed
from fbtn_core.smooth import losses
from fbtn_core.smooth.base import Point, SmoothTerm
from fbtn_core.smooth.blocks import Block, RowBlocks
from fbtn_core.smooth.composition import Composition
from fbtn_core.smooth.remote import RemoteComposition
from fbtn_core.support.memory import require_memory


def _source_of(A: Any) -> Any | None:
    """The plugin's class that takes this A, if A is held outside this process."""
    if is_array(A) or inputs.is_sparse(A) or isinstance(A, IdentityMap):
        return None
    sources: list[Any] = [entry.factory for entry in installed().entries["data source"].values()]
    source = next((each for each in sources if each.accepts(A)), None)
    return installed().get("data source", "dask") if source is None and is_dask_array(A) else source


_dtype_name = lru_cache(32, typed=True)(str)  # NumPy takes long to name a dtype


def _labels_of(raw: tuple[Any, Any, Any]) -> Array:
    return inputs.host_labels("y", raw[1])[0]


class LinearModel(SmoothTerm):
    """A sum over samples of a loss of the predictions Ax; `LeastSquares` lists the arguments."""

    has_conjugate = True
    _targets_name = "y"
    _loss: Callable[[Array, Array | None], losses.Loss]

    def __init__(
        self, A: Any, y: Any, *, sample_weight: Any = None, intercept: bool = False
    ) -> None:
        if not isinstance(intercept, bool | np.bool_):
            raise TypeError(f"intercept must be True or False, not {intercept!r}")
        self.intercept = bool(intercept)
        whole_shape = None
        if A is None:
            A, y, sample_weight, whole_shape = self._on_identity(y, sample_weight)
        source = _source_of(A)
        self._composition = (
            self._local(A, y, sample_weight)
            if source is None
            else self._remote(source(A, y, sample_weight), A, y)
        )
        self.shape, self.quadratic = self._composition.shape, self._composition.quadratic
        self.shape = whole_shape or self.shape

    def _on_identity(self, y: Any, sample_weight: Any) -> tuple[Any, Any, Any, Shape | None]:
        """The data for A = None, and the shape of x if that is to be the shape of y."""
        if isinstance(self, _Classifier):
            return scipy.sparse.eye_array(len(y), format="csc"), y, sample_weight, None
        targets = inputs.real_array(self._targets_name, y)
        backend, shape = backend_of(targets), tuple(targets.shape)
        if sample_weight is not None:
            sample_weight = inputs.weights("sample_weight", sample_weight)
        if is_array(sample_weight):
            own, xp = tuple(sample_weight.shape), namespace(sample_weight)
            if own != shape[: len(own)]:
                raise ValueError(f"sample_weight has shape {own}, but x has shape {shape}")
            by_row = xp.reshape(sample_weight, own + (1,) * len(shape[len(own) :]))
            sample_weight = flat(xp.broadcast_to(by_row, shape))
        identity = IdentityMap(backend, math.prod(shape), backend.precision(targets) or "float64")
        return identity, backend.xp.reshape(targets, (-1,)), sample_weight, shape

    def _local(self, A: Any, y: Any, sample_weight: Any) -> SmoothTerm:
        matrix = as_linear_map("A", A)
        loss = self._make_loss(y, sample_weight, matrix.shape[0])
        if self.intercept:
            self._check_intercept(loss.mass, loss.target_size)
        homes = [matrix.home() or NUMPY, backend_of(y) if is_array(y) else NUMPY]
        self.home = min(homes, key=lambda home: home is NUMPY)
        self.precision = self._precision(matrix.precision, A, y)
        return Composition(matrix, loss, self.intercept)

    def _remote(self, blocks: RowBlocks, A: Any, y: Any) -> SmoothTerm:
        self.home = NUMPY
        self.precision = self._precision("float32" if A.dtype == np.float32 else "float64", A, y)
        few = self._few_targets(blocks, y)
        example = self._make_loss(few, None, len(few))
        blocks.transform(self.replaced()._make_block)
        composition = RemoteComposition(blocks, example, self.intercept)
        if self.intercept:
            self._check_intercept(composition.summary.mass, composition.summary.target_size)
        return composition

    def _few_targets(self, blocks: RowBlocks, y: Any) -> Array:
        """Targets that are like those of the blocks, and have all their classes."""
        return np.ones((1, *np.shape(y)[1:]))

    def _make_block(self, raw: tuple[Any, Any, Any]) -> Block:
        matrix = as_linear_map("A", raw[0])
        loss, precision = self._make_loss(raw[1], raw[2], matrix.shape[0]), self.precision
        return Block(Composition(matrix, loss, False).to(NUMPY, precision or "float64"))

    def at(self, x: Array) -> Point:
        return self._composition.at(x)

    def _precision(self, of_matrix: str | None, A: Any, y: Any) -> str | None:
        return of_matrix

    def _encode(self, y: Any) -> Array:
        """The targets as the loss wants them."""
        return inputs.real_array(self._targets_name, y, ndim=(1, 2))

    def _make_loss(self, y: Any, sample_weight: Any, rows: int) -> losses.Loss:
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
            raise ValueError(
                f"sample_weight has shape {tuple(weights.shape)}, but A has {rows} rows"
            )
        return self._loss(targets, weights)

    def _check_intercept(self, mass: float, target_size: float) -> None:
        """Refuse data for which no finite intercept is best."""
        if mass == 0:
            raise ValueError(
                "sample_weight is zero for every sample, so there is no best intercept"
            )


def as_design(term: SmoothTerm) -> SmoothTerm:
    """The same function; for a loss, in the form that the preparation can centre and clip."""
    # A subclass with its own `at` is another function than its data describes.
    if isinstance(term, LinearModel) and type(term).at is LinearModel.at:
        return term._composition
    return term


class _Regression(LinearModel):
    _targets_name = "b"

    def _precision(self, of_matrix: str | None, A: Any, y: Any) -> str | None:
        """As NumPy would promote: lists and integers follow the other argument."""
        named = [_dtype_name(getattr(each, "dtype", "")) for each in (A, y)]
        floats = [name[-7:] for name in named if name.endswith(("float32", "float64"))]
        return max(floats, default=of_matrix)


class LeastSquares(_Regression):
    """f(x) = ‖Ax - b‖²/2. If b has several columns, so has x.

    Parameters
    ----------
    A : matrix
        One row per sample: a dense array, a SciPy or pydata sparse matrix, a LinearOperator, or
        (with the Dask plugin) a Dask array. None is the identity, and x then has the shape of b.
    b : array
    sample_weight : array, optional
        A non-negative weight per sample.
    intercept : bool
        Add an unpenalised intercept to Ax; it is reported as ``result.intercept``.
    """

    _loss = losses.SquaredLoss

    def __init__(
        self, A: Any, b: Any, *, sample_weight: Any = None, intercept: bool = False
    ) -> None:
        super().__init__(A, b, sample_weight=sample_weight, intercept=intercept)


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
    ) -> None:
        self._loss = partial(losses.HuberLoss, delta=inputs.positive("delta", delta))
        super().__init__(A, b, sample_weight=sample_weight, intercept=intercept)


class Poisson(LinearModel):
    """f(x) = Σ exp(Ax) - y Ax, for counts y ≥ 0. The other arguments are as in `LeastSquares`."""

    _loss = losses.PoissonLoss

    def _encode(self, y: Any) -> Array:
        return inputs.weights("y", super()._encode(y))

    def _check_intercept(self, mass: float, target_size: float) -> None:
        super()._check_intercept(mass, target_size)
        if target_size == 0:
            raise ValueError("y is zero for every sample, so the best intercept is -inf")


class _Classifier(LinearModel):
    classes: Array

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
        return (codes[:, None] == np.arange(len(self.classes))).astype(np.float64)
