"""Functions of a matrix times x. A solve is fastest with few of them, so like ones are pooled."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import scipy.sparse

import fbtn_core as fbtn
from fbtn_core.extend import Array
from fbtn_cvxpy.affine import selected_columns, selection
from fbtn_cvxpy.assembled import Assembled
from fbtn_cvxpy.functions import (
    Bounds,
    Function,
    Kinks,
    NotInstalled,
    Rank,
    Whole,
    operator,
)
from fbtn_cvxpy.layout import SMALL, Layout
from fbtn_cvxpy.parts import Part
from fbtn_cvxpy.tracing import built, fixed, is_live, is_zero, live, now, uniform


@dataclass(eq=False)
class Block:
    """function(matrix @ x + offset). `receive` hands its multiplier on to its parts."""

    function: Function
    matrix: Any
    offset: Array
    receive: Callable[[Array], None]

    @cached_property
    def columns(self) -> Array | None:
        """The entries of x that it acts on, if it takes each of them once and as it is."""
        index = selected_columns(self.matrix)
        return index if index is not None and np.all(np.diff(np.sort(index))) else None

    def term(self) -> fbtn.Proximable:
        h = self.function.term()
        return h if is_zero(self.offset) else built(fbtn.Shifted, h, uniform(-self.offset))

    def image(self, x: Array) -> Array:
        if self.columns is not None:
            return x[self.columns]
        return self.matrix.apply(x) if isinstance(self.matrix, Assembled) else self.matrix @ x

    def pull(self, dual: Array) -> Array:
        if self.columns is not None:
            return np.bincount(self.columns, dual, self.matrix.shape[1])
        return (
            self.matrix.adjoint(dual)
            if isinstance(self.matrix, Assembled)
            else self._transposed @ dual
        )

    @property
    def _transposed(self) -> Any:
        return self.matrix.T if is_live(self.matrix) else self._constant_transposed

    @cached_property
    def _constant_transposed(self) -> Any:
        return self.matrix.T

    def take(self, rows: Array) -> Block:
        def receive(dual: Array) -> None:
            whole = np.zeros(len(self.offset))
            whole[rows] = dual
            self.receive(whole)

        return Block(self.function.take(rows), self.matrix[rows], self.offset[rows], receive)


def block_of(part: Part, layout: Layout) -> Block:
    matrix = layout.matrix(part.argument, sparse_rest=part.function.is_constraint)
    return Block(part.function, matrix, part.argument.offset, part.receive)


def blocks_of(parts: Sequence[Part], layout: Layout) -> list[Block]:
    """One for each part, or for each set of bounds or kinks on one expression."""
    alike: dict[Hashable, list[Part]] = defaultdict(list)
    for part in parts:
        function = part.function
        if isinstance(function, Bounds | Kinks) and not is_live(getattr(function, "kink", None)):
            kinks = (function.kink + 0.0).tobytes() if isinstance(function, Kinks) else None
            alike[kinks, part.argument.size, part.argument.fingerprint()].append(part)
        else:
            alike[part].append(part)
    blocks = []
    for same in alike.values():
        first = block_of(same[0], layout)
        matrix, offset = first.matrix, first.offset
        merged = _merged(same) or [(part.function, part.receive) for part in same]
        blocks += [
            _trimmed(Block(function, matrix, offset, receive)) for function, receive in merged
        ]
    return [_as_total_variation(block) or block for block in blocks if len(block.offset)]


def _merged(parts: Sequence[Part]) -> list[tuple[Function, Callable[[Array], None]]]:
    if len(parts) == 1:
        return []
    functions: list[Any] = [part.function for part in parts]
    if isinstance(functions[0], Kinks):
        left, right = sum(each.left for each in functions), sum(each.right for each in functions)
        return [(Kinks(left, right, functions[0].kink), parts[0].receive)]
    lower = reduce(np.maximum, [each.lower for each in functions])
    tightest = Bounds(lower, reduce(np.minimum, [each.upper for each in functions]))

    def receive(dual: Array) -> None:
        for part, bounds in zip(parts, functions, strict=True):
            part.receive(share := bounds.claim(tightest, dual))
            dual = dual - share

    return [(tightest, receive)] if np.all(tightest.lower <= tightest.upper) else []


def _trimmed(block: Block) -> Block:
    """Without the rows that do not depend on x, such as a mask leaves."""
    function, matrix = block.function, block.matrix
    if not (function.entrywise and scipy.sparse.issparse(matrix) and matrix.format == "csr"):
        return block
    needed = np.diff(matrix.indptr) > 0
    if needed.all() or matrix.nnz > len(needed):
        return block
    if isinstance(function, Bounds):
        needed = fixed(needed | (function.lower > 0) | (function.upper < 0))
    return block.take(np.flatnonzero(needed))


def _as_total_variation(block: Block) -> Block | None:
    """The ℓ1 norm of the differences along a run of entries, which has a prox."""
    function, rows = block.function, len(block.offset)
    if not (isinstance(function, Kinks) and scipy.sparse.issparse(block.matrix)):
        return None
    if (
        block.matrix.nnz != 2 * rows
        or not is_zero(function.kink)
        or np.any(function.left != -function.right)
    ):
        return None
    matrix = block.matrix.tocsr().sorted_indices()
    run = np.append(matrix.indices[::2], matrix.indices[-1])
    if np.any(np.diff(matrix.indptr) != 2) or np.any(matrix.indices[1::2] != run[1:]):
        return None
    weight = uniform(function.right * abs(matrix.data[::2]))
    if np.any(matrix.data[::2] != -matrix.data[1::2]) or np.ndim(weight):
        return None
    try:
        whole = Whole(operator("total_variation_1d"), (weight,), (rows + 1,), Rank.GROUPS)
    except NotInstalled:
        return None
    return Block(whole, selection(run, matrix.shape[1]), np.zeros(rows + 1), lambda _: None)


def pooled(blocks: Sequence[Block]) -> list[Block]:
    """Stacks the blocks of one kind. Those on entries of x join others that they do not overlap."""
    pools: dict[Hashable, list[Block]] = defaultdict(list)
    layers: dict[Hashable, Array] = {}
    for block in blocks:
        kind, matrix = block.function.kind(), block.matrix
        if block.columns is not None and not isinstance(block.function, Whole):
            if kind not in layers:
                layers[kind] = np.zeros(matrix.shape[1], dtype=int)
            layers[kind][block.columns] = layer = layers[kind][block.columns].max() + 1
            pools[kind, layer].append(block)
        elif getattr(matrix, "size", np.inf) <= SMALL:
            pools[kind, scipy.sparse.issparse(now(matrix)), "matrices"].append(block)
        else:
            pools[block].append(block)
    return [_ascending(_stacked(pool)) for pool in pools.values()]


def _stacked(blocks: Sequence[Block]) -> Block:
    first, *others = blocks
    if not others:
        return first

    def receive(dual: Array) -> None:
        ends = np.cumsum([len(block.offset) for block in blocks])
        for block, own in zip(blocks, np.split(dual, ends[:-1]), strict=True):
            block.receive(own)

    def stack(*matrices: Any) -> Any:
        dense = isinstance(matrices[0], np.ndarray)
        return np.vstack(matrices) if dense else scipy.sparse.vstack(matrices, "csr")

    return replace(
        first,
        function=first.function.joined([block.function for block in others]),
        matrix=live(stack, *(block.matrix for block in blocks)),
        offset=np.concatenate([block.offset for block in blocks]),
        receive=receive,
    )


def _ascending(block: Block) -> Block:
    if block.columns is None or block.function.ordered or np.all(np.diff(block.columns) > 0):
        return block
    return block.take(np.argsort(block.columns))
