"""The Newton system of the interior-point method, in the form that is cheaper to factorise.

    (H + ρI) dx + C'dy = a,    dy = D C dx + b

for a diagonal D ≥ 0. Eliminating dy gives a dense matrix of the order of x, and eliminating dx one
of the order of y. Keeping both gives a quasi-definite one that is as sparse as C, whose pattern is
analysed once.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, TypeGuard

import numpy as np
import scipy

from fbtn_core import cost
from fbtn_core.backends import NUMPY, Array, LinearMap
from fbtn_core.errors import FactorizationError
from fbtn_core.linalg.curvature import Curvature
from fbtn_core.linalg.gram import Gram, exact_diagonal, scaled_summands
from fbtn_core.linalg.maps import transposed
from fbtn_core.linalg.quasidefinite import SuperLUFactor
from fbtn_core.solvers.interior_point.bordered import BorderedFactor, border_work, long_columns
from fbtn_core.solvers.interior_point.fill import elimination
from fbtn_core.solvers.interior_point.rows import Rows
from fbtn_core.stopping.misfit import ALLOWANCE
from fbtn_core.support.meter import count

_SPARSE_FLOP = 0.6  # a sparse factorisation works entry by entry, far below the speed of BLAS
_ACCURATE, _USABLE = 1e-9, 1e-3  # residuals of a solve, relative to its right-hand side
_MOST_REFINEMENTS = 4
_MOST_PRODUCTS = 1e4  # if one factorisation costs more, the multipliers and CG are faster
_WORTH_A_BORDER = 100 * cost.CALL  # a cheaper factorisation would not repay the search for one
_PIVOTING_COST, _PIVOT_SHARE = 15, 1e-4  # in plain factors; and the least pivot, of its column
_ROUNDING = 1e-15  # rounding takes this share of a pivot, and must not leave it negative
_TINY = 1e-30  # a weight that stands for zero, where its inverse is needed


class NewtonSystem(ABC):
    """H is the Hessian of f with its rows and columns multiplied by `scale`."""

    def __init__(self, rows: Rows, scale: Array) -> None:
        self._rows, self._scale = rows, scale
        self._hessian: Curvature | None = None
        self._written: Rows | None = None  # the rows that the form has its own copy of

    @abstractmethod
    def _take(self, hessian: Curvature) -> None: ...

    @abstractmethod
    def _factorise(self, shift: Array, weights: Array) -> None: ...

    @abstractmethod
    def _solve(self, a: Array, b: Array) -> tuple[Array, Array]: ...

    def rescale(self, scale: Array) -> None:
        """For other data in the same places."""
        self._scale, self._hessian, self._written = scale, None, None

    def sharpen(self) -> bool:
        """Change to a more accurate factorisation, if one is left."""
        return False

    def factorise(self, rows: Rows, hessian: Curvature, damping: float, weights: Array) -> None:
        count("factorizations")
        self._rows = rows
        if hessian is not self._hessian:
            self._hessian, self._eps = hessian, NUMPY.eps(hessian.like)
            self._take(hessian)
        self._single = weights[self._rows.count :]
        self._weights = np.maximum(weights[: self._rows.count], _TINY)
        self._shift = self._rows.single_diagonal(self._single) + damping
        self._factorise(self._shift, self._weights)

    def solve(self, a: Array, b: Array, refine: bool) -> tuple[Array, Array]:
        """With `refine`, a factor that rounding has spoilt raises FactorizationError."""
        rows, general = self._rows, b[: self._rows.count]
        a = a - rows.single_adjoint(b[rows.count :])
        dx, dy = self._refined(a, general) if refine else self._solve(a, general)
        return dx, np.concatenate([dy, self._single * rows.single_image(dx) + b[rows.count :]])

    def _refined(self, a: Array, b: Array) -> tuple[Array, Array]:
        rows, largest, give = self._rows, NUMPY.largest, 1 / self._weights
        (dx, dy), previous = self._solve(a, b), math.inf
        size = max(largest(a), largest(b * give))
        for _ in range(_MOST_REFINEMENTS):
            curved = self.curvature(dx)
            across = a - curved - self._shift * dx - rows.general_adjoint(dy)
            along = rows.general_image(dx) + (b - dy) * give
            error = max(largest(across), largest(along))
            if not _ACCURATE * size < error < previous / 5:
                break
            more = self._solve(across, along * self._weights)
            dx, dy, previous = dx + more[0], dy + more[1], error
        # H d has the precision of the data, and its rounding is no fault of the factor.
        if not error <= _USABLE * size + ALLOWANCE * self._eps * largest(curved):
            raise FactorizationError("rounding has spoilt the factor")
        return dx, dy

    def curvature(self, d: Array) -> Array:
        """H d."""
        hessian: Any = self._hessian
        return self._scale * hessian.apply((self._scale * d).astype(hessian.like.dtype, copy=False))


class NormalEquations(NewtonSystem):
    """By Cholesky; by QR of the weighted rows, once squaring them has cost too many digits."""

    _by_qr = False
    _inverse: Callable[[Array], Array]

    def sharpen(self) -> bool:
        fits = self._rows.count * self._rows.size <= cost.LARGEST_DENSE**2
        was_coarse, self._by_qr = not self._by_qr, fits
        return was_coarse and fits

    def _take(self, hessian: Curvature) -> None:
        self._square = hessian.dense() * self._scale * self._scale[:, None]

    def _factorise(self, shift: Array, weights: Array) -> None:
        vars(self).pop("_inverse", None)  # frees the last factor before the next is formed
        if self._by_qr:
            own = self._square + np.diag(shift + _ROUNDING * self._square.diagonal())
            rows = self._rows.general.dense() * np.sqrt(weights)[:, None]
            root = NUMPY.decompose(lambda: (np.linalg.cholesky(own),))[0].T
            stacked = np.vstack([rows[rows.any(axis=1)], root])  # half of a matrix's are empty
            upper = NUMPY.decompose(lambda: (np.linalg.qr(stacked, "r"),))[0]
            self._inverse = partial(scipy.linalg.cho_solve, (upper, False), check_finite=False)
            return
        matrix = self._square + (self._rows.general.gram(weights) if len(weights) else 0.0)
        self._inverse = NUMPY.cholesky(matrix, shift + _ROUNDING * matrix.diagonal())

    def _solve(self, a: Array, b: Array) -> tuple[Array, Array]:
        dx = self._inverse(a - self._rows.general_adjoint(b))
        return dx, self._weights * self._rows.general_image(dx) + b


class RowEquations(NewtonSystem):
    """For a diagonal H and few rows."""

    def _take(self, hessian: Curvature) -> None:
        self._own_diagonal = exact_diagonal(hessian) * self._scale**2

    def _factorise(self, shift: Array, weights: Array) -> None:
        if self._written is not self._rows:
            self._written, self._columns = self._rows, transposed(self._rows.general)
        self._give = 1 / (self._own_diagonal + shift)
        matrix = self._columns.gram(self._give)
        self._inverse = NUMPY.cholesky(matrix, 1 / weights + _ROUNDING * matrix.diagonal())

    def _solve(self, a: Array, b: Array) -> tuple[Array, Array]:
        dy = self._inverse(self._rows.general_image(self._give * a) + b / self._weights)
        return self._give * (a - self._rows.general_adjoint(dy)), dy


class SparseKKT(NewtonSystem):
    """A Gram matrix A'WA enters by the rows of A, and an intercept as one more unknown."""

    def __init__(self, rows: Rows, scale: Array, factorise: Callable[[Any], Any]) -> None:
        super().__init__(rows, scale)
        self._first_factor, self._factor = factorise, None
        self._upper: Any = None
        self._places: Array | None = None
        self._spoilt = 0

    def sharpen(self) -> bool:
        """To LU with pivoting, once the spoilt factors have cost as much as one of those."""
        self._spoilt += 1
        if self._spoilt != _PIVOTING_COST or self._upper.shape[0] > cost.LARGEST_DENSE:
            return False
        self._first_factor, self._factor = partial(SuperLUFactor, threshold=_PIVOT_SHARE), None
        return True

    def rescale(self, scale: Array) -> None:
        super().rescale(scale)
        self._spoilt = 0

    def _take(self, hessian: Curvature) -> None:
        size, grams, squares = self._rows.size, [], []
        self._own_diagonal = np.zeros(size)
        for part, own_scale in scaled_summands(hessian):
            scale = self._scale * own_scale
            if (diagonal := exact_diagonal(part)) is not None:
                self._own_diagonal += diagonal * scale**2
            elif _enters_by_rows(part):
                grams.append((part, scale))
            else:
                entries = scipy.sparse.coo_array(
                    part.sparse() if part.sparse_work() < math.inf else part.dense()
                )
                self._own_diagonal += entries.diagonal() * scale**2
                squares.append((entries, scale))
        weights = [np.ones(g.matrix.shape[0]) if g.weights is None else g.weights for g, _ in grams]
        self._own_weights = np.maximum(np.concatenate([[], *weights]), _TINY)
        self._parts, self._written = (grams, squares), None if squares else self._written

    def _assemble(self, grams: list[tuple[Gram, Array]], squares: list[tuple[Any, Array]]) -> None:
        """The upper triangle. The unknowns are dx, dy, the images under each A, and intercepts."""
        size, general = self._rows.size, self._rows.general
        parts = []
        for entries, scale in squares:
            above = entries.row < entries.col
            row, column = entries.row[above], entries.col[above]
            parts.append((row, column, entries.data[above] * scale[row] * scale[column]))
        first, blocks = size, [(general, np.ones(size), False)]
        blocks += [(gram.matrix, scale, gram.centred) for gram, scale in grams]
        order = size + general.shape[0] + len(self._own_weights)
        for matrix, scale, centred in blocks:
            entries = scipy.sparse.coo_array(
                matrix.dense() if matrix.sparse() is None else matrix.sparse()
            )
            parts.append((entries.col, first + entries.row, entries.data * scale[entries.col]))
            if centred:
                own = first + np.arange(matrix.shape[0])
                parts.append((own, 0 * own + order, np.ones(len(own))))
                order += 1
            first += matrix.shape[0]
        parts.append((np.arange(order), np.arange(order), np.ones(order)))
        row, column, values = map(np.concatenate, zip(*parts, strict=True))
        upper = scipy.sparse.csc_matrix((values, (row, column)), (order, order))
        self._places, self._padding = None, np.zeros(order - size - general.shape[0])
        if self._upper is None or not np.array_equal(upper.indices, self._upper.indices):
            self._factor = None
        self._upper, self._pivots, self._written = upper, upper.indptr[1:] - 1, self._rows

    def _rewrite(self, entries: Any) -> None:
        """Rows that have been turned, on the same pattern. They fill whole columns, in order."""
        if self._places is None:
            upper, size = self._upper, self._rows.size
            places = np.arange(upper.indptr[size], upper.indptr[size + self._rows.count])
            places = places[upper.indices[places] < size]
            self._places = places[np.argsort(upper.indices[places], kind="stable")]
        self._upper.data[self._places], self._written = entries.data, self._rows

    def _factorise(self, shift: Array, weights: Array) -> None:
        if self._written is not self._rows:
            now = self._rows.general.sparse()
            before = self._written.general.sparse() if self._written else None
            if now is not None and before is not None and now.indices is before.indices:
                self._rewrite(now)
            else:
                self._assemble(*self._parts)
        pivots = np.concatenate([self._own_diagonal + shift, -1 / weights, -1 / self._own_weights])
        self._upper.data[self._pivots[: len(pivots)]] = pivots
        if len(self._pivots) > len(pivots):  # those of the intercepts
            self._upper.data[self._pivots[len(pivots) :]] = shift.min()
        if self._factor is None:
            count("symbolic_analyses")
            self._factor = self._first_factor(self._upper)
        else:
            self._factor.update(self._upper)

    def _solve(self, a: Array, b: Array) -> tuple[Array, Array]:
        assert self._factor is not None
        both = self._factor.solve(np.concatenate([a, -b / self._weights, self._padding]))
        return both[: len(a)], both[len(a) : len(a) + len(b)]


