"""Terms of a complex matrix X, through the real one [[Re X, -Im X], [Im X, Re X]].

That matrix is symmetric if X is Hermitian, and has each eigenvalue or singular value of X twice.
"""

from __future__ import annotations

from typing import Self

import fbtn_core as fbtn
from fbtn_core.extend import Array, StructuredTerm, backend_of


class Embedded(StructuredTerm):
    """Half of a term of that matrix, as a term of Re X on top of Im X."""

    def __init__(self, twice: StructuredTerm, shape: tuple[int, int]) -> None:
        self._twice, (self._rows, self._columns) = twice, shape

    def for_shape(self, shape: tuple[int, ...], like: Array) -> Self:
        twice = self._twice.for_shape((2 * self._rows, 2 * self._columns), like)
        return self.replaced(_twice=twice, growth=twice.growth, finite=twice.finite)

    def _embedded(self, x: Array) -> Array:
        xp, rows = backend_of(x).xp, self._rows
        left = xp.reshape(x, (2 * rows, self._columns))
        right = xp.concat([-left[rows:, :], left[:rows, :]])
        return xp.reshape(xp.concat([left, right], axis=1), (-1,))

    def _extracted(self, whole: Array) -> Array:
        xp, rows, columns = backend_of(whole).xp, self._rows, self._columns
        matrix = xp.reshape(whole, (2 * rows, 2 * columns))
        again = xp.concat([matrix[rows:, columns:], -matrix[:rows, columns:]])
        return xp.reshape(matrix[:, :columns] + again, (-1,)) / 2

    def value(self, x: Array) -> float:
        return self._twice.value(self._embedded(x)) / 2

    def proximal(self, v: Array, gamma: float) -> fbtn.Prox:
        p = self._twice.proximal(self._embedded(v), gamma)
        return fbtn.Prox(
            self._extracted(p.point),
            lambda: p.value / 2,
            lambda d: self._extracted(p.jacobian(self._embedded(d))),
        )

    def conjugate(self, u: Array) -> tuple[float, float]:
        t, value = self._twice.conjugate(self._embedded(u))
        return t, value / 2
