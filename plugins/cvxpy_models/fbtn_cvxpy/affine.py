"""Affine expressions, flattened by rows, in a form that keeps the user's matrices as they are."""

from __future__ import annotations

import copy
import operator
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from fbtn_core.extend import Array
from fbtn_cvxpy.tracing import is_live, is_zero, live

Sparse = Any  # a scipy.sparse.csr_array
_CANCELLED = np.finfo(float).eps  # of its parts: a smaller sum is their rounding


@dataclass(eq=False)
class Leaf:
    """A variable, or an atom that is not affine."""

    expression: Any

    @property
    def size(self) -> int:
        return self.expression.size


@dataclass(eq=False)
class Product:
    """`data` times the matrix with that many `columns` whose entries are `inner`."""

    data: Any
    columns: int
    inner: Affine

    @property
    def size(self) -> int:
        return self.data.shape[0] * self.columns

    def times(self, entries: Array) -> Array:
        return live(_times, self.data, entries, self.columns)

    def shifted(self, offset: Array) -> Affine:
        """The product with `inner` + offset."""
        whole = Affine.of(self)
        return Affine(whole.terms, self.times(offset)) if not is_zero(offset) else whole

    def adjoint(self, weights: Array) -> Array:
        return live(_times, self.data.T, weights, self.columns)


class Scaling(Product):
    """Each entry of `inner` times its own in `data`, which parameters change."""

    def times(self, entries: Array) -> Array:
        return self.data * entries

    def adjoint(self, weights: Array) -> Array:
        return self.times(weights)


def _times(data: Any, entries: Array, columns: int) -> Array:
    return (data @ entries.reshape(-1, columns)).ravel()


Source = Leaf | Product


@dataclass(eq=False)
class Affine:
    """offset + Σ coefficients @ source. The sparse coefficients select, scale and add entries."""

    terms: dict[Source, Sparse]
    offset: Array

    @classmethod
    def of(cls, source: Source) -> Affine:
        return cls({source: selection(np.arange(source.size), source.size)}, np.zeros(source.size))

    @classmethod
    def total(cls, parts: Sequence[Affine]) -> Affine:
        shared = defaultdict(list)
        for part in parts:
            for source, coefficients in part.terms.items():
                shared[source].append(coefficients)
        terms = {source: _sum_without_noise(each) for source, each in shared.items()}
        first, *others = [p.offset for p in parts if not is_zero(p.offset)] or [parts[0].offset]
        return cls(terms, live(_total, first, *others) if others else first)

    @property
    def size(self) -> int:
        return len(self.offset)

    def linear(self) -> Affine:
        return Affine(self.terms, np.zeros(self.size))

    def mapped(self, matrix: Sparse) -> Affine:
        terms = {source: matrix @ each for source, each in self.terms.items()}
        return Affine(terms, live(operator.matmul, matrix, self.offset))

    def take(self, index: Array) -> Affine:
        """The entries at `index`, with zero where that is negative."""
        if len(index) == self.size and _counts_up(index):
            return self
        chosen = selection(index, self.size)
        if (source := self.bare_source()) is not None:  # as in a loop over slices of a variable
            return Affine({source: chosen}, live(operator.matmul, chosen, self.offset))
        return self.mapped(chosen)

    def scaled(self, factors: Array, operation: np.ufunc = np.multiply) -> Affine:
        """With each entry multiplied, or divided, by its factor."""
        if is_live(factors):
            scaling = Scaling(operation(1.0, factors), 1, self.linear())
            return (
                scaling.shifted(self.offset)
                if self.terms
                else Affine({}, scaling.times(self.offset))
            )
        if np.all(factors == 1):
            return self
        terms = {}
        for source, each in self.terms.items():
            terms[source] = twin = _copy(each)
            operation(twin.data, np.repeat(factors, np.diff(twin.indptr)), out=twin.data)
            if not twin.data.all():
                twin.eliminate_zeros()
        return Affine(terms, operation(self.offset, factors))

    def row_scales(self) -> Array:
        """The factors to divide by so that the largest matrix, or else a variable, stands bare."""
        scales = np.ones(self.size)
        if not self.terms:
            return scales
        source = max(self.terms, key=lambda each: isinstance(each, Product) and each.data.size)
        coefficients = self.terms[source]
        coefficients.sort_indices()
        counts = np.diff(coefficients.indptr)
        scales[counts > 0] = coefficients.data[coefficients.indptr[:-1][counts > 0]]
        stands_bare = counts.max() <= 1 and (isinstance(source, Product) or len(self.terms) == 1)
        return scales if stands_bare else np.copysign(1.0, scales)

    def bare_source(self) -> Source | None:
        """The source that this is, but for the offset."""
        if len(self.terms) != 1:
            return None
        [(source, coefficients)] = self.terms.items()
        return source if is_identity(coefficients) else None

    def fingerprint(self) -> Hashable:
        """Equal for expressions that differ only in their offsets."""
        return frozenset(
            (source, each.indptr.tobytes(), each.indices.tobytes(), each.data.tobytes())
            for source, each in self.terms.items()
        )

    def leaves(self) -> set[Leaf]:
        nested = [
            each.inner.leaves() if isinstance(each, Product) else {each} for each in self.terms
        ]
        return set().union(*nested)

    def live_data(self) -> list[Any]:
        """That of its products, at any depth, which parameters change."""
        products = [each for each in self.terms if isinstance(each, Product)]
        own = [each.data for each in products if is_live(each.data)]
        return own + [data for each in products for data in each.inner.live_data()]

    def value(self, of: Callable[[Leaf], Array]) -> Array:
        return self.offset + sum(
            each
            @ (of(source) if isinstance(source, Leaf) else source.times(source.inner.value(of)))
            for source, each in self.terms.items()
        )


