"""Row blocks on the workers of the user's current Dask client.

Blocks are futures that remember how they were made, so the scheduler rebuilds those of a worker
that dies. Dask itself is imported only when a Dask array turns up.
"""

from __future__ import annotations

import contextlib
import functools
import importlib
import itertools
import pickle
import sys
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any

import numpy as np
from array_api_compat import is_dask_array

from fbtn_core.extend import Array, RowBlocks, lazy

_FAN_IN = 8  # partial sums are added on the workers, this many at a time
_TRIP, _TASK = 2e7, 2e6  # nanoseconds for a round trip through the scheduler, and for each task


class DaskBlocks(RowBlocks):
    """A, y, the weights and the offset, cut at the same rows and persisted once."""

    @staticmethod
    def accepts(A: Any) -> bool:
        return bool(is_dask_array(A)) or _is_table(A)

    @staticmethod
    def as_array(A: Any) -> Any | None:
        try:
            _client()
        except ValueError:
            return None
        return _of_known_shape(A)

    def __init__(self, A: Any, y: Any, sample_weight: Any, offset: Any = None) -> None:
        _client()
        if A.ndim != 2:
            raise ValueError(f"A must have 2 dimensions, but its shape is {A.shape}")
        A = _of_known_shape(A)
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
        self._rows = [slice(ends[k] - sizes[k], ends[k]) for k in used]
        self._names = [f"block {k} (rows {ends[k] - sizes[k]} to {ends[k] - 1})" for k in used]
        self._recipes = [_delayed(_gathered)(*(each[k] for each in columns)) for k in used]
        self.count, self.latency = len(used), _TRIP + _TASK * len(used)

    @lazy
    def _client(self) -> Any:
        return _client()

    @lazy
    def _blocks(self) -> list[Any]:
        """The recipes keep their keys, so a copy finds the blocks that the cluster still holds."""
        return self._client.compute(self._recipes, optimize_graph=False)

    def __getstate__(self) -> dict[str, Any]:
        state = {key: each for key, each in vars(self).items() if key not in ("_client", "_blocks")}
        return state | {"_recipes": importlib.import_module("cloudpickle").dumps(self._recipes)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _recipes=pickle.loads(state["_recipes"]))

    def transform(self, function: Callable[[Any], Any]) -> None:
        step = _delayed(functools.partial(_on_block, function))
        self._recipes = list(map(step, self._recipes, self._names))
        if "_blocks" in vars(self):  # they are held until the new ones have been asked for
            self._blocks = self._client.compute(self._recipes, optimize_graph=False)

    def reduce(self, function: Callable[[Any], Any], combine: Callable[[Any, Any], Any]) -> Any:
        return self._combined([function] * self.count, combine)

    def reduce_rows(
        self, function: Callable[[Array, int, Any], Any], values: Array, combine: Any
    ) -> Any:
        own = [functools.partial(function, values[rows], rows.start) for rows in self._rows]
        return self._combined(own, combine)

    def _combined(self, functions: list[Any], combine: Callable[[Any, Any], Any]) -> Any:
        parts = self._client.map(_on_block, functions, self._blocks, self._names, pure=False)
        while len(parts) > 1:
            groups = [parts[first : first + _FAN_IN] for first in range(0, len(parts), _FAN_IN)]
            parts = [
                self._client.submit(functools.reduce, combine, group, pure=False)
                for group in groups
            ]
        try:
            with _making_way():
                return parts[0].result()
        except CancelledError as error:
            raise ValueError(
                f"the cluster cannot rebuild the blocks of A ({error}). Data that was persisted or "
                "scattered lasts only as long as its cluster holds it; build the term anew"
            ) from None


def _client() -> Any:
    try:
        return importlib.import_module("distributed").get_client()
    except ValueError:
        raise ValueError(
            "A is a Dask array, but there is no client; start a dask.distributed.Client first"
        ) from None


def _delayed(function: Callable[..., Any]) -> Any:
    return importlib.import_module("dask").delayed(function, pure=False)


def _making_way() -> Any:
    """A task that waits for others must give up its worker's thread, or they may never run."""
    distributed = importlib.import_module("distributed")
    holds_a_thread = getattr(distributed.threadpoolexecutor.thread_state, "proceed", False)
    return distributed.worker_client() if holds_a_thread else contextlib.nullcontext()


def _is_table(A: Any) -> bool:
    tables = sys.modules.get("dask.dataframe")
    return tables is not None and isinstance(A, tables.DataFrame | tables.Series)


def _of_known_shape(array: Any) -> Any:
    if _is_table(array):
        if array.ndim == 2 and set(array.dtypes) != {np.dtype("float32")}:
            array = array.astype(float)
        array = array.to_dask_array()
    return array.copy().compute_chunk_sizes() if np.isnan(array.shape).any() else array


def _cut(name: str, values: Any, sizes: tuple[int, ...]) -> list[Any]:
    """One piece per block of A; the same value for each if it is None or a single number."""
    if np.ndim(values) == 0:
        return [values] * len(sizes)
    arrays = importlib.import_module("dask.array")
    array = (
        _of_known_shape(values)
        if DaskBlocks.accepts(values)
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
