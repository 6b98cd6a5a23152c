"""Affine expressions, flattened by rows, in a form that keeps the user's matrices as they are."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from fbtn_core.extend import Array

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
        return np.ravel(self.data @ entries.reshape(-1, self.columns))

    def shifted(self, offset: Array) -> Affine:
        """The product with `inner` + offset."""
        whole = Affine.of(self)
        return Affine(whole.terms, self.times(offset)) if offset.any() else whole

    def adjoint(self, weights: Array) -> Array:
        return np.ravel(self.data.T @ weights.reshape(-1, self.columns))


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
        offsets = [part.offset for part in parts]
        offset = np.sum(offsets, axis=0)
        if len(parts) > 1:
            offset[abs(offset) < _CANCELLED * np.sum(np.abs(offsets), axis=0)] = 0.0
        return cls(terms, offset)

    @property
    def size(self) -> int:
        return len(self.offset)

    def linear(self) -> Affine:
        return Affine(self.terms, np.zeros(self.size))

    def mapped(self, matrix: Sparse) -> Affine:
        terms = {source: matrix @ each for source, each in self.terms.items()}
        return Affine(terms, matrix @ self.offset)

    def take(self, index: Array) -> Affine:
        """The entries at `index`, with zero where that is negative."""
        if len(index) == self.size and np.array_equal(index, np.arange(self.size)):
            return self
        chosen = selection(index, self.size)
        if (source := self.bare_source()) is not None:  # as in a loop over slices of a variable
            return Affine({source: chosen}, chosen @ self.offset)
        return self.mapped(chosen)

    def scaled(self, factors: Array, operation: np.ufunc = np.multiply) -> Affine:
        """With each entry multiplied, or divided, by its factor."""
        if np.all(factors == 1):
            return self
        terms = {}
        for source, each in self.terms.items():
            terms[source] = copy = each.copy()
            operation(copy.data, np.repeat(factors, np.diff(copy.indptr)), out=copy.data)
            copy.eliminate_zeros()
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
            self[source] = self.get(source, 0.0) + weights @ coefficients
        return self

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


def selected_columns(matrix: Any) -> Array | None:
    """The index of a `selection` that has no empty row."""
    if not scipy.sparse.issparse(matrix) or matrix.format != "csr" or matrix.nnz != matrix.shape[0]:
        return None
    return matrix.indices if np.all((np.diff(matrix.indptr) == 1) & (matrix.data == 1)) else None


def is_identity(matrix: Any) -> bool:
    index = selected_columns(matrix) if matrix.shape[0] == matrix.shape[1] else None
    return index is not None and np.array_equal(index, np.arange(len(index)))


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
