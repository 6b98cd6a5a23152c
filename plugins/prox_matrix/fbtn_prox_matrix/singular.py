"""Functions of the singular values of a matrix."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Self

import fbtn_core as fbtn
from fbtn_core.extend import Array, StructuredTerm, backend_of, cost, lazy
from fbtn_prox_matrix.lift import (
    Lift,
    divided_differences,
    eigh_work,
    moving_entries,
    tie_tolerance,
    unit_interval,
)
from fbtn_prox_matrix.partial import Leading, Symmetric

# From this order on, the eigenvectors of X'X are worth trying in place of a slower SVD.
_GRAM_ORDER = 40
_GRAM_RANGE = -0.16  # a power of eps: every σ that matters must be that close to the largest


class OrthogonallyInvariant(Lift):
    """g(X) = h(singular values of X).

    h is any term that permuting its entries and changing their signs leave unchanged. Every matrix
    term takes `shape`, for an X that comes flat, as Cx does.
    """

    def __init__(self, h: fbtn.Proximable, *, shape: Sequence[int] | None = None) -> None:
        super().__init__(h, shape)
        self._require_symmetry(signs=True)

    def for_shape(self, shape: tuple[int, ...], like: Array) -> Self:
        shape = self._shape_for(shape)
        if len(shape) != 2:
            needs = f"{type(self).__name__} needs a matrix, but x has shape {shape}"
            raise ValueError(f"{needs}. For a flat one, pass it shape=(rows, columns)")
        term = self._on_matrices((shape[0], shape[1]), like)
        return term.replaced(finite=term.vector_term.finite)

    def _tall(self, x: Array) -> Array:
        matrix = self._matrix(x)
        return matrix if matrix.shape[0] >= matrix.shape[1] else matrix.T

    def _flat(self, tall: Array) -> Array:
        wide = self.matrix_shape[0] < self.matrix_shape[1]
        return backend_of(tall).xp.reshape(tall.T if wide else tall, (-1,))

    def value(self, x: Array) -> float:
        backend = backend_of(x)
        if backend.largest(x) == 0:  # the usual starting point needs no decomposition
            return self.vector_term.value(x[: min(self.matrix_shape)])
        return self._value_of(backend.svdvals(self._tall(x)))

    def proximal(self, v: Array, gamma: float) -> fbtn.Prox:
        tall = self._tall(v)
        found = self._leading(tall, gamma)

        @functools.cache
        def whole() -> SingularStep:
            if found is not None:
                self._subspace.pause()
            return SingularStep(tall, self.vector_term, gamma)

        if found is None:
            (left, values, right), prox = whole().factors(), whole().prox
            self._subspace.note(whole().right, values.shape[0])
            fall = whole().fall()
        else:
            right, prox = found.vectors, found.prox
            left, values = tall @ (right / found.values**0.5), prox.point[: right.shape[1]]
            fall = None
        left = left * (values if fall is None else fall)
        wide = self.matrix_shape[0] < self.matrix_shape[1]
        product = backend_of(v).xp.reshape(right @ left.T if wide else left @ right.T, (-1,))
        return fbtn.Prox(
            product if fall is None else v - product,
            lambda: prox.value,
            lambda d: self._flat(whole().jacobian(self._tall(d))),
        )

    def _leading(self, tall: Array, gamma: float) -> Leading | None:
        """Of X'X, if the prox keeps few singular values and their squares are accurate."""
        backend, (rows, order) = backend_of(tall), tall.shape
        xp, full = backend.xp, eigh_work(order) + cost.BLOCK_FLOP * rows * order**2
        if backend.largest(tall) == 0:  # where a solve starts and probes
            none = tall[0, :0]
            return Leading(none, tall[:order, :0], self.vector_term.proximal(tall[0, :], gamma))
        if not self._subspace.promising(order, full):
            return None
        column = 8 * cost.BLOCK_FLOP * rows * order
        found = self._subspace.leading(
            Symmetric(lambda block: tall.T @ (tall @ block), tall[0, :], 0.0, column, full),
            lambda squares: self.vector_term.proximal(xp.sqrt(xp.maximum(squares, 0.0)), gamma),
        )
        return found if found is None or _squares_suffice(found.values**0.5) else None

    def conjugate(self, u: Array) -> tuple[float, float]:
        return self.vector_term.conjugate(backend_of(u).svdvals(self._tall(u)))


def _squares_suffice(values: Array) -> bool:
    """Whether X'X resolves these descending singular values, whose error grows as (σmax / σ)²."""
    widest = backend_of(values).eps(values) ** _GRAM_RANGE
    return values.shape[0] == 0 or float(values[0]) < widest * float(values[-1])


