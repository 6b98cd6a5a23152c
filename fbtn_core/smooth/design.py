"""A matrix with a row per sample, as the preparation sees it: where it lies, and how to move it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import NamedTuple, Self

import numpy as np

from fbtn_core.backends import Array, LinearMap, backend_of
from fbtn_core.backends.dense import DenseMap
from fbtn_core.linalg.shear import column_of, sheared, unit_vector

_SAMPLE = 64  # targets that stand for them all


class Move(NamedTuple):
    """Takes multiples of the anchor out of each column, and out of the targets.

    The anchor is a column's number, or None for the column of ones behind an intercept.
    """

    anchor: int | None
    columns: Array
    level: Array  # one number per column of the targets

    def after(self, centring: Move | None) -> Move | None:
        """What an intercept has to make up for, once this move has followed that one."""
        if self.anchor is None or centring is None:
            return self if self.anchor is None else None
        share = float(centring.columns[self.anchor])
        columns = centring.columns - share * self.columns.astype(float)
        return Move(None, columns, centring.level - share * self.level)


class Design(ABC):
    """A function of Ax. Its answers are small host arrays, wherever the rows are.

    Attributes
    ----------
    intercept : bool
    has_targets : bool
        It depends on Ax - targets alone, so a `Move` may have a level.
    linear_beyond : float or None
        It is linear in each entry of Ax - targets beyond this distance, so it can be `clipped`.
    """

    intercept = False
    has_targets = False
    linear_beyond: float | None = None

    @abstractmethod
    def squares(self) -> tuple[Array, float]:
        """Each column's weighted sum of squares, and the sum of the weights."""

    @abstractmethod
    def first_row(self) -> Array:
        """The first row that has any weight."""

    @abstractmethod
    def overlaps(self, anchor: int | None) -> Array:
        """Each column's weighted product with the anchor."""

    @abstractmethod
    def some_targets(self, anchor: int | None) -> Array:
        """A sample of the targets' rows, in multiples of the anchor."""

    @abstractmethod
    def moved(self, move: Move) -> Self: ...

    @abstractmethod
    def clipped(self, radius: float) -> tuple[Self, float]:
        """With the targets held within ±radius, and the constant that this takes from the value."""

    @abstractmethod
    def nearest_reached(self, x: Array, radius: float) -> float:
        """`least_reached` at x, if the design were `clipped` there."""


class Rows:
    """The arithmetic behind a `Design`, for rows in this process."""

    def __init__(self, matrix: LinearMap, weights: Array | None, like: Array) -> None:
        self._matrix, self._backend = matrix, backend_of(like)
        self._ones = self._backend.full(matrix.shape[0], 1.0, like)
        self._weights = self._ones if weights is None else weights

    def anchor(self, anchor: int | None) -> Array:
        """Zero in rows of no weight: they may hold anything, and sparse ones stay sparse."""
        column = self._ones if anchor is None else column_of(self._matrix, anchor, self._ones)
        return self._backend.xp.where(self._weights > 0, column, 0.0)

    def overlaps(self, anchor: int | None) -> Array:
        return self._backend.to_host(self._matrix.adjoint(self._weights * self.anchor(anchor)))

    def sample(self, targets: Array, anchor: int | None) -> Array:
        backend, column = self._backend, self.anchor(anchor)
        used = backend.nonzero(column)
        used = used[:: used.shape[0] // _SAMPLE + 1]
        chosen, divisors = (backend.to_host(backend.take(each, used)) for each in (targets, column))
        return (chosen.T / divisors).T

    def moved(self, move: Move) -> tuple[LinearMap, Array]:
        """The moved matrix, and what the targets lose."""
        column, precision = self.anchor(move.anchor), self._backend.precision(self._ones)
        level = self._backend.from_host(np.asarray(move.level, precision))
        lost = column[:, None] * level if level.ndim else column * level
        return sheared(self._matrix, column, move.columns.astype(precision)), lost


def first_row(matrix: LinearMap, weights: Array | None, like: Array) -> Array:
    """On the host: the first that has any weight, or zeros."""
    backend, row = backend_of(like), 0
    if weights is not None:
        used = backend.nonzero(weights)
        row = int(used[0]) if used.shape[0] else -1
    if isinstance(matrix, DenseMap) and row >= 0:
        return backend.to_host(matrix.entries[row, :])
    return backend.to_host(matrix.adjoint(unit_vector(matrix.shape[0], row, like)))


def sample(targets: Array) -> Array:
    return backend_of(targets).to_host(targets[:: targets.shape[0] // _SAMPLE + 1, ...])


def restored_intercept(intercept: Array, x: Array, move: Move) -> Array:
    """The intercept for the data as it was before the move. All arrays are on the host."""
    return np.asarray(intercept + (move.level - move.columns.astype(float) @ x), x.dtype)


def least_reached(used: Array, targets: Array, z: Array, radius: float, bend: float) -> float:
    """The least size of a target beyond the radius, among those whose z has come near that radius.

    Near is within the `bend` of the loss, or half way. Returns inf if no z has.
    """
    xp = backend_of(z).xp
    reached = used & (abs(targets) > radius) & (xp.sign(targets) * z + bend > radius / 2)
    return float(xp.min(xp.where(reached, abs(targets), math.inf)))
