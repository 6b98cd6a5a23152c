"""Chooses g among the functions of entries of x, and finds the multipliers of its constraints."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from operator import add
from typing import Any

import numpy as np

import fbtn_core as fbtn
from fbtn_core import extend
from fbtn_core.extend import Array
from fbtn_cvxpy.blocks import Block
from fbtn_cvxpy.functions import Bounds, Kinks, Shaped
from fbtn_cvxpy.losses import Residuals
from fbtn_cvxpy.tracing import Outdated, built, is_live, is_zero, live, now, uniform, unrecorded

_NUDGE = 1e-8  # a prox step this short, relative to x, projects onto the subdifferential
_COMBINED = {"lower": (-np.inf, np.maximum), "upper": (np.inf, np.minimum)}  # the others add up


@dataclass(eq=False)
class Cluster:
    """Blocks on the same entries of x, whose sum has a prox.

    With a `total`, which fixes the sum of the entries, the blocks' bounds make a simplex.
    """

    blocks: list[Block]
    total: Block | None = None

    @functools.cached_property
    def columns(self) -> Array:
        own: list[Any] = [block.columns for block in self.blocks]
        widest = max(own, key=len)
        inside = all(each is widest or np.isin(each, widest).all() for each in own)
        return widest if inside else np.unique(np.concatenate(own))

    @functools.cached_property
    def _positions(self) -> dict[Block, Array]:
        order = np.argsort(self.columns)
        return {b: order[self.columns.searchsorted(b.columns, sorter=order)] for b in self.blocks}

    @functools.cached_property
    def is_piecewise(self) -> bool:
        """Whether each entry has at most one kink, and otherwise only bounds and ridges."""
        kinks: list[Any] = [b.columns for b in self.blocks if isinstance(b.function, Kinks)]
        apart = len(kinks) < 2 or np.bincount(np.concatenate(kinks)).max() == 1
        with unrecorded():
            return bool(apart and all(block.function.pieces() for block in self.blocks))

    def _sum(self, blocks: Sequence[Block]) -> fbtn.Proximable:
        size = len(self.columns)
        return functools.reduce(
            add, (placed([(b.term(), self._positions[b])], size) for b in blocks)
        )

    def term(self) -> fbtn.Proximable:
        if self.total is not None:
            return extend.Simplex(_fixed_sum(self.total, self.columns) or 0.0)
        return self._sum(self.blocks)

    def has_prox(self) -> bool:
        """One whose multipliers `receive` can tell apart."""
        if self.is_piecewise and sum(isinstance(b.function, Bounds) for b in self.blocks) < 2:
            return True
        sets = [
            b
            for b in self.blocks
            if b.function.is_constraint and not isinstance(b.function, Bounds)
        ]
        others = [
            b for b in self.blocks if b not in sets[:1] and not isinstance(b.function, Residuals)
        ]
        if sets and others:
            return False
        try:
            with unrecorded():
                extend.flatten(self.term(), self.columns.shape, np.zeros(len(self.columns)))
        except ValueError:
            return False
        return True

    def receive(self, x: Array, subgradient: Array) -> None:
        """Shares out a subgradient of the whole, at the whole x."""
        constraints = [block for block in self.blocks if block.function.is_constraint]
        penalties = [block for block in self.blocks if block not in constraints]
        x, normal = x[self.columns], subgradient[self.columns]
        tightest = Bounds(np.full(len(x), -np.inf), np.full(len(x), np.inf))
        for block in constraints:
            if isinstance(bounds := block.function, Bounds):
                np.maximum.at(tightest.lower, self._positions[block], bounds.lower)
                np.minimum.at(tightest.upper, self._positions[block], bounds.upper)

        def of_bounds(u: Array) -> Array:
            slack = np.where(u > 0, tightest.upper - x, x - tightest.lower)
            return np.where(slack <= _NUDGE * abs(x), u, 0.0)

        if self.total is not None:
            level = x @ normal / x.sum()
            self.total.receive(level * len(x) / self.total.pull(np.ones(1)).sum() + np.zeros(1))
            normal = normal - level
        elif penalties and constraints:
            wanted = normal - of_bounds(normal)
            normal = normal - self._nearest_subgradient(penalties, x, wanted)
        for block in constraints:
            own = self._positions[block]
            if isinstance(bounds := block.function, Bounds):
                block.receive(share := bounds.claim(tightest.take(own), of_bounds(normal)[own]))
                normal[own] -= share
            else:
                block.receive(normal[own])

    def _nearest_subgradient(self, penalties: Sequence[Block], x: Array, wanted: Array) -> Array:
        if not self.is_piecewise:
            # A prox rounds at the size of its shift, however small x is.
            size = max(abs(now(each)).max() for each in (x, *(b.offset for b in penalties)))
            try:
                return _by_prox(self._sum(penalties), x, wanted, _NUDGE * (size or 1.0))
            except ValueError:  # their sum had a prox for the first values of the parameters
                raise Outdated from None
        table = _table([(block, self._positions[block]) for block in penalties], len(x))
        kink, left, right, ridge = (table.get(e, 0.0) for e in ("kink", "left", "right", "ridge"))
        side = np.where(abs(x - kink) <= _NUDGE * abs(x), 0.0, x - kink)
        low, high = np.where(side > 0, right, left), np.where(side < 0, left, right)
        return (wanted - ridge * x).clip(low, high) + ridge * x


def _by_prox(h: fbtn.Proximable, x: Array, wanted: Array, reach: float) -> Array:
    step = reach / (abs(wanted).max() or 1.0)
    while True:
        nudged = x + step * wanted
        move = nudged - h.prox(nudged, step).point
        if not abs(move).max() > 10 * reach:
            return move / step
        step *= reach / abs(move).max()  # h is steeper than what is wanted


def choose(blocks: Sequence[Block]) -> tuple[list[Cluster], list[Block]]:
    """The clusters that make g, and the blocks that are left."""
    clusters: list[Cluster] = []
    left = [block for block in blocks if block.columns is None]
    owners = np.full(blocks[0].matrix.shape[1] if blocks else 0, None)
    for block in sorted(
        (b for b in blocks if b.columns is not None), key=lambda b: b.function.rank
    ):
        touched = set(owners[block.columns]) if clusters else set()
        met = [cluster for cluster in clusters if cluster in touched]
        joint = Cluster([*(each for cluster in met for each in cluster.blocks), block])
        if met and not joint.has_prox():
            left.append(block)
            continue
        clusters = [*(cluster for cluster in clusters if cluster not in touched), joint]
        owners[joint.columns] = joint
    return clusters, left


def take_simplices(clusters: Sequence[Cluster], blocks: Sequence[Block]) -> list[Block]:
    """Gives non-negative clusters the blocks that fix their sums. Returns the other blocks."""
    for cluster in clusters:
        bounds = cluster.blocks[0].function
        if len(cluster.blocks) == 1 and isinstance(bounds, Bounds) and is_zero(bounds.lower):
            sums = ((block, _fixed_sum(block, cluster.columns)) for block in blocks)
            cluster.total = next(
                (b for b, total in sums if total and total <= bounds.upper.min()), None
            )
    return [block for block in blocks if all(block is not each.total for each in clusters)]


def _fixed_sum(block: Block, columns: Array) -> float | None:
    """The positive number that the block makes the sum of just these entries."""
    bounds = block.function
    if not isinstance(bounds, Bounds) or is_live(bounds.lower, block.matrix):
        return None
    if not (len(bounds.lower) == 1 and bounds.lower == bounds.upper):
        return None
    row = block.pull(np.ones(1))
    factor = uniform(row[columns])
    if not isinstance(factor, float) or factor == 0 or np.count_nonzero(row) != len(columns):
        return None
    return max(bounds.lower[0] / factor, 0.0) or None


def _table(blocks: Sequence[tuple[Block, Array]], size: int) -> dict[str, Array]:
    """The `pieces` of a sum of blocks, each on these entries of a vector."""
    table: dict[str, Array] = {}
    for block, index in blocks:
        for name, values in (block.function.pieces() or {}).items():
            neutral, combine = _COMBINED.get(name, (0.0, np.add))
            spread = live(_spread, values, index, size, neutral)
            table[name] = combine(table[name], spread) if name in table else spread
    return table


def _spread(values: Array, index: Array, size: int, others: float) -> Array:
    whole = np.full(size, others)
    whole[index] = values
    return whole


def joined(clusters: Sequence[Cluster], size: int) -> fbtn.Proximable:
    """Their sum. As one table, it takes new values of parameters the fastest."""
    blocks = [block for cluster in clusters for block in cluster.blocks]
    is_table = all(each.is_piecewise and each.total is None for each in clusters)
    is_single = len(blocks) == 1 and len(clusters[0].columns) == size
    if is_table and not is_single and any(block.function.has_parameters for block in blocks):
        return built(extend.PiecewiseQuadratic, **_table([(b, b.columns) for b in blocks], size))
    return placed([(cluster.term(), cluster.columns) for cluster in clusters], size)


def placed(pairs: Sequence[tuple[fbtn.Proximable, Array]], size: int) -> fbtn.Proximable:
    """The sum of terms, each on its own entries of a vector."""
    if len(pairs) == 1 and np.array_equal(pairs[0][1], np.arange(size)):
        return pairs[0][0]
    return Shaped(fbtn.SeparableSum([(h, (index,)) for h, index in pairs]), (size,))
