"""Row blocks on the workers of the user's current Dask client.

Blocks are futures that remember how they were made, so the scheduler rebuilds those of a worker
that dies. Dask itself is imported only when a Dask array turns up.
"""

from __future__ import annotations

import functools
import importlib
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from array_api_compat import is_dask_array

from fbtn_core.extend import RowBlocks

_FAN_IN = 8  # partial sums are added on the workers, this many at a time
_TRIP, _TASK = 2e7, 2e6  # nanoseconds for a round trip through the scheduler, and for each task


class DaskBlocks(RowBlocks):
    """A, y, the weights and the offset, cut at the same rows and persisted once."""

    @staticmethod
    def accepts(A: Any) -> bool:
        return bool(is_dask_array(A))

    def __init__(self, A: Any, y: Any, sample_weight: Any, offset: Any = None) -> None:
        dask, distributed = map(importlib.import_module, ("dask", "distributed"))
        try:
            self._client = distributed.get_client()
        except ValueError:
            raise ValueError(
                "A is a Dask array, but there is no client; start a dask.distributed.Client first"
            ) from None
        if A.ndim != 2:
            raise ValueError(f"A must have 2 dimensions, but its shape is {A.shape}")
        A = _with_known_chunks(A)
        if 0 in A.shape:
            raise ValueError(f"A is empty: its shape is {A.shape}")
        sizes = A.chunks[0]
        whole_rows = A if A.numblocks[1] == 1 else A.rechunk({1: -1})
        columns = [
            whole_rows.to_delayed().ravel(),
            _cut("y", y, sizes),
            _cut("sample_weight", sample_weight, sizes),
            _cut("offset", offset, sizes),
        ]
        ends = list(itertools.accumulate(sizes))
        used = [k for k, size in enumerate(sizes) if size]
        self._names = [f"block {k} (rows {ends[k] - sizes[k]} to {ends[k] - 1})" for k in used]
        self._blocks = self._client.compute(
            [dask.delayed(_gathered)(*(each[k] for each in columns)) for k in used]
        )
        self.count, self.latency = len(used), _TRIP + _TASK * len(used)

    def _map(self, function: Callable[[Any], Any]) -> list[Any]:
        return self._client.map(
            functools.partial(_on_block, function), self._blocks, self._names, pure=False
        )

    def transform(self, function: Callable[[Any], Any]) -> None:
        self._blocks = self._map(function)

    def reduce(self, function: Callable[[Any], Any], combine: Callable[[Any, Any], Any]) -> Any:
        parts = self._map(function)
        while len(parts) > 1:
            groups = [parts[first : first + _FAN_IN] for first in range(0, len(parts), _FAN_IN)]
            parts = [
                self._client.submit(functools.reduce, combine, group, pure=False)
                for group in groups
            ]
        return parts[0].result()


def _with_known_chunks(array: Any) -> Any:
    return array.copy().compute_chunk_sizes() if np.isnan(array.shape).any() else array


def _cut(name: str, values: Any, sizes: tuple[int, ...]) -> list[Any]:
    """One piece per block of A; the same value for each if it is None or a single number."""
    if np.ndim(values) == 0:
        return [values] * len(sizes)
    arrays = importlib.import_module("dask.array")
    array = (
        _with_known_chunks(values)
        if is_dask_array(values)
        else arrays.from_array(np.asarray(values), chunks=-1)
    )
    if array.shape[0] != sum(sizes):
        raise ValueError(f"{name} has {array.shape[0]} rows, but A has {sum(sizes)}")
    return list(array.rechunk((sizes, *array.shape[1:])).to_delayed().ravel())


def _gathered(*arrays: Any) -> tuple[Any, ...]:
    return arrays


def _on_block(function: Callable[[Any], Any], block: Any, name: str) -> Any:
    try:
        return function(block)
    except (ValueError, TypeError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{name}: {error}") from None
