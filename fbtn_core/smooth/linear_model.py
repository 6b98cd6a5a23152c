"""What the smooth terms of the form loss(Ax) share: checks, and where their data lives."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
import scipy
from array_api_compat import is_dask_array

from fbtn_core import inputs
from fbtn_core.backends import NUMPY, Array, backend_of, host_view, is_array, namespace
from fbtn_core.linalg.identity import IdentityMap
from fbtn_core.linalg.maps import as_linear_map
from fbtn_core.linalg.operator import from_other_library, shapes_of
from fbtn_core.prox.base import Shape, flat
from fbtn_core.registry import installed, is_ours
from fbtn_core.smooth.base import Point, SmoothTerm, Stored
from fbtn_core.smooth.blocks import Block, RowBlocks, rows_elsewhere, source_of
from fbtn_core.smooth.composition import Composition, ImagePoint
from fbtn_core.smooth.intercept import intercept_change
from fbtn_core.smooth.loss import LossPoint, SampleLoss
from fbtn_core.smooth.remote import RemoteComposition
from fbtn_core.tangent import Outer, Tangent
from fbtn_core.term import Verbatim

_TARGET_STEP = 1e-7


def data_source(A: Any) -> tuple[Any | None, Any]:
    """The plugin's class that holds the A of a loss, if any does; and A as that takes it."""
    if type(A) is np.ndarray:
        return None, A
    if (rows := rows_elsewhere(A)) is not None:
        return source_of(A), rows
    # Dask's arrays are never gathered: this names the plugin, or the plugin names what it lacks.
    return installed().get("data source", "dask") if is_dask_array(A) else None, A


def _spread(name: str, values: Array | float, shape: Shape) -> Array | float:
    """One number, or values for the leading axes of that shape as one per entry."""
    if isinstance(values, float):
        return values
    own, xp = tuple(values.shape), namespace(values)
    if own != shape[: len(own)]:
        raise ValueError(f"{name} has shape {own}, but the predictions have shape {shape}")
    return flat(xp.broadcast_to(xp.reshape(values, own + (1,) * len(shape[len(own) :])), shape))


def _with_offset(loss: SampleLoss, offset: Any) -> SampleLoss:
    if offset is None:
        return loss
    shape = tuple(loss.targets.shape)
    values = _spread("offset", inputs.parameter("offset", offset), shape)
    if isinstance(values, float):
        return loss.with_offset(np.full(shape, values))
    return loss.with_offset(namespace(values).reshape(values, shape))


def _slopes_by_target(loss: SampleLoss, fit: LossPoint) -> Array:
    """By a difference, which is exact for a loss of counts."""
    step = _TARGET_STEP * (abs(loss.targets) + (np.mean(abs(loss.targets)) or 1.0))
    return (loss.replaced(targets=loss.targets + step).at(fit.z).slopes - fit.slopes) / step


