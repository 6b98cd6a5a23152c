"""What a sparse factorisation will cost. It has to be foreseen, since none can be interrupted."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy

from fbtn_core.backends import Array, LinearMap

_SCATTERED = 5.0  # short lines are slow, as their updates lie all over the factor's memory
_NEGLIGIBLE = 2e6  # multiplications: fewer cost less than foreseeing them
_FIRST_REACH = 64  # lines
_MEDIAN_SQUARE = 0.45  # of a standard normal variable


def elimination(matrix: LinearMap) -> tuple[float, float]:
    """A matrix's entries, and about how many multiplications eliminate its rows and columns."""
    entries, (rows, columns) = matrix.sparse(), matrix.shape
    order = min(rows, columns)
    if entries is None:
        return rows * columns, rows * columns * order
    lengths = np.bincount(entries.indices, minlength=rows), np.diff(entries.indptr)
    # Either the rows or the columns go first, but for the long ones among them.
    pairs = min(float(np.minimum(own, 10 * np.median(own) + 1) @ own) for own in lengths)
    work = _SCATTERED * pairs
    if order**3 / 3 > work + _NEGLIGIBLE and not _is_narrow_band(entries):
        work += order * _reach(entries, *lengths) ** 2 / 3
    return entries.nnz, work


def _is_narrow_band(entries: Any) -> bool:
    starts, ends = entries.indptr[:-1], entries.indptr[1:]
    used = ends > starts
    spans = entries.indices[ends[used] - 1] - entries.indices[starts[used]]
    return bool(entries.has_sorted_indices and spans.max(initial=0) < _FIRST_REACH)


def _reach(entries: Any, *lengths: Array) -> float:
    """How many lines a short random walk spreads over. About so many fill up together.

    That is all of them in text or in a random pattern, and a few in a band, a mesh or a tree.
    Averaging noise along the walk divides its variance by this number.
    """
    order = min(entries.shape)
    ones = np.ones(entries.nnz), entries.indices, entries.indptr
    pattern = scipy.sparse.csc_array(ones, entries.shape)
    rows, columns = (_ties(own, order) for own in lengths)
    if len(rows) > len(columns):
        pattern, rows, columns = pattern.T, columns, rows
    transpose = pattern.T
    heights = transpose @ rows
    by_row, by_column = rows / np.maximum(pattern @ columns, 1), columns / np.maximum(heights, 1)
    noise = rows * np.random.default_rng(0).standard_normal(order)
    for _ in range((order // _FIRST_REACH).bit_length()):  # enough, if each step doubles it
        noise = by_row * (pattern @ (by_column * (transpose @ noise)))
    noise = noise[noise != 0]
    most = min(len(noise), int(np.count_nonzero(columns * heights > 1)))
    spread = float(np.median(abs(noise - np.median(noise)))) if most else 0.0
    return most if most * spread**2 <= _MEDIAN_SQUARE else _MEDIAN_SQUARE / spread**2


def _ties(lengths: Array, order: int) -> Array:
    """1 for a line that ties others together, unless it is among the longest, which go last."""
    kept = len(lengths) - math.isqrt(order) - 1
    return 1.0 * ((lengths > 1) & (lengths <= np.partition(lengths, kept)[kept]))
