"""Centres columns and targets that lie far from zero, where an unknown can make up for that.

That unknown is an intercept, or the entry of a constant column (the anchor) that nothing
penalises. Products with a far column cancel, and it is nearly parallel to the anchor.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from fbtn_core.backends import Array, backend_of
from fbtn_core.smooth.design import Design, Move

_FAR = 10.0  # times its spread; a sparse column that far out is 99% full, so centring fills nothing
_CONSTANT = 1e-4  # a constant column's sum of squares agrees this well with its first entry
_MOST_ANCHORS = 3  # that are tried, the most nearly constant first


def centring(design: Design, anchor: int | None, outputs: tuple[int, ...]) -> Move | None:
    """The move that takes the anchor out of far columns and targets; None if none are far."""
    squares, mass = design.squares()
    overlaps = design.overlaps(anchor)
    means = overlaps / (mass if anchor is None else overlaps[anchor])
    far = (means * overlaps > (1 - _FAR**-2) * squares) & (squares > 0)
    if anchor is not None:
        far[anchor] = False
    level = np.zeros(outputs)
    if design.has_targets:
        targets = design.some_targets(anchor)
        columns = targets.reshape(len(targets), -1).T
        level = np.reshape([_far_level(column) for column in columns], outputs)
    if far.any():
        # A constant column must vanish exactly, which its rounded mean would not achieve.
        row = design.first_row()
        entries = row if anchor is None else row / row[anchor]
        same = abs(entries - means) <= 100 * np.finfo(means.dtype).eps * abs(means)
        means = np.where(same, entries, means)
    return Move(anchor, np.where(far, means, 0), level) if far.any() or level.any() else None


def _far_level(targets: Array) -> float:
    """The median of the distinct targets, if that is far from zero. A fill value counts once."""
    distinct = sorted(set(targets.tolist()), key=abs)
    level = distinct[(len(distinct) - 1) // 2] if distinct else 0.0
    near = sum(abs(each - level) * _FAR < abs(level) for each in distinct)
    return level if near > 1 and 2 * near >= len(distinct) else 0.0


def constant_columns(design: Design) -> Iterator[int]:
    """Columns whose entries seem to be of one size. Any column would be a correct anchor."""
    (squares, mass), row = design.squares(), design.first_row()
    mismatch = abs(mass * row * row - squares)
    found = (mismatch < _CONSTANT * squares).nonzero()[0]
    if len(found) > 1:
        found = found[np.argsort(mismatch[found] / squares[found], kind="stable")]
    return iter(found[:_MOST_ANCHORS].tolist())


def ignores(value: Callable[[Array], float], x: Array, entries: range) -> bool:
    """Whether a convex function, finite at x, does not depend on these entries.

    If it is constant along one line, it is so along every parallel line.
    """
    backend, here = backend_of(x), value(x)
    far, positions = backend.eps(x) ** -2, backend.arange(x.shape[0])
    moves = (backend.as_real(positions == entry, x) for entry in entries)
    return all(value(x + step * move) == here for move in moves for step in (far, -far))


class Origin:
    """The change of unknowns behind a move along a constant column: x = `outward`(z)."""

    def __init__(self, move: Move) -> None:
        assert move.anchor is not None
        self._move, self._anchor = move, move.anchor

    def _with_anchor_plus(self, x: Array, change: Callable[[Array], Array]) -> Array:
        backend = backend_of(x)
        rows = backend.to_host(x).reshape(len(self._move.columns), -1).astype(float)
        rows[self._anchor] += change(rows)
        return backend.from_host(rows.ravel().astype(backend.precision(x)))

    def outward(self, z: Array) -> Array:
        return self._with_anchor_plus(z, lambda rows: self._move.level - self._move.columns @ rows)

    def inward(self, x: Array) -> Array:
        return self._with_anchor_plus(x, lambda rows: self._move.columns @ rows - self._move.level)

    def spans(self, z: Array) -> Array:
        """The size of the numbers that each entry of `outward`(z) is rounded as."""
        columns, level = abs(self._move.columns), abs(self._move.level)
        return self._with_anchor_plus(abs(z), lambda rows: level + columns @ rows)

    def outward_direction(self, d: Array) -> Array:
        return self._with_anchor_plus(d, lambda rows: -self._move.columns @ rows)

    def inward_gradient(self, gradient: Array) -> Array:
        backend = backend_of(gradient)
        rows = backend.to_host(gradient).reshape(len(self._move.columns), -1)
        moved = rows - self._move.columns[:, None] * rows[self._anchor]
        return backend.from_host(moved.ravel())