class Slopes(dict[Source, Array]):
    """A linear function, as the weights of its sources."""

    def add(self, expression: Affine, weights: Array) -> Slopes:
        for source, coefficients in expression.terms.items():
            same = is_identity(coefficients)
            self.gain(source, weights if same else live(operator.matmul, coefficients.T, weights))
        return self

    def gain(self, source: Source, weights: Array) -> None:
        self[source] = self[source] + weights if source in self else weights

    def expand(self, wanted: Callable[[Product], bool] = lambda _: True) -> Slopes:
        """Pass the weights of these products on to what they multiply."""
        while products := [each for each in self if isinstance(each, Product) and wanted(each)]:
            for product in products:
                self.add(product.inner, product.adjoint(self.pop(product)))
        return self


def selection(index: Array, width: int) -> Sparse:
    """The matrix that takes the entries at `index`, with an empty row where that is negative."""
    present = index >= 0
    starts = np.concatenate([[0], np.cumsum(present)])
    return scipy.sparse.csr_array(
        (np.ones(starts[-1]), index[present], starts), shape=(len(index), width)
    )


def _copy(matrix: Sparse) -> Sparse:
    """Without the checks of SciPy's constructor, which take most of the time on a small model."""
    twin = copy.copy(matrix)
    twin.data, twin.indices, twin.indptr = +matrix.data, +matrix.indices, +matrix.indptr
    return twin


def selected_columns(matrix: Any) -> Array | None:
    """The index of a `selection` that has no empty row."""
    if not scipy.sparse.issparse(matrix) or matrix.format != "csr" or matrix.nnz != matrix.shape[0]:
        return None
    return matrix.indices if np.all((np.diff(matrix.indptr) == 1) & (matrix.data == 1)) else None


def is_identity(matrix: Any) -> bool:
    index = selected_columns(matrix) if matrix.shape[0] == matrix.shape[1] else None
    return index is not None and _counts_up(index)


def _counts_up(index: Array) -> bool:
    return bool((index == np.arange(len(index))).all())


def _total(*offsets: Array) -> Array:
    total = np.sum(offsets, axis=0)
    total[abs(total) < _CANCELLED * np.sum(np.abs(offsets), axis=0)] = 0.0
    return total


def _sum_without_noise(matrices: Sequence[Sparse]) -> Sparse:
    """Coefficients that cancel but for rounding, as 0.1 + 0.2 - 0.3 does, give zero."""
    total = sparse_sum(matrices)
    if len(matrices) == 1 or not total.nnz:
        return total
    largest = sum(abs(each.data).max(initial=0) for each in matrices)
    if abs(total.data).min() >= _CANCELLED * largest:
        return total
    return total.multiply(abs(total) > _CANCELLED * sparse_sum(list(map(abs, matrices)))).tocsr()


def sparse_sum(matrices: Sequence[Sparse]) -> Sparse:
    """Adds by halves, so that thousands of matrices take no quadratic time."""
    half = len(matrices) // 2
    return sparse_sum(matrices[:half]) + sparse_sum(matrices[half:]) if half else matrices[0]
