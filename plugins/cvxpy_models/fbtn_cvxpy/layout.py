"""Places the variables in one vector x, and turns affine expressions into matrices on it."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from fbtn_core.extend import Array, cost
from fbtn_cvxpy.affine import (
    Affine,
    Leaf,
    Product,
    Scaling,
    Slopes,
    is_identity,
    selected_columns,
    selection,
    sparse_sum,
)
from fbtn_cvxpy.assembled import SLAB, Assembled, Factor
from fbtn_cvxpy.linear_atoms import numbering
from fbtn_cvxpy.tracing import fixed, is_live, is_zero, live, unrecorded

SMALL = 100_000  # a matrix with no more entries is cheap to copy, or to write out
_GROWTH = 4  # a larger product is written out only if that is at most this many times its factors
_BESIDE = 1.25  # times the columns of the data: more in a constraint are slacks, one for each row
_DENSE_SHARE = 0.25  # of a matrix's entries, from which it is stored dense
_NOISE = 0.01  # a product that is this far from linear is only rounding


class _TooLarge(Exception):
    """A product is to be applied factor by factor."""


class Layout:
    """Gives each free entry of a variable a column.

    A symmetric variable has one for each entry of a triangle. Those that are `kept_symmetric` by
    some term have one for each entry, so that the term acts on them directly.
    """

    def __init__(self, leaves: Iterable[Leaf], kept_symmetric: Collection[Leaf]) -> None:
        self._columns: dict[Leaf, Array] = {}
        self.size = 0
        for leaf in leaves:
            own = np.arange(leaf.size) if leaf in kept_symmetric else _free_entries(leaf.expression)
            self._columns[leaf] = np.where(own < 0, -1, self.size + own)
            self.size += int(own.max(initial=-1)) + 1
        self.size = max(self.size, 1)  # a model may have no variables

    def values(self, x: Array) -> Callable[[Leaf], Array]:
        padded = np.append(x, 0.0)
        return lambda leaf: padded[self._columns[leaf]]

    def write(self, x: Array, leaf: Leaf, entries: Array) -> None:
        if (columns := self._columns.get(leaf)) is not None:
            x[columns[columns >= 0]] = entries[columns >= 0]

    def gradient(self, slopes: Slopes) -> Array:
        expanded = Slopes(slopes).expand().items()
        own = {leaf: each for leaf, each in expanded if leaf in self._columns and not is_zero(each)}
        columns = np.concatenate([[-1], *(self._columns[leaf] for leaf in own)]) + 1

        def gathered(*weights: Array) -> Array:
            return np.bincount(columns, np.concatenate([[0.0], *weights]), self.size + 1)[1:]

        return live(gathered, *own.values())

    def matrix(self, expression: Affine, sparse_rest: bool = False) -> Any:
        """The linear part. It holds the user's own dense matrices, unless they are small.

        With `sparse_rest`, it is stored sparse if many other columns lie beside those.
        """
        try:
            if not (changing := expression.live_data()):
                return self._assembled(expression, sparse_rest) or self._stored(expression)
            matrix = self._stored(expression)
            # A dense matrix has no pattern that new zeros could change.
            return live(_dense, matrix) if math.prod(matrix.shape) <= SMALL else matrix
        except _TooLarge:
            for data in changing:
                fixed(data)
            return self._by_products(expression.linear())

    def _by_products(self, linear: Affine) -> Any:
        """An operator, unless only the steps on the way to the matrix were too large to store."""
        operator = LinearOperator(
            (linear.size, self.size),
            matvec=lambda x: linear.value(self.values(x.ravel())),
            rmatvec=lambda y: self.gradient(Slopes().add(linear, y.ravel())),
            dtype=float,
        )
        with unrecorded():
            # Parts that cancel, as in M == M.T, leave rounding errors, and those are not linear.
            image, tripled = (operator @ (k * np.cos(np.arange(self.size))) for k in (1, 3))
            if np.linalg.norm(tripled / 3 - image) >= _NOISE * np.linalg.norm(image):
                return scipy.sparse.csr_array(operator.shape)
            if math.prod(operator.shape) > SLAB:
                return operator
            is_tall = self.size <= linear.size
            return operator @ np.eye(self.size) if is_tall else (operator.T @ np.eye(linear.size)).T

    def _assembled(self, expression: Affine, sparse_rest: bool) -> Assembled | None:
        """For large dense data, unless so much lies beside it that only a sparse form pays."""
        factors, rest, rows = [], dict(expression.terms), expression.size
        dense = [s for s in rest if isinstance(s, Product) and isinstance(s.data, np.ndarray)]
        small = SLAB if all(source.columns == 1 for source in dense) else SMALL
        if rows * sum(source.inner.size for source in dense) <= small:
            return None
        for source in dense:
            inner = self._stored(source.inner)
            if source is expression.bare_source() and source.columns == 1 and is_identity(inner):
                return None
            columns = selected_columns(inner)
            if columns is not None and np.all(np.diff(rest[source].indptr) == 1):
                factors.append(Factor(rest.pop(source), source.data, columns))
        widest = _GROWTH * sum(len(each.columns) for each in factors)
        if not factors or self.size > max(widest, min(rows, cost.LARGEST_DENSE)):
            return None
        others = scipy.sparse.csr_array(self._stored(Affine(rest, expression.offset)))
        whole = Assembled.of(factors, others)
        limit = widest / _GROWTH * _BESIDE if sparse_rest else widest
        return whole if whole and whole.width <= limit else None

    def _stored(self, expression: Affine) -> Any:
        blocks = [self._term(*each) for each in expression.terms.items()]
        if len(blocks) <= 1:
            return blocks[0] if blocks else scipy.sparse.csr_array((expression.size, self.size))
        return live(_sum, *blocks)

    def _term(self, source: Leaf | Product, coefficients: Any) -> Any:
        if isinstance(source, Leaf):
            return _product(coefficients, selection(self._columns[source], self.size))
        data, k, inner = source.data, source.columns, self._stored(source.inner)
        if isinstance(source, Scaling):
            inner = live(_dense, inner) if math.prod(inner.shape) <= SMALL else inner
            return _product(coefficients, live(_rows_scaled, data, inner))
        if k > 1:
            if data.size * k > max(SLAB, _GROWTH * (source.size + source.inner.size)):
                raise _TooLarge
            data = live(scipy.sparse.kron, data, scipy.sparse.eye_array(k), "csr")
        return _product(coefficients, _product(data, inner))


def _dense(matrix: Any) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def _rows_scaled(factors: Array, matrix: Any) -> Any:
    if isinstance(matrix, np.ndarray):
        return factors[:, None] * matrix
    scaled = scipy.sparse.csr_array(matrix, copy=True)
    scaled.data *= np.repeat(factors, np.diff(scaled.indptr))
    return scaled


def _sum(*blocks: Any) -> Any:
    sparse = [each.tocsr() for each in blocks if scipy.sparse.issparse(each)]
    dense = [each for each in blocks if isinstance(each, np.ndarray)]
    return sum(dense, sparse_sum(sparse)) if sparse else sum(dense[1:], dense[0])


def is_free(leaf: Leaf) -> bool:
    """Whether each entry of the variable is an unknown of its own."""
    return np.array_equal(_free_entries(leaf.expression), np.arange(leaf.size))


def has_zeros(leaf: Leaf) -> bool:
    """Whether an attribute holds some entries of the variable at zero."""
    return bool(np.any(_free_entries(leaf.expression) < 0))


def _free_entries(variable: Any) -> Array:
    """Counts the entries that are free, giving equal ones one number, and zeros -1."""
    numbers, attributes = numbering(variable.shape), variable.attributes
    if any(attributes[name] for name in ("symmetric", "PSD", "NSD")):
        return np.unique(np.minimum(numbers, np.swapaxes(numbers, -1, -2)), return_inverse=True)[
            1
        ].ravel()
    if attributes["diag"] or variable.sparse_idx is not None:
        free = np.zeros(variable.shape, dtype=bool)
        free[np.diag_indices(len(free)) if attributes["diag"] else variable.sparse_idx] = True
        return np.where(free.ravel(), np.cumsum(free) - 1, -1)
    return numbers.ravel()


def _product(left: Any, right: Any) -> Any:
    if is_identity(left) or is_identity(right):
        return right if is_identity(left) else left
    size = left.shape[0] * right.shape[1]
    if is_live(left, right):
        if max(size, math.prod(left.shape), math.prod(right.shape)) <= SMALL:
            return live(np.matmul, live(_dense, left), live(_dense, right))
        return live(_product, left, right)
    if not (isinstance(left, np.ndarray) or isinstance(right, np.ndarray)):
        return (left @ right).tocsr()
    filled = _used_rows(left) * _used_rows(right.T)
    if filled > max(SMALL, _GROWTH * (left.size + right.size)):
        raise _TooLarge
    if filled >= _DENSE_SHARE * size:
        return left @ right
    return scipy.sparse.csr_array(left) @ scipy.sparse.csr_array(right)


def _used_rows(matrix: Any) -> int:
    if isinstance(matrix, np.ndarray):
        return int(np.count_nonzero(matrix.any(axis=1)))
    return int(np.count_nonzero(np.diff(matrix.tocsr().indptr)))
