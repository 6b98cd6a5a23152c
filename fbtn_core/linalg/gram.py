"""Hessians that come from a stored matrix: A'DA, or H itself."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from fbtn_core import cost
from fbtn_core.backends import Array, LinearMap
from fbtn_core.backends.models import Columns
from fbtn_core.backends.resident import Resident
from fbtn_core.linalg.curvature import Curvature, Dense, Diagonal, Rescaled, Sum
from fbtn_core.linalg.maps import root_of_squares
from fbtn_core.support.lazy import lazy

# The dense root of a Gram matrix is only offered up to this many entries.
_LARGEST_ROOT = cost.LARGEST_DENSE**2
_TIED_PASSES = 25.0  # the cost of weighing one entry, by gathers and cumulative sums


class Gram(Curvature):
    """A' diag(weights) A, with the weighted mean row taken out of A if `centred`.

    Centring is what minimising over an intercept does to the Hessian. It is applied to the
    products, so a sparse A stays sparse.
    """

    def __init__(
        self, matrix: LinearMap, weights: Array | None, like: Array, centred: bool = False
    ) -> None:
        rows, size = matrix.shape
        super().__init__(size, like, 2 * matrix.work + rows)
        self.matrix, self.weights, self.centred = matrix, weights, centred
        self.stored = matrix.stored
        if matrix.stored and not matrix.remote and rows * size <= _LARGEST_ROOT:
            self.root_rows = rows

    @lazy
    def _shares(self) -> Array:
        """The weights, scaled to sum to one."""
        weights = self.weights
        if weights is None:
            weights = self.backend.full(self.matrix.shape[0], 1.0, self.like)
        mass = self.backend.xp.sum(weights)
        return weights / self.backend.xp.where(mass > 0, mass, 1.0)

    @lazy
    def _centre(self) -> Array | None:
        return self.matrix.adjoint(self._shares) if self.centred else None

    def apply(self, d: Array) -> Array:
        image = self.matrix.apply(d)
        if self.centred:
            image = image - self._shares @ image
        if self.weights is not None:
            image = image * (self.weights if d.ndim == 1 else self.weights[:, None])
        return self.matrix.adjoint(image)

    def apply_many(self, directions: Array) -> Array:
        fits = self.matrix.shape[0] * directions.shape[1] <= _LARGEST_ROOT
        return self.apply(directions) if fits else super().apply_many(directions)

    def restrict(self, index: Array, scale: Array | None = None) -> Curvature:
        if not self.matrix.stored:
            return super().restrict(index, scale)
        return Gram(self.matrix.columns(index, scale), self.weights, self.like, self.centred)

    @lazy
    def _diagonal(self) -> Array:
        squares = self.matrix.squared_column_norms(self.weights)
        if self._centre is None:
            return squares
        return centred_squares(squares, self._mass * self._centre**2, self.backend)

    @property
    def _mass(self) -> Array | int:
        return self.matrix.shape[0] if self.weights is None else self.backend.xp.sum(self.weights)

    def by_columns(self) -> Columns | None:
        if not self.matrix.stored:
            return None
        border = None if self._centre is None else (self._mass**0.5 * self._centre)[:, None, None]
        return Columns(self.matrix, self.weights, None, border)

    def dense_columns(self, index: Array) -> Array:
        if self.matrix.remote or not self.matrix.stored:
            return super().dense_columns(index)
        chosen = self.matrix.columns(index).dense()
        if self.centred:
            chosen = chosen - self._shares @ chosen
        return self.matrix.adjoint(
            chosen if self.weights is None else chosen * self.weights[:, None]
        )

    def diagonal(self) -> Array | None:
        return self._diagonal if self.matrix.stored else None

    def dense(self) -> Array:
        if not self.matrix.stored:
            return super().dense()
        return self.matrix.gram(self.weights, self._centre)

    def dense_work(self, size: int) -> float:
        return self.matrix.gram_work(size) if self.matrix.stored else super().dense_work(size)

    def root(self) -> Array:
        root = self.matrix.dense()
        if self.centred:
            root = root - self._centre
        if self.weights is not None:
            root = root * self.backend.xp.sqrt(self.weights)[:, None]
        return root

    def sparse_work(self) -> float:
        entries = None if self.matrix.remote else self.matrix.sparse()
        if entries is None or self.centred:
            return math.inf
        pairs = np.sum(np.bincount(entries.indices).astype(float) ** 2)
        return 60 * cost.CALL + cost.SPARSE_PAIR * float(pairs + 2 * entries.nnz)

    def sparse(self) -> Any:
        entries: Any = self.matrix.sparse()
        if self.weights is None:
            return entries.T @ entries
        # Zero weights drop their rows from the product, and so from the factorisation.
        weighted = entries.copy()
        weighted.data *= self.backend.to_host(self.weights)[entries.indices]
        weighted.eliminate_zeros()
        return entries.T @ weighted


class TiedGram(Curvature):
    """A'WA, for a W that ties the rows together and sends a constant to zero.

    `weigh` multiplies a vector or matrix by W, and diag(`bound`) is at least W.
    """

    def __init__(
        self, matrix: LinearMap, weigh: Callable[[Array], Array], bound: Array, like: Array
    ) -> None:
        self._weighing = 15 * cost.CALL + _TIED_PASSES * matrix.shape[0]
        super().__init__(matrix.shape[1], like, 2 * matrix.work + self._weighing)
        self._weigh, self._above = weigh, Gram(matrix, bound, like, centred=True)
        self._matrix, self.stored = matrix, matrix.stored

    def apply(self, d: Array) -> Array:
        return self._matrix.adjoint(self._weigh(self._matrix.apply(d)))

    def apply_many(self, directions: Array) -> Array:
        fits = self._matrix.shape[0] * directions.shape[1] <= _LARGEST_ROOT
        return self.apply(directions) if fits else super().apply_many(directions)

    def restrict(self, index: Array, scale: Array | None = None) -> Curvature:
        if not self.stored:
            return super().restrict(index, scale)
        chosen = self._matrix.columns(index, scale)
        return TiedGram(chosen, self._weigh, self._above.weights, self.like)

    def diagonal(self) -> Array | None:
        return self._above.diagonal()

    def dense(self) -> Array:
        if self._above.root_rows is None:
            return super().dense()
        columns = self._matrix.dense() - self._above._centre
        square = columns.T @ self._weigh(columns)
        return (square + square.T) / 2

    def dense_work(self, size: int) -> float:
        rows = self._matrix.shape[0]
        if not self.stored or rows * size > _LARGEST_ROOT:
            return super().dense_work(size)
        return self._weighing + rows * size * (_TIED_PASSES + 2 * cost.BLOCK_FLOP * size)


def centred_squares(squares: Array, of_means: Array, backend: Any) -> Array:
    """Sums of squares about the mean; never below what rounding leaves of the difference."""
    return backend.xp.maximum(squares - of_means, 16 * backend.eps(squares) * squares)


class SparseSymmetric(Curvature):
    """A Hessian stored as a sparse matrix."""

    stored = True

    def __init__(self, matrix: LinearMap, like: Array) -> None:
        super().__init__(matrix.shape[0], like, matrix.work)
        self._matrix = matrix

    def apply(self, d: Array) -> Array:
        return self._matrix.apply(d)

    def _row_sizes(self, d: Array) -> Array:
        return root_of_squares(self._matrix.squared_column_norms, d)

    def restrict(self, index: Array, scale: Array | None = None) -> Curvature:
        chosen = self.backend.to_host(index)
        block = self.sparse()[:, chosen][chosen, :]
        if scale is not None:
            both_sides = Diagonal(scale).sparse()
            block = both_sides @ block @ both_sides
        part = self.backend.sparse_map(scipy.sparse.csc_array(block))
        part.counter = "subset_products"
        return SparseSymmetric(part, self.like)

    def diagonal(self) -> Array:
        return self.backend.from_host(self.sparse().diagonal())

    def dense(self) -> Array:
        return self._matrix.dense()

    def dense_work(self, size: int) -> float:
        return self.work + cost.DENSE_ENTRY * size**2

    def sparse_work(self) -> float:
        return 0.0

    def sparse(self) -> Any:
        return self._matrix.sparse()


class RemoteSymmetric(Curvature):
    """A dense Hessian on a device. Only its blocks are fetched."""

    stored = True

    def __init__(self, matrix: Resident, like: Array) -> None:
        super().__init__(matrix.shape[0], like, matrix.work)
        self._matrix, self._there = matrix, Dense(matrix.inner.dense())

    def apply(self, d: Array) -> Array:
        return self._matrix.apply(d)

    def restrict(self, index: Array, scale: Array | None = None) -> Curvature:
        device = self._matrix.device
        block = Dense(device.to_host(self._there.restrict(device.from_host(index)).dense()))
        return block if scale is None else Rescaled(block, scale)

    def diagonal(self) -> Array:
        return self._matrix.device.to_host(self._there.diagonal())

    def dense(self) -> Array:
        return self._matrix.dense()

    def dense_work(self, size: int) -> float:
        return self.work + cost.GATHER * size**2


def exact_diagonal(hessian: Curvature) -> Array | None:
    """The diagonal of a Hessian that is known to have no other entry."""
    if isinstance(hessian, Gram):
        entries = None if hessian.matrix.remote else hessian.matrix.sparse()
        if hessian.centred or entries is None or entries.nnz > entries.shape[0]:
            return None
        if np.bincount(entries.indices, minlength=1).max() > 1:  # a row ties two entries together
            return None
    elif not isinstance(hessian, Diagonal):
        summands = scaled_summands(hessian)
        diagonals = [None if each is hessian else exact_diagonal(each) for each, _ in summands]
        if any(each is None for each in diagonals):
            return None
    return hessian.diagonal()


def scaled_summands(hessian: Curvature) -> list[tuple[Curvature, Array | float]]:
    """A Hessian as a sum of S H S, with each diagonal S."""
    if isinstance(hessian, Sum):
        return [pair for part in hessian.parts for pair in scaled_summands(part)]
    if isinstance(hessian, Rescaled):
        return [(part, hessian.scale * scale) for part, scale in scaled_summands(hessian.inner)]
    return [(hessian, 1.0)]
