"""A sparse system in which a few long columns, such as assets beside scenarios, are left for last.

A sparse factorisation works entry by entry. On those columns BLAS does the same work far faster.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from fbtn_core import cost
from fbtn_core.backends import NUMPY, Array, LinearMap
from fbtn_core.support.meter import check_time

_SHORTEST = 50  # entries of a column that counts as long
_SPREAD = 4  # and a typical one has at most this many times as many


def long_columns(matrix: LinearMap) -> Array:
    """A mask, which is all false for a dense matrix."""
    if (entries := matrix.sparse()) is None:
        return np.zeros(matrix.shape[1], bool)
    lengths = np.diff(entries.indptr)
    ordered = np.sort(lengths)
    typical = ordered[np.cumsum(ordered).searchsorted(entries.nnz / 2)]  # that of most entries
    return lengths >= max(_SHORTEST, typical / _SPREAD)


def border_work(width: int, height: float, inner_entries: float) -> float:
    """What such columns add to a factorisation."""
    solves = width * (2 * cost.CALL + 6 * cost.SPARSE_ENTRY * inner_entries)
    products = width * height * (2 * cost.GATHER + 2 * cost.BLOCK_FLOP * width)
    return 20 * cost.CALL + solves + products + cost.cholesky(width)


class BorderedFactor:
    """[[S, B], [B', D]] by a sparse factor of S, and a dense one of its Schur complement.

    The unknowns in the `border` must be among those with positive pivots. It has the interface of
    `LinearSolver.quasidefinite`, which is what `factorise` builds.
    """

    def __init__(self, upper: Any, border: Array, factorise: Callable[[Any], Any]) -> None:
        is_outer = np.zeros(upper.shape[0], bool)
        is_outer[border] = True
        self._outer, self._inner = border, np.flatnonzero(~is_outer)
        place = np.where(is_outer, np.cumsum(is_outer), np.cumsum(~is_outer)) - 1
        row, column = upper.indices, np.repeat(np.arange(len(place)), np.diff(upper.indptr))
        outer_ends = is_outer[row].astype(np.int8) + is_outer[column]
        self._of_s, self._of_b, self._of_d = (np.flatnonzero(outer_ends == k) for k in range(3))
        lengths = np.bincount(place[column[self._of_s]], minlength=len(self._inner))
        self._s = scipy.sparse.csc_matrix(
            (upper.data[self._of_s], place[row[self._of_s]], np.append(0, np.cumsum(lengths)))
        )
        self._d_places: Array = place[row[self._of_d]], place[column[self._of_d]]
        row, column = row[self._of_b], column[self._of_b]
        outer = np.where(is_outer[row], row, column)
        inner = place[row + column - outer]
        is_touched = np.bincount(inner, minlength=len(self._inner)) > 0
        self._touched = np.flatnonzero(is_touched)  # the rows of B that have entries
        self._b = np.zeros((len(border), len(self._touched)))
        self._b_places = place[outer] * len(self._touched) + (np.cumsum(is_touched) - 1)[inner]
        self._factor = factorise(self._s)
        self._complement(upper)

    def update(self, upper: Any) -> None:
        self._s.data = upper.data[self._of_s]
        self._factor.update(self._s)
        self._complement(upper)

    def _complement(self, upper: Any) -> None:
        self._b.ravel()[self._b_places] = upper.data[self._of_b]
        solved, column = np.empty_like(self._b), np.zeros(len(self._inner))
        for given, answer in zip(self._b, solved, strict=True):
            check_time()
            column[self._touched] = given
            self._factor.solve(column).take(self._touched, out=answer, mode="clip")
        square = -(self._b @ solved.T)
        row, column = self._d_places
        square[row, column] += upper.data[self._of_d]
        square[column, row] = square[row, column]
        self._inverse = NUMPY.cholesky(square, 1e-15 * square.diagonal())

    def solve(self, rhs: Array) -> Array:
        x, inner = np.empty_like(rhs), rhs[self._inner]
        pushed = self._b @ self._factor.solve(inner)[self._touched]
        x[self._outer] = outer = self._inverse(rhs[self._outer] - pushed)
        inner[self._touched] -= outer @ self._b
        x[self._inner] = self._factor.solve(inner)
        return x
