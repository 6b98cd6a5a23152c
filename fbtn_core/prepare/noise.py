"""Finds the constraints whose rows are only rounding errors, as 0.1 + 0.2 - 0.3 is.

Judged by its own size, such a row would count as much as any other. But it stands for a row of
zeros, and with a bound of zero that holds already.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np

from fbtn_core.backends import NUMPY, Array
from fbtn_core.prepare.coupled import Coupled
from fbtn_core.prepare.entries import entries_of, is_editable, stored, with_entries

_TINY = 64.0  # roundings of its columns: a larger row with all its bits is real
_LIKELY = (1e-3, 2.0)  # roundings: a row in this range is more likely noise than not
_FEW_BITS = 12  # are left of a difference that cancels
_LEFT_OF_A_MOVE = 4.0  # roundings of a column that is a multiple of the anchor
_LARGEST_SOURCE = {8: 1e4, 4: 1.0}  # by bytes per number: larger columns do not make a row noise


def without_noise(terms: Sequence[Coupled], owners: Sequence[int]) -> list[Coupled]:
    """With zeros in such rows. It warns of those that might as well be real rows in tiny units."""
    suspects = {k: rows for k, term in enumerate(terms) if (rows := _suspects(term)) is not None}
    if not suspects:
        return list(terms)
    others = sum(
        term.column_sizes(term.zeros + (~suspects[k] if k in suspects else 1))
        for k, term in enumerate(terms)
        if term.matrix is not None
    )
    assert isinstance(others, np.ndarray)
    columns = np.where(others > 0, np.minimum(others, _LARGEST_SOURCE[others.itemsize]), 1.0)
    cleaned = list(terms)
    for k, rows in suspects.items():
        roundings = columns * terms[k].backend.eps(columns)
        noise = _noise(terms[k], rows, roundings, f"terms[{owners[k]}]")
        cleaned[k] = _cleaned(terms[k], noise, roundings)
    return cleaned


def without_cancelled_columns(moved: Coupled, given: Coupled) -> Coupled:
    """With zeros in the columns of which the move to a new origin has left only rounding."""
    if not is_editable(moved):
        return moved
    left, share = moved.unweighted_squares, _LEFT_OF_A_MOVE * moved.backend.eps(moved.zeros)
    if not (noise := (left > 0) & (left < share**2 * given.unweighted_squares)).any():
        return moved
    return with_entries(moved, lambda row, column, value: np.where(noise[column], 0.0, value))


def largest_noise(like: Array) -> float:
    """The size of a row that is real, whatever its columns are."""
    return _TINY * NUMPY.eps(like) * _LARGEST_SOURCE[like.itemsize]


def _suspects(term: Coupled) -> Array | None:
    """A mask of the rows that are tiny and have a bound of zero; None if no entry is tiny."""
    if not (term.pieces and term.is_box and is_editable(term)):
        return None
    zeros, matrix = term.zeros, stored(term)
    limit = largest_noise(zeros)
    values = abs(matrix if isinstance(matrix, np.ndarray) else matrix.data)
    if values.min(initial=limit) >= limit or not values[values < limit].any():
        return None
    sizes = term.row_sizes(np.ones(matrix.shape[1], zeros.dtype))
    return ((term.pieces.lower == 0) | (term.pieces.upper == 0)) & (sizes > 0) & (sizes < limit)


def _cleaned(term: Coupled, noise: Array, roundings: Array) -> Coupled:
    """Without these rows, and without entries below the rounding of both their row and column."""
    of_rows = term.backend.eps(roundings) * term.row_sizes(np.ones_like(roundings))

    def change(row: Array, column: Array, value: Array) -> Array:
        lost = abs(value) < np.minimum(of_rows[row], roundings[column])
        return np.where(noise[row] | lost, 0.0, value)

    return with_entries(term, change)


def _noise(term: Coupled, suspects: Array, roundings: Array, name: str) -> Array:
    entries = entries_of(term)
    row, column, value = entries.where(suspects[entries.row])
    size, digits = np.zeros(len(suspects)), np.ldexp(np.frexp(value)[0], _FEW_BITS)
    np.maximum.at(size, row, abs(value) / roundings[column])
    cancelled = np.bincount(row, digits != np.round(digits), len(suspects)) == 0
    # Those few bits are evidence enough, even if one of the columns happens to be small.
    own, others = (np.bincount(row, each, len(size)) for each in (abs(value), roundings[column]))
    np.divide(own, others, out=size, where=cancelled & suspects)
    tiny = suspects & (size < np.where(cancelled, 2**_FEW_BITS, _TINY))
    # A difference may have cancelled in float64, whatever the precision that it is stored in.
    least = _LIKELY[0] * np.where(cancelled, NUMPY.eps(size) / NUMPY.eps(roundings), 1.0)
    noise = tiny & (size > least) & (cancelled | (size < _LIKELY[1]))
    if (doubtful := np.flatnonzero(tiny & ~(noise & cancelled))).size:
        verdict = "rounding noise, and left out" if noise[doubtful[0]] else "a real constraint"
        warnings.warn(
            f"row {doubtful[0]} of {name} is as small as the rounding errors of its columns. It is "
            f"taken as {verdict}. Scale it up if it is real, and set it to zero if it is not",
            stacklevel=2,
        )
    return noise
