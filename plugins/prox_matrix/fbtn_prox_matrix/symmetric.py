"""Checks a symmetric matrix, and stores chosen entries of one as a vector."""

from __future__ import annotations

from typing import Any

import numpy as np

from fbtn_core.extend import Array, Movable, backend_of, real_array, require_memory
from fbtn_prox_matrix.spectral import symmetric_part

_COPIES = 8  # of the matrix, that a decomposition and its Newton step hold


def symmetric_matrix(name: str, value: Any) -> Array:
    if isinstance(value, np.ndarray):
        require_memory(name, value.shape, str(value.dtype), "Use fewer variables", _COPIES)
    matrix = real_array(name, value, ndim=(2,))
    backend = backend_of(matrix)
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} must be square, but its shape is {tuple(matrix.shape)}")
    if backend.largest(matrix - matrix.T) > 1e-5 * backend.largest(matrix):
        raise ValueError(f"{name} is not symmetric; if that is noise, pass ({name} + {name}.T) / 2")
    return symmetric_part(matrix)


class Entries(Movable):
    """The entries of a symmetric mask on and above the diagonal.

    Attributes
    ----------
    copies : array
        How often each stands in the matrix: once on the diagonal, else twice.
    """

    def __init__(self, mask: Array, like: Array) -> None:
        rows, columns = np.nonzero(np.triu(mask))
        backend, self.order = backend_of(like), len(mask)
        self.rows, self.columns = backend.from_host(rows), backend.from_host(columns)
        self.copies = 1 + backend.as_real(self.rows != self.columns, like)

    def pick(self, matrix: Array) -> Array:
        backend = backend_of(matrix)
        return backend.take(
            backend.xp.reshape(matrix, (-1,)), self.rows * self.order + self.columns
        )

    def fill(self, vector: Array) -> Array:
        """The symmetric matrix with these entries, and zeros elsewhere."""
        backend, order = backend_of(vector), self.order
        upper = backend.scatter(
            order**2, self.rows * order + self.columns, vector * (self.copies / 2)
        )
        upper = backend.xp.reshape(upper, (order, order))
        return upper + upper.T

    def restrict(self, index: Array) -> Entries:
        take = backend_of(index).take
        return self.replaced(
            **{name: take(getattr(self, name), index) for name in ("rows", "columns", "copies")}
        )
