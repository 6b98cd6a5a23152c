"""A matrix in blocks of rows elsewhere, for what needs its products here: risk sets, and terms."""

from __future__ import annotations

import copy
import operator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fbtn_core import cost
from fbtn_core.backends import NUMPY, Array, Backend, LinearMap, backend_of
from fbtn_core.linalg.maps import OperatorMap, as_linear_map, checked_column_norms
from fbtn_core.smooth.blocks import TRANSFER, RowBlocks
from fbtn_core.support.memory import bytes_held
from fbtn_core.support.meter import count


class BlockMap(LinearMap):
    """Each operation is a round trip, in which one number per row travels."""

    stored = remote = True
    _chosen: tuple[Array, Array] | None = None  # columns, and their scales

    def __init__(self, source: Any, A: Any) -> None:
        self.shape, self.precision = A.shape, "float32" if A.dtype == np.float32 else "float64"
        self._blocks: RowBlocks = source(A, np.arange(A.shape[0]), None)
        self._blocks.transform(_Rows.of)
        self.work = self._trip(cost.DENSE_ENTRY * A.shape[0] * A.shape[1])

    def _trip(self, work: float) -> float:
        return self._blocks.latency + TRANSFER * self.shape[0] + work

    def _by_row(self, method: str, *vectors: Array) -> Array:
        count("round_trips")
        request = partial(_Rows.own, self._chosen, method, *map(_on_host, vectors))
        parts = sorted(self._blocks.reduce(request, operator.add), key=operator.itemgetter(0))
        return _like(np.concatenate([part for _, part in parts]), *vectors)

    def _summed(self, method: str, per_row: Array | None) -> Array:
        count("round_trips")
        request = partial(_Rows.share, self._chosen, method)
        if per_row is None:
            return self._blocks.reduce(partial(request, None, 0), operator.add)
        return _like(self._blocks.reduce_rows(request, _on_host(per_row), operator.add), per_row)

    def apply(self, x: Array) -> Array:
        count(self.counter)
        return self._by_row("apply", x)

    def adjoint(self, y: Array) -> Array:
        count(self.counter)
        return self._summed("adjoint", y)

    def squared_column_norms(self, weights: Array | None = None) -> Array:
        return self._summed("squared_column_norms", weights)

    def squared_row_norms(self, weights: Array) -> Array:
        return self._by_row("squared_row_norms", weights)

    def to(self, backend: Backend, precision: str) -> LinearMap:
        if backend.xp is np:
            return self
        return OperatorMap(_Products(self), backend, precision)

    def home(self) -> Backend:
        return NUMPY

    def columns(self, index: Array, scale: Array | None = None) -> LinearMap:
        part, scale = copy.copy(self), np.ones(len(index)) if scale is None else scale
        if self._chosen is not None:
            index, scale = self._chosen[0][index], self._chosen[1][index] * scale
        part.shape, part._chosen = (self.shape[0], len(index)), (index, scale)
        return part

    def dense(self) -> Array:
        return self._by_row("dense")

    def gram(self, weights: Array | None = None, centre: Array | None = None) -> Array:
        total, mass = self._summed("gram", weights), self.shape[0]
        if centre is None:
            return total
        return total - (mass if weights is None else weights.sum()) * centre[:, None] * centre

    def gram_work(self, columns: int) -> float:
        per_entry = cost.BLOCK_FLOP * self.shape[0] + TRANSFER * self._blocks.count
        return self._trip(per_entry * columns**2)


class _Products:
    """For vectors on a device, which pass through the host."""

    def __init__(self, matrix: BlockMap) -> None:
        self.shape, self.matvec, self.rmatvec = matrix.shape, matrix.apply, matrix.adjoint


def _on_host(array: Array) -> Array:
    return backend_of(array).to_host(array)


def _like(answer: Array, like: Array | None = None) -> Array:
    if like is None:
        return answer
    backend = backend_of(like)
    return backend.from_host(answer.astype(backend.precision(like), copy=False))


@dataclass
class _Rows:
    """One block, where it lives."""

    matrix: LinearMap
    first: int

    @staticmethod
    def of(raw: tuple[Any, ...]) -> _Rows:
        matrix = as_linear_map("the matrix", raw[0])
        checked_column_norms("the matrix", matrix)
        return _Rows(matrix, int(raw[1][0]))

    def __sizeof__(self) -> int:
        return bytes_held(self)

    def _run(self, chosen: Any, method: str, *arguments: Any) -> Array:
        matrix = self.matrix if chosen is None else self.matrix.columns(*chosen)
        return getattr(matrix, method)(*arguments)

    @staticmethod
    def own(chosen: Any, method: str, *arguments: Any) -> list[tuple[int, Array]]:
        """The last argument is the block."""
        *vectors, block = arguments
        return [(block.first, block._run(chosen, method, *vectors))]

    @staticmethod
    def share(chosen: Any, method: str, values: Array | None, first: int, block: _Rows) -> Array:
        start = block.first - first
        own = None if values is None else values[start : start + block.matrix.shape[0]]
        return block._run(chosen, method, own)
