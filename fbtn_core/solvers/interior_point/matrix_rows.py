"""The rows of semidefinite cones. Turning fills them, but only in the columns of their own cone."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from fbtn_core import cost
from fbtn_core.backends import Array, LinearMap
from fbtn_core.solvers.interior_point.semidefinite import MatrixPairs, symmetric


class Patches(NamedTuple):
    """Dense parts of a matrix, all of one shape. Each has a line of `values` for each column."""

    rows: Array
    columns: Array
    values: Array


class MatrixRows:
    """Splits sparse rows into those of the upper triangles, which turn, and the `rest`.

    Each of the `matrices` comes with a line of rows for each of its cones.
    """

    def __init__(self, entries: Any, matrices: Sequence[tuple[MatrixPairs, Array]]) -> None:
        self._groups: list[tuple[MatrixPairs, Array, Patches]] = []
        count = entries.shape[0]
        own, across, mirrored = np.ones(count), np.zeros(count), np.arange(count)
        for pairs, rows in matrices:
            self._add_groups(pairs, rows, entries[rows.ravel()].tocoo())
            squares = rows.reshape(-1, *pairs.is_upper.shape)
            own[squares] = across[squares] = ~pairs.is_upper / math.sqrt(2)
            mirrored[squares] = squares.mT
        diagonal = scipy.sparse.diags_array
        self.rest = (diagonal(own) @ entries - diagonal(across) @ entries[mirrored]).tocsc()
        self.rest.eliminate_zeros()

    def _add_groups(self, pairs: MatrixPairs, rows: Array, entries: Any) -> None:
        """Cones with about as many columns share an array, which zeros fill up."""
        (cone, place), size = np.divmod(entries.row, rows.shape[1]), entries.shape[1]
        keys, key = np.unique(cone.astype(np.int64) * size + entries.col, return_inverse=True)
        widths = np.bincount(keys // size, minlength=len(rows))
        line, digits = key - (np.cumsum(widths) - widths)[cone], np.frexp(widths)[1]
        for each in np.unique(digits[widths > 0]):
            members, chosen = np.flatnonzero(digits == each), digits[cone] == each
            columns = np.zeros((len(members), widths[members].max()), np.intp)
            values = np.zeros((*columns.shape, rows.shape[1]))
            lines = members.searchsorted(cone[chosen]), line[chosen]
            columns[lines] = entries.col[chosen]
            values[*lines, place[chosen]] = entries.data[chosen]
            squares = symmetric(values.reshape(*columns.shape, *pairs.is_upper.shape))
            upper = rows[members][:, pairs.is_upper.ravel()]
            self._groups.append((pairs, members, Patches(upper, columns, squares)))

    def turned(self, rest: LinearMap) -> LinearMap:
        """All the rows, as the cones are now."""
        patches = [
            given._replace(values=pairs.turned_triangles(given.values, members))
            for pairs, members, given in self._groups
        ]
        return Patched(rest, patches)


class Patched(LinearMap):
    """A matrix on the host, with patches in its empty rows. It takes vectors only."""

    stored = True

    def __init__(self, rest: LinearMap, patches: Sequence[Patches]) -> None:
        self._rest, self._patches, self.shape = rest, patches, rest.shape
        self.work = rest.work + cost.DENSE_ENTRY * sum(each.values.size for each in patches)

    def apply(self, x: Array) -> Array:
        image = self._rest.apply(x)
        for rows, columns, values in self._patches:
            image[rows] = (x[columns][:, None] @ values)[:, 0]
        return image

    def adjoint(self, y: Array) -> Array:
        product = self._rest.adjoint(y)
        for rows, columns, values in self._patches:
            np.add.at(product, columns, (values @ y[rows][..., None])[..., 0])
        return product

    def gram(self, weights: Array | None = None, centre: Array | None = None) -> Array:
        assert weights is not None and centre is None
        total = np.ascontiguousarray(self._rest.gram(weights))
        for rows, columns, values in self._patches:
            rooted = values * np.sqrt(weights[rows])[:, None]
            places = self.shape[1] * columns[:, :, None] + columns[:, None]
            np.add.at(total.ravel(), places.ravel(), (rooted @ rooted.mT).ravel())
        return total

    def gram_work(self, columns: int) -> float:
        products = sum(values.size * values.shape[1] for _, _, values in self._patches)
        return self._rest.gram_work(columns) + cost.BLOCK_FLOP * products

    def dense(self) -> Array:
        entries = self._rest.dense().copy()
        for rows, columns, values in self._patches:
            np.add.at(entries, (rows[:, None], columns[:, :, None]), values)
        return entries

    def squared_column_norms(self, weights: Array | None = None) -> Array:
        raise NotImplementedError

    def squared_row_norms(self, weights: Array) -> Array:
        raise NotImplementedError

    def to(self, backend: Any, precision: str) -> LinearMap:
        raise NotImplementedError
