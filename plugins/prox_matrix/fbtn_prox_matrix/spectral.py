"""Functions of the eigenvalues of a symmetric matrix."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Self

import fbtn_core as fbtn
from fbtn_core.extend import Array, StructuredTerm, backend_of, cost, indicator, lazy
from fbtn_prox_matrix.lift import Lift, divided_differences, eigh_work, moving_entries
from fbtn_prox_matrix.partial import Leading, Symmetric, lowest_estimate


class Spectral(Lift):
    """g(X) = h(eigenvalues of X) for symmetric X, and inf for any other.

    h is any term that permuting its entries leaves unchanged. X may be flattened.
    """

    def __init__(self, h: fbtn.Proximable, *, shape: Sequence[int] | None = None) -> None:
        super().__init__(h, shape)
        self._require_symmetry(signs=False)

    def for_shape(self, shape: tuple[int, ...], like: Array) -> Self:
        shape = self._shape_for(shape)
        order = math.isqrt(math.prod(shape))
        if shape not in ((order, order), (order * order,)):
            raise ValueError(
                f"{type(self).__name__} needs a square matrix, but x has shape {shape}"
            )
        return self._on_matrices((order, order), like)

    def _eigenvalues(self, x: Array) -> Array:
        return backend_of(x).eigvalsh(symmetric_part(self._matrix(x)))

    def value(self, x: Array) -> float:
        matrix, largest = self._matrix(x), backend_of(x).largest
        if indicator(largest(matrix - matrix.T), largest(matrix), x):
            return math.inf
        return self._value_of(self._eigenvalues(x))

    def proximal(self, v: Array, gamma: float) -> fbtn.Prox:
        xp, symmetric = backend_of(v).xp, symmetric_part(self._matrix(v))
        found = self._leading(symmetric, gamma)

        @functools.cache
        def whole() -> EigenStep:
            if found is not None:
                self._subspace.pause()
            return EigenStep(symmetric, self.vector_term, gamma)

        if found is None:
            matrix, prox = whole().matrix, whole().prox
            self._subspace.note(xp.flip(whole().vectors, axis=1), int(xp.count_nonzero(prox.point)))
        else:
            vectors, prox = found.vectors, found.prox
            matrix = symmetric_part((vectors * prox.point[: vectors.shape[1]]) @ vectors.T)
        return fbtn.Prox(
            xp.reshape(matrix, (-1,)),
            lambda: prox.value,
            lambda d: xp.reshape(whole().jacobian(symmetric_part(self._matrix(d))), (-1,)),
        )

    def _leading(self, symmetric: Array, gamma: float) -> Leading | None:
        order = symmetric.shape[0]
        if not self._subspace.promising(order, full := eigh_work(order)):
            return None
        low, column = lowest_estimate(symmetric), 4 * cost.BLOCK_FLOP * order**2
        return self._subspace.leading(
            Symmetric(lambda block: symmetric @ block, symmetric[0, :], low, column, full),
            lambda values: self.vector_term.proximal(values, gamma),
        )

    def conjugate(self, u: Array) -> tuple[float, float]:
        return self.vector_term.conjugate(self._eigenvalues(u))


def symmetric_part(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


class EigenStep:
    """One eigendecomposition, which serves the prox, its value and its Jacobian."""

    def __init__(
        self,
        symmetric: Array,
        h: StructuredTerm,
        gamma: float,
        known: tuple[Array, Array] | None = None,
    ) -> None:
        self._backend, self.symmetric = backend_of(symmetric), symmetric
        self.values, self.vectors = known or self._backend.eigh(symmetric)
        self.prox = h.proximal(self.values, gamma)

    @lazy
    def matrix(self) -> Array:
        """From the values that are kept, or from the changes if they are fewer and smaller."""
        backend, point, change = self._backend, self.prox.point, self.prox.point - self.values
        fewer = 2 * backend.xp.count_nonzero(change) < backend.xp.count_nonzero(point)
        if fewer and backend.largest(change) < backend.largest(point):
            return self.symmetric + self._with_values(change)
        return self._with_values(point)

    def _with_values(self, values: Array) -> Array:
        used = self._backend.nonzero(values)
        vectors = self._backend.take_columns(self.vectors, used)
        return symmetric_part((vectors * self._backend.take(values, used)) @ vectors.T)

    @lazy
    def _side(self) -> tuple[_LowRankSide, bool]:
        """P or I - P, whichever moves fewer eigenvalues; and whether it is the latter."""
        point, jacobian = self.prox.point, self.prox.jacobian
        sides = [(point, jacobian), (self.values - point, lambda d: d - jacobian(d))]
        moving = [moving_entries(*side) for side in sides]
        complement = moving[1].shape[0] < moving[0].shape[0]
        point, action = sides[complement]
        side = _LowRankSide(self.values, self.vectors, point, action, moving[complement])
        return side, complement

    def jacobian(self, direction: Array) -> Array:
        """Q (Ω ∘ Q'DQ) Q' for a symmetric D, in O(k n²) when k eigenvalues move."""
        side, complement = self._side
        half = side.vectors @ side.weigh(side.vectors.T @ direction)
        return direction - (half + half.T) if complement else half + half.T

    def diagonal_jacobian(self, diagonal: Array) -> Array:
        """The diagonal of the Jacobian's action on a diagonal matrix, at half the cost."""
        side, complement = self._side
        rows = side.vectors.T
        image = 2 * self._backend.xp.sum(rows * side.weigh(rows * diagonal), axis=0)
        return diagonal - image if complement else image


class _LowRankSide:
    """The rows of Ω for the eigenvalues that move. Ω is zero between any two others."""

    def __init__(
        self,
        values: Array,
        basis: Array,
        point: Array,
        jacobian: Callable[[Array], Array],
        moving: Array,
    ) -> None:
        backend = self._backend = backend_of(values)
        self._basis, self._jacobian = basis, jacobian
        self.vectors = backend.take_columns(basis, moving)
        self._diagonal = backend.as_real(moving[:, None] == backend.arange(values.shape[0]), values)
        # The result gets added to its transpose, which counts the moving block twice.
        share = 1 - backend.xp.sum(self._diagonal, axis=0) / 2
        self._weights = (
            divided_differences(values, point, jacobian, moving) * share * (1 - self._diagonal)
        )

    def weigh(self, rows: Array) -> Array:
        """Given the moving rows of Q'D, those of (Ω ∘ Q'DQ) Q'."""
        rotated = rows @ self._basis
        change = self._jacobian(self._backend.xp.sum(rotated * self._diagonal, axis=0))
        return (self._weights * rotated + self._diagonal * (change / 2)) @ self._basis.T
