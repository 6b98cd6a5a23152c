"""The seam for data that lives elsewhere in blocks of rows, and each block's sums."""

from __future__ import annotations

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fbtn_core import inputs
from fbtn_core.backends import Array, LinearMap, is_array
from fbtn_core.linalg.curvature import Curvature
from fbtn_core.registry import installed
from fbtn_core.smooth.composition import Composition, gradient_squares, image_hessian
from fbtn_core.smooth.intercept import InterceptSums, intercept_sums
from fbtn_core.smooth.loss import LossPoint
from fbtn_core.support.memory import bytes_held

TRANSFER = 10.0  # the cost of sending one number


def add_fields(one: Any, other: Any) -> Any:
    """Adds numbers and arrays, and named tuples of them field by field."""
    return (
        type(one)(*map(add_fields, one, other))
        if isinstance(one, tuple)
        else operator.add(one, other)
    )


class RowBlocks(ABC):
    """Samples held in blocks of rows, outside this process. A plugin supplies the transport.

    The hook ``fbtn_data_sources`` registers a subclass, which is built as
    ``cls(A, y, sample_weight)``. Each block starts as such a triple of host arrays. For a loss with
    an offset it also gets the keyword ``offset``, and its blocks have that as a fourth array. A
    ValueError or TypeError that a function raises on a block must reach the caller naming it.

    Attributes
    ----------
    latency : float
        The cost of one `reduce` beyond its arithmetic, in the units of `fbtn_core.cost`.
    count : int
        The number of blocks.
    """

    latency: float
    count: int

    @staticmethod
    @abstractmethod
    def accepts(A: Any) -> bool:
        """Whether A is this source's kind of array."""

    @staticmethod
    def as_array(A: Any) -> Any | None:
        """An accepted A with a ``shape`` and a ``dtype``; None if there is no cluster for it."""
        return A

    @abstractmethod
    def transform(self, function: Callable[[Any], Any]) -> None:
        """Replace each block by `function` of it, and keep that where the block is."""

    @abstractmethod
    def reduce(self, function: Callable[[Any], Any], combine: Callable[[Any, Any], Any]) -> Any:
        """`function` of each block, combined pair by pair: one round trip."""

    def reduce_rows(
        self, function: Callable[[Array, int, Any], Any], values: Array, combine: Any
    ) -> Any:
        """`reduce` of ``function(part, first, block)``, where `values` has an entry for each row.

        The part starts at the row `first`, and covers the block's. By default it is the whole.
        """
        return self.reduce(partial(function, values, 0), combine)


def source_of(A: Any) -> Any | None:
    """The plugin's class that takes this A, if A is held outside this process."""
    if is_array(A) or inputs.is_sparse(A) or isinstance(A, LinearMap):
        return None
    sources: list[Any] = [entry.factory for entry in installed().entries["data source"].values()]
    return next((each for each in sources if each.accepts(A)), None)


def rows_elsewhere(A: Any) -> Any | None:
    """A as an array of known shape that stays on its cluster; None if it is on none."""
    source = source_of(A)
    return source and getattr(source, "as_array", RowBlocks.as_array)(A)


class Summary(NamedTuple):
    rows: int
    mass: float
    target_size: float
    column_squares: Array
    column_sums: Array
    first_row: First
    work: float
    gram_work: float


@dataclass
class First:
    """Of the blocks' rows, adding keeps the first that is not zero."""

    row: Array

    def __add__(self, other: First) -> First:
        return self if self.row.any() else other


class Edit(NamedTuple):
    """A method of `Composition` that gives a changed copy. A block keeps its latest by the key."""

    key: str
    method: str
    argument: Any


class Evaluation(NamedTuple):
    value: float
    gradient: Array
    curvature: float  # summed over all predictions
    intercept: InterceptSums


class HessianParts(NamedTuple):
    """A'WA or its product with a vector, and the Hessian's border for the intercept."""

    main: Array
    cross: Array
    corner: Array


class Block:
    """One block's share of loss(Ax + c). Its methods run where the block is, on NumPy."""

    def __init__(self, data: Composition) -> None:
        self.data, self._matrix, self._loss = data, data.matrix, data.loss
        self._edited: tuple[str, Block] | None = None

    def __sizeof__(self) -> int:
        """A scheduler moves and spills blocks by this."""
        return bytes_held(self)

    def after(self, edits: Sequence[Edit]) -> Block:
        if not edits:
            return self
        (key, method, argument), known = edits[0], self._edited
        if known is None or known[0] != key:
            changed = getattr(self.data, method)(argument)
            known = self._edited = key, Block(changed[0] if method == "clipped" else changed)
        return known[1].after(edits[1:])

    def summary(self) -> Summary:
        (rows, columns), data = self._matrix.shape, self.data
        sums = data.squares()[0], data.overlaps(None), First(data.first_row())
        work = self._matrix.work, self._matrix.gram_work(columns)
        return Summary(rows, data.mass, self._loss.target_size, *sums, *work)

    def overlaps(self, anchor: int | None) -> Array:
        return self.data.overlaps(anchor)

    def some_targets(self, anchor: int | None) -> list[Array]:
        return [self.data.some_targets(anchor)]

    @np.errstate(all="ignore")
    def clipped_away(self, radius: float) -> float:
        return self.data.clipped(radius)[1]

    def reached(self, x: Array, intercept: Array, radius: float) -> list[float]:
        return [self.data.reached_from(self._fit(x, intercept).z, radius)]

    @np.errstate(all="ignore")
    def gradient_squares(self, x: Array, intercept: Array) -> Array:
        return gradient_squares(self._matrix, self._fit(x, intercept).slopes)

    def _fit(self, x: Array, intercept: Array) -> LossPoint:
        return self._loss.at(self.data.image(x) + intercept)

    @np.errstate(all="ignore")
    def evaluate(self, x: Array, intercept: Array) -> Evaluation:
        fit = self._fit(x, intercept)
        gradient, curvature = self._matrix.adjoint(fit.slopes), float(fit.hessian.diagonal.sum())
        return Evaluation(fit.value, gradient.ravel(), curvature, intercept_sums(self._loss, fit))

    @np.errstate(all="ignore")
    def slack(self, x: Array, intercept: Array, t: float) -> float:
        return self._fit(x, intercept).slack(t)

    def hessian(
        self, x: Array, intercept: Array, index: Array | None, d: Array | None, bordered: bool
    ) -> HessianParts:
        """On the entries `index`: the dense matrix, or its product with d."""
        samples = self._fit(x, intercept).hessian
        whole: Curvature = image_hessian(
            self._matrix, self._loss, samples, x.ravel(), centred=False
        )
        block = whole if index is None else whole.restrict(index)
        main = block.dense() if d is None else block.apply(d)
        if not bordered:
            return HessianParts(main, 0.0, 0.0)
        units = np.eye(intercept.size, dtype=x.dtype).reshape(-1, *intercept.shape)
        cross = np.array(
            [
                self._matrix.adjoint(samples.apply(0 * samples.diagonal + unit)).ravel()
                for unit in units
            ]
        )
        return HessianParts(main, cross if index is None else cross[:, index], samples.total())
