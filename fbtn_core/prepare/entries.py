"""The entries of the terms' matrices, as the presolve reads and edits them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

from fbtn_core.backends import NUMPY, Array, LinearMap
from fbtn_core.backends.dense import DenseMap
from fbtn_core.linalg.maps import cheap_to_copy
from fbtn_core.prepare.coupled import Coupled
from fbtn_core.support.keeper import keep


class Entries(NamedTuple):
    """Those that are not zero. Within a row, the columns ascend."""

    row: Array
    column: Array
    value: Array

    def where(self, mask: Array) -> Entries:
        return Entries(self.row[mask], self.column[mask], self.value[mask])


def is_editable(term: Coupled) -> bool:
    """Whether its matrix is on the host, and a changed copy of it is affordable."""
    matrix = term.matrix
    if term.backend.xp is not np or matrix is None or matrix.bandwidth or not cheap_to_copy(matrix):
        return False
    return isinstance(matrix, DenseMap) or matrix.sparse() is not None


def stored(term: Coupled) -> Any:
    """The array or sparse array of an editable term."""
    assert term.matrix is not None
    entries = term.matrix.sparse()
    return term.matrix.dense() if entries is None else entries


def entries_of(term: Coupled) -> Entries:
    if term.matrix is None:
        index = np.arange(len(term.zeros))
        return Entries(index, index, np.ones(len(index)))
    matrix = stored(term)
    if isinstance(matrix, np.ndarray):
        row, column = matrix.nonzero()
        return Entries(row, column, matrix[row, column].astype(float))
    column = np.arange(matrix.shape[1]).repeat(np.diff(matrix.indptr))
    found = Entries(matrix.indices.astype(np.intp), column, matrix.data.astype(float))
    return found if matrix.data.all() else found.where(matrix.data != 0)


def with_entries(term: Coupled, change: Callable[[Array, Array, Array], Array]) -> Coupled:
    """An editable term with the values ``change(row, column, value)``."""
    matrix = stored(term).copy()
    if isinstance(matrix, np.ndarray):
        rows, columns = np.indices(matrix.shape)
        matrix[:] = change(rows, columns, matrix)
        return Coupled(term.h, DenseMap(NUMPY, matrix), term.shape, term.zeros)
    column = np.arange(matrix.shape[1]).repeat(np.diff(matrix.indptr))
    matrix.data[:] = change(matrix.indices, column, matrix.data)
    matrix.eliminate_zeros()
    return Coupled(term.h, NUMPY.sparse_map(matrix), term.shape, term.zeros)


def trimmed(term: Coupled, rows: Array, columns: Array) -> LinearMap:
    """Only these rows, with zeros outside these columns. Both are masks."""
    key = trimmed, term.matrix, rows.tobytes(), columns.tobytes()
    return keep(key, lambda: _trimmed(term, rows, columns))


def _trimmed(term: Coupled, rows: Array, columns: Array) -> LinearMap:
    matrix = np.eye(0) if term.matrix is None else stored(term)
    if term.matrix is not None and isinstance(matrix, np.ndarray):
        return DenseMap(NUMPY, matrix[rows] * columns)
    entries = entries_of(term)
    row, column, value = entries.where(rows[entries.row] & columns[entries.column])
    row = (np.cumsum(rows) - 1)[row]
    ends = np.append(0, np.cumsum(np.bincount(column, minlength=len(columns))))
    shape = int(rows.sum()), len(columns)
    arrays = value.astype(term.zeros.dtype), row.astype(np.intc), ends.astype(np.intc)
    return NUMPY.sparse_map(scipy.sparse.csc_array(arrays, shape))