def _enters_by_rows(part: Curvature) -> TypeGuard[Gram]:
    if not isinstance(part, Gram) or not part.stored:
        return False
    return part.matrix.sparse() is not None or part.matrix.shape[0] < part.size


def _entries_of(part: Curvature) -> tuple[float, float]:
    """The entries that a part of the Hessian adds to the sparse form, and their multiplications."""
    if exact_diagonal(part) is not None:
        return 0.0, 0.0
    if _enters_by_rows(part):
        return elimination(part.matrix)
    if part.sparse_work() < math.inf:
        return part.sparse().nnz, 0.0
    return part.size**2 / 2, part.size**3 / 3


def _sparse_work(rows: LinearMap, others: list[tuple[float, float]]) -> tuple[float, float]:
    """The entries of the sparse form, and the cost of its factorisation."""
    parts = [*others, elimination(rows)] if rows.shape[0] else others
    entries, flops = map(sum, zip(*parts, strict=True))
    return entries, cost.CALL + 3 * cost.SPARSE_PAIR * entries + _SPARSE_FLOP * flops


def cheaper_system(
    hessian: Curvature, rows: Rows, scale: Array, factorise: Callable[[Any], Any], sparse: bool
) -> NewtonSystem | None:
    """None if no form can be held or afforded. With `sparse`, there is no choice."""
    size, limit = rows.size, cost.LARGEST_DENSE
    own = [_entries_of(part) for part, _ in scaled_summands(hessian)]
    entries, sparse_work = _sparse_work(rows.general, own)
    if not sparse and sparse_work > _WORTH_A_BORDER:
        is_long = long_columns(rows.general)
        if 0 < (width := int(is_long.sum())) < min(size, limit):
            rest, work = _sparse_work(rows.general.columns(np.flatnonzero(~is_long)), own)
            work += border_work(width, (entries - rest) / width, rest + size + rows.count)
            if work < sparse_work:
                border, sparse_work = np.flatnonzero(is_long), work
                factorise = partial(BorderedFactor, border=border, factorise=factorise)
    dense_works: dict[type[NormalEquations | RowEquations], float] = {}
    if not sparse and size <= limit:
        gram = rows.general.gram_work(size) if rows.count else 0.0
        dense_works[NormalEquations] = cost.cholesky(size) + gram
    few_rows = 0 < rows.count <= min(size, limit) and not rows.general.remote
    if not sparse and few_rows and exact_diagonal(hessian) is not None:
        gram = min(cost.BLOCK_FLOP * rows.count * size, cost.SPARSE_PAIR * entries) * rows.count
        dense_works[RowEquations] = cost.cholesky(rows.count) + gram
    fits = hessian.stored and not rows.general.remote and (size <= limit or entries < size**2 / 4)
    if dense_works and (not fits or min(dense_works.values()) < sparse_work):
        return min(dense_works, key=dense_works.__getitem__)(rows, scale)
    if not sparse and sparse_work > _MOST_PRODUCTS * (entries + 100 * cost.CALL):
        return None
    return SparseKKT(rows, scale, factorise) if fits else None