class SingularStep:
    """One decomposition of a tall matrix, which serves the prox, its value and its Jacobian.

    U is kept as the product span @ mix, since only k of its columns are ever needed on their own.
    """

    def __init__(self, tall: Array, h: StructuredTerm, gamma: float) -> None:
        backend = self._backend = backend_of(tall)
        if (
            tall.shape[1] < _GRAM_ORDER
            or backend.precision(tall) != "float64"
            or not self._from_gram(tall, h, gamma)
        ):
            self._span, values, right = backend.svd(tall)
            self._mix = backend.identity(tall.shape[1], tall)
            self._take_step(values, right.T, h, gamma)
        self._left_k = self._span @ self._mix[:, : self._rank]

    def factors(self) -> tuple[Array, Array, Array]:
        """U, s and V of the prox."""
        return self._left_k, self.prox.point[: self._rank], self.right[:, : self._rank]

    def fall(self) -> Array | None:
        """Of the singular values, if it is slight. X less that has the digits that U s V' loses."""
        backend, point = self._backend, self.prox.point
        fall = self._values - point
        slight = self._rank == point.shape[0] and backend.largest(fall) < backend.largest(point)
        return fall if slight else None

    def _take_step(self, values: Array, right: Array, h: StructuredTerm, gamma: float) -> None:
        self._values, self.right, self.prox = values, right, h.proximal(values, gamma)
        moving = moving_entries(self.prox.point, self.prox.jacobian)
        self._rank = int(moving[-1]) + 1 if moving.shape[0] else 0

    def _from_gram(self, tall: Array, h: StructuredTerm, gamma: float) -> bool:
        """Whether X'X gave an accurate step. Small singular values only ever act through X V."""
        backend = self._backend
        xp = backend.xp
        squares, right = backend.eigh(tall.T @ tall)
        values = xp.sqrt(xp.maximum(xp.flip(squares), backend.eps(tall) * squares[-1]))
        self._take_step(
            values, backend.take_columns(right, xp.flip(backend.arange(right.shape[1]))), h, gamma
        )
        if not _squares_suffice(values[: max(self._rank, 1)]):
            return False
        self._span, self._mix = tall, self.right / values
        return True

    @lazy
    def _weights(self) -> tuple[Array, Array, Array, Array]:
        """k rows each of: the weights of U'DV and of its transpose, p/σ, the diagonal's mask."""
        backend, values, point, k = self._backend, self._values, self.prox.point, self._rank
        xp, rows = backend.xp, backend.arange(k)
        # At zero the odd extension of the prox has its derivative in place of p/σ.
        vanishing = values <= tie_tolerance(values)
        slopes = self.prox.jacobian(backend.as_real(vanishing, values))
        ratios = unit_interval(
            xp.where(vanishing, slopes, point / xp.where(vanishing, 1.0, values))
        )[:k]
        both = vanishing[:k][:, None] & vanishing
        sums = (point[:k][:, None] + point) / xp.where(both, 1.0, values[:k][:, None] + values)
        skew = unit_interval(xp.where(both, ratios[:, None], sums))
        symmetric = divided_differences(values, point, self.prox.jacobian, rows)
        diagonal = backend.as_real(rows[:, None] == backend.arange(values.shape[0]), values)
        return (
            (symmetric + skew) / 2 * (1 - diagonal),
            (symmetric - skew) / 2 * (1 - diagonal),
            ratios,
            diagonal,
        )

    def jacobian(self, direction: Array) -> Array:
        """The action on a tall direction, in O(kmn) when k singular values move."""
        xp, k, right = self._backend.xp, self._rank, self.right
        if k == 0:
            return xp.zeros_like(direction)
        same, swapped, ratios, diagonal = self._weights
        along = direction @ right[:, :k]
        rows = (self._left_k.T @ direction) @ right  # of U'DV; k by n, as are its columns
        columns = (along.T @ self._span) @ self._mix
        top = (
            same * rows
            + swapped * columns
            + diagonal * self.prox.jacobian(xp.sum(rows * diagonal, axis=0))
        )
        side = (same * columns + swapped * rows) * (1 - xp.sum(diagonal, axis=0))
        outside = self._span @ (self._mix @ (side - ratios[:, None] * columns).T) + along * ratios
        return xp.concat([self._left_k, outside], axis=1) @ xp.concat(
            [top @ right.T, right[:, :k].T]
        )