class LinearModel(SmoothTerm):
    """A sum over samples of a loss of the predictions Ax; `LeastSquares` lists the arguments."""

    _targets_name, _takes_labels = "y", False
    _has_offset = True
    _other_shape: Shape | None = None  # of x, which an operator of PyLops offers
    _loss: Callable[[Array, Array | None], SampleLoss]

    def __init__(
        self,
        A: Any,
        y: Any,
        *,
        sample_weight: Any = None,
        intercept: bool = False,
        offset: Any = None,
    ) -> None:
        if not isinstance(intercept, bool | np.bool_):
            raise TypeError(f"intercept must be True or False, not {intercept!r}")
        self.intercept, self._has_offset = bool(intercept), offset is not None
        whole_shape = None
        if A is None:
            A, y, sample_weight, whole_shape = self._on_identity(y, sample_weight)
            if whole_shape is not None and offset is not None:
                offset = _spread("offset", inputs.parameter("offset", offset), whole_shape)
        elif type(A) is not np.ndarray and shapes_of(A := from_other_library(A)):
            A, y, sample_weight, offset, whole_shape = self._shaped(A, y, sample_weight, offset)
        source, A = data_source(A)
        if source is None:
            self._composition = self._local(A, y, sample_weight, offset)
        else:
            extra = {} if offset is None else {"offset": offset}  # older sources take none
            self._composition = self._remote(source(A, y, sample_weight, **extra), A, y)
        self.shape, self.quadratic = self._composition.shape, self._composition.quadratic
        self.shape, self.has_conjugate = whole_shape or self.shape, self._composition.has_conjugate

    def _on_identity(self, y: Any, sample_weight: Any) -> tuple[Any, Any, Any, Shape | None]:
        """The data for A = None, and the shape of x if that is to be the shape of y."""
        if self._takes_labels:
            return scipy.sparse.eye_array(len(y), format="csc"), y, sample_weight, None
        targets = inputs.real_array(self._targets_name, y)
        backend, shape = backend_of(targets), tuple(targets.shape)
        if sample_weight is not None:
            checked = inputs.weights("sample_weight", sample_weight)
            sample_weight = _spread("sample_weight", checked, shape)
        identity = IdentityMap(backend, math.prod(shape), backend.precision(targets) or "float64")
        return identity, backend.xp.reshape(targets, (-1,)), sample_weight, shape

    def _shaped(self, A: Any, y: Any, sample_weight: Any, offset: Any) -> tuple[Any, ...]:
        """For an operator with shapes: the data with one row per sample, and the shape of x."""
        matrix, name = as_linear_map("A", A), self._targets_name
        shape, rows = tuple(np.shape(y)), matrix.shape[0]
        if shape[:1] == (rows,) and not (matrix.keeps_shapes and shape[1:]):
            self._other_shape = None if shape[1:] else matrix.in_shape
            return A, y, sample_weight, offset, matrix.in_shape if matrix.keeps_shapes else None
        if shape != matrix.out_shape:
            raise ValueError(f"{name} has shape {shape}, but A gives the shape {matrix.out_shape}")
        if sample_weight is not None:
            checked = inputs.weights("sample_weight", sample_weight)
            sample_weight = _spread("sample_weight", checked, shape)
        if offset is not None:
            offset = _spread("offset", inputs.parameter("offset", offset), shape)
        return A, flat(y if is_array(y) else np.asarray(y)), sample_weight, offset, matrix.in_shape

    def _takes(self, shape: Shape) -> bool:
        return shape in (self.shape, self._other_shape)

    def _first_guess(self, zeros: Array) -> Array | None:
        return self._composition._first_guess(zeros)

    def _local(self, A: Any, y: Any, sample_weight: Any, offset: Any) -> SmoothTerm:
        matrix = as_linear_map("A", A)
        home = matrix.home()
        self.home = home if home and home is not NUMPY else backend_of(y) if is_array(y) else NUMPY
        self.precision = self._precision(matrix.precision, A, y)
        if home is not None:  # any other operator is tried with the arrays of y
            matrix = matrix if home is NUMPY else host_view(matrix)
            y, sample_weight, offset = map(host_view, (y, sample_weight, offset))
        loss = self._make_loss(y, sample_weight, matrix.shape[0])
        if self.intercept:
            self._check_intercept(loss.mass, loss.target_size)
        return self._composed(matrix, _with_offset(loss, offset))

    def for_shape(self, shape: Shape, like: Array) -> Self:
        checked, data = super().for_shape(shape, like), self._composition
        measured = data.for_shape(data.shape or shape, like)
        return checked if measured is data else checked.replaced(_composition=measured)

    def _composed(self, matrix: Any, loss: SampleLoss) -> Composition:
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

    def _make_block(self, raw: tuple[Any, ...]) -> Block:
        matrix = as_linear_map("A", raw[0])
        loss, precision = self._make_loss(raw[1], raw[2], matrix.shape[0]), self.precision
        loss = _with_offset(loss, raw[3] if len(raw) > 3 else None)
        return Block(Composition(matrix, loss, False).to(NUMPY, precision or "float64"))

    def at(self, x: Array) -> Point:
        return self._composition.at(x)

    def argument_vjp(self, name: str, arguments: Mapping[str, Any], tangent: Tangent) -> Any:
        data, shape = (
            self.for_shape(tangent.z.shape, tangent.z)._composition,
            np.shape(arguments[name]),
        )
        if name in ("time", "event") or (self._takes_labels and name == self._targets_name):
            return np.zeros(shape)
        if arguments.get("A") is None or not isinstance(data, Composition):
            return None
        x, dx, loss = tangent.z.reshape(data.shape), tangent.dz.reshape(data.shape), data.loss
        fit, rate = ImagePoint(data, flat(x), data.image(flat(x))).fit, data.matrix.apply(dx)
        if data.intercept and not loss.ignores_shift:
            rate = rate + intercept_change(fit.hessian, rate)
        gradient = fit.hessian.apply(rate)  # in an offset
        if name == "A":
            return Outer(np.column_stack([fit.slopes, gradient]), np.column_stack([dx, x]))
        if name == "sample_weight" and not fit.hessian.ties_samples:
            gradient = loss.replaced(weights=None).at(fit.z).slopes * rate
        elif name == self._targets_name:
            gradient = -gradient if loss.of_residuals else _slopes_by_target(loss, fit) * rate
        elif name != "offset":
            return None
        if data.matrix.out_shape and len(shape) > 1:
            gradient = gradient.reshape(data.matrix.out_shape)
        return gradient.sum(tuple(range(len(shape), gradient.ndim)))

    def _stored(self) -> Stored | None:
        return self._composition._stored() if type(self).at is LinearModel.at else None

    def _verbatim(self) -> Verbatim | None:
        if not is_ours(type(self)):
            return None
        fields = {"A": [("design", 1)], "sample_weight": [("weights", 1)]}
        encoded = self._takes_labels or self._has_offset
        return fields if encoded else fields | {self._targets_name: [("targets", 1)]}

    def _precision(self, of_matrix: str | None, A: Any, y: Any) -> str | None:
        return of_matrix

    def _encode(self, y: Any) -> Array:
        """The targets as the loss wants them."""
        return inputs.real_array(self._targets_name, y, ndim=(1, 2))

    def _make_loss(self, y: Any, sample_weight: Any, rows: int) -> SampleLoss:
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
