"""The user's dense matrices beside other columns, or on each column of X, without a copy."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.sparse.linalg import LinearOperator

from fbtn_core.extend import NUMPY, Array, Backend, LinearMap, as_linear_map, check_time, cost
from fbtn_cvxpy.affine import Sparse

SLAB = 1 << 19  # entries that are written out at a time


class Factor:
    """Multiples of entries of ``data @ x[columns]``, of which each row of `take` has one.

    `columns` has a row for each column of the data, and a column for each output.
    """

    def __init__(self, take: Sparse, data: Array, columns: Array) -> None:
        self.data, self.columns = as_linear_map("A", data), columns.reshape(data.shape[1], -1)
        self._take, self._give = take, take.T
        self._sample, self.output = np.divmod(take.indices, self.columns.shape[1])

    def apply(self, x: Array) -> Array:
        product = self.data.apply(_thin(x[self.columns], self.data.shape[1]))
        return self._take @ product.reshape(-1, *x.shape[1:])

    def adjoint(self, y: Array) -> Array:
        """At its columns."""
        product = self.data.adjoint(_thin(self._give @ y, self.data.shape[0]))
        return product.reshape(*self.columns.shape, *y.shape[1:])

    def squared_column_norms(self, weights: Array) -> Array:
        by_output = (self._give.power(2) @ weights).reshape(self.data.shape[0], -1).T
        return np.stack(list(map(self.data.squared_column_norms, by_output)), axis=1)

    def squared_row_norms(self, weights: Array) -> Array:
        norms = np.stack(list(map(self.data.squared_row_norms, weights[self.columns].T)), axis=1)
        return self._take.power(2) @ norms.ravel()

    def write(self, out: Array, rows: Array, scales: Array, kept: Array | slice) -> None:
        """These rows of one output, times their `scales`, in the `kept` columns of the data."""
        samples, entries = self._sample[rows], self.data.dense()
        if np.all(np.diff(samples) == 1):  # a view saves a pass
            entries = entries[samples[0] : samples[-1] + 1, kept]
        else:
            entries = entries[samples if isinstance(kept, slice) else samples[:, None], kept]
        np.multiply(entries, (scales * self._take.data[rows])[:, None], out=out)


class Assembled(LinearMap):
    """A sum of factors and a sparse rest, each on columns of its own.

    The rows of one output share their columns, so they can be written out densely, a few at a time.

    Attributes
    ----------
    width : int
        The most columns that one output has.
    """

    stored, precision = True, "float64"

    def __init__(self, factors: Sequence[Factor], rest: Sparse) -> None:
        self._factors, self._rest, self._rest_transposed = factors, rest, rest.T
        self.shape, outputs = rest.shape, factors[0].columns.shape[1]
        self._rows = [np.flatnonzero(factors[0].output == k) for k in range(outputs)]
        self._columns = [
            [*(each.columns[:, k] for each in factors), np.unique(rest[rows].indices)]
            for k, rows in enumerate(self._rows)
        ]
        self.width = max(sum(map(len, columns)) for columns in self._columns)
        self.work = sum(each.data.work for each in factors) * outputs**0.5
        self.work += 6 * cost.CALL + cost.SPARSE_ENTRY * (rest.nnz + 2 * sum(self.shape))

    @classmethod
    def of(cls, factors: Sequence[Factor], rest: Sparse) -> Assembled | None:
        """None if the parts share columns, or a row mixes outputs."""
        first, used = factors[0], [each.columns.ravel() for each in factors]
        in_step = all(
            each.columns.shape[1] == first.columns.shape[1]
            and np.array_equal(each.output, first.output)
            for each in factors
        )
        apart = np.bincount(np.concatenate([*used, np.unique(rest.indices)])).max() == 1
        return cls(factors, rest) if in_step and apart else None

    def apply(self, x: Array) -> Array:
        return sum((each.apply(x) for each in self._factors), self._rest @ x)

    def adjoint(self, y: Array) -> Array:
        total = self._rest_transposed @ y
        for each in self._factors:
            total[each.columns] = each.adjoint(y)
        return total

    def squared_column_norms(self, weights: Array | None = None) -> Array:
        weights = np.ones(self.shape[0]) if weights is None else weights
        total = weights @ self._rest.power(2)
        for each in self._factors:
            total[each.columns] = each.squared_column_norms(weights)
        return total

    def squared_row_norms(self, weights: Array) -> Array:
        own = (each.squared_row_norms(weights) for each in self._factors)
        return sum(own, self._rest.power(2) @ weights)

    def _slabs(
        self, output: int, scales: Array, wanted: Array | None = None
    ) -> Iterator[tuple[Array, Array]]:
        """Rows of an output whose scale is not zero, and their multiples in the wanted columns.

        Each slab overwrites the one before.
        """
        rows, columns = self._rows[output], self._columns[output]
        kept = [slice(None) if wanted is None else np.flatnonzero(wanted[own]) for own in columns]
        ends = np.cumsum([len(own[index]) for own, index in zip(columns, kept, strict=True)])
        rows, height = rows[scales[rows] != 0], SLAB // max(ends[-1], 1) + 1
        rest = self._rest[rows][:, columns[-1][kept[-1]]]
        buffer = np.empty((min(height, len(rows)), ends[-1]))
        for first in range(0, len(rows), height):
            check_time()
            some = rows[first : first + height]
            slab = buffer[: len(some)]
            *places, last = np.hsplit(slab, ends[:-1])
            for each, place, index in zip(self._factors, places, kept, strict=False):
                each.write(place, some, scales[some], index)
            last[:] = rest[first : first + height].toarray() * scales[some, None]
            yield some, slab

    def gram(self, weights: Array | None = None, centre: Array | None = None) -> Array:
        weights = np.ones(self.shape[0]) if weights is None else weights
        total, roots = np.zeros((self.shape[1], self.shape[1])), np.sqrt(weights)
        for output, columns in enumerate(map(np.concatenate, self._columns)):
            square = sum(slab.T @ slab for _, slab in self._slabs(output, roots))
            total[np.ix_(columns, columns)] += square
        return total if centre is None else total - weights.sum() * np.outer(centre, centre)

    def gram_work(self, columns: int) -> float:
        width = min(self.width, columns)
        by_row = width * (cost.GATHER + cost.BLOCK_FLOP * width)
        return 60 * cost.CALL * len(self._rows) + self.shape[0] * by_row + cost.GATHER * columns**2

    def _entries(self, index: Array) -> Array:
        places = np.full(self.shape[1], -1)
        places[index] = np.arange(len(index))
        entries, wanted = np.zeros((self.shape[0], len(index))), places >= 0
        for output, columns in enumerate(map(np.concatenate, self._columns)):
            own = places[columns[wanted[columns]]]
            for rows, slab in self._slabs(
                output, np.ones(len(entries)), None if wanted.all() else wanted
            ):
                entries[np.ix_(rows, own)] = slab
        return entries

    def dense(self) -> Array:
        return self._entries(np.arange(self.shape[1]))

    def columns(self, index: Array, scale: Array | None = None) -> LinearMap:
        entries = self._entries(index)
        if scale is not None:
            entries *= scale
        return as_linear_map("A", entries)

    def operator(self) -> LinearOperator:
        return LinearOperator(self.shape, self.apply, self.adjoint, dtype=float)

    def home(self) -> Backend:
        return NUMPY

    def to(self, backend: Backend, precision: str) -> LinearMap:
        """A device needs a copy in any case."""
        if backend is NUMPY and precision == self.precision:
            return self
        matrix = self.dense() if len(self._rows) == 1 else self.operator()
        return as_linear_map("A", matrix).to(backend, precision)


def _thin(entries: Array, rows: int) -> Array:
    """A matrix with so many rows, or a vector if it has one column."""
    return entries.reshape(rows) if entries.size == rows else entries.reshape(rows, -1)
