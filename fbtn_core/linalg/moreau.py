"""The generalised Hessian of a Moreau envelope at Cx: C'(I - P)C / γ."""

from __future__ import annotations

import math
from typing import Any

from fbtn_core import cost
from fbtn_core.backends import Array, LinearMap
from fbtn_core.linalg.curvature import Action, Curvature, Diagonal
from fbtn_core.linalg.eigenform import Eigenform
from fbtn_core.linalg.gram import Gram
from fbtn_core.linalg.newton import Jacobian
from fbtn_core.support.lazy import lazy


def moreau_hessian(
    prox: Jacobian, gamma: Array | float, matrix: LinearMap | None, like: Array
) -> Curvature:
    """C'(I - P)C / γ with as much structure as P and C have. None stands for the identity.

    γ may vary between the blocks of a separable term.
    """
    form = prox.eigenform
    if form is not None:
        form = form.complement().scaled(1 / gamma)
        if form.rotations:
            return _Rotated(form, matrix, like)
        return Diagonal(form.values) if matrix is None else Gram(matrix, form.values, like)

    def product(d: Array) -> Array:
        image = d if matrix is None else matrix.apply(d)
        image = (image - prox.jacobian(image)) / gamma
        return image if matrix is None else matrix.adjoint(image)

    rows = like.shape[0] if matrix is None else matrix.shape[0]
    # A Jacobian with no eigenform is usually a few products of square matrices.
    work = 10 * cost.CALL + 8 * cost.BLOCK_FLOP * rows**1.5 + (2 * matrix.work if matrix else 0)
    return Action(product, like, work)


class _Rotated(Curvature):
    """C' W diag(values) W' C."""

    def __init__(self, form: Eigenform, matrix: LinearMap | None, like: Array) -> None:
        rows = form.values.shape[0]
        work = 6 * cost.CALL + 30 * rows + (2 * matrix.work if matrix else 0)
        super().__init__(like.shape[0], like, work)
        self._form, self._matrix, self.stored = form, matrix, matrix is None or matrix.stored

    def apply(self, d: Array) -> Array:
        if self._matrix is None:
            return self._form.apply(d)
        return self._matrix.adjoint(self._form.apply(self._matrix.apply(d)))

    def diagonal(self) -> Array | None:
        """An estimate, which is exact if no column of C meets two rows of one block."""
        own = self._form._diagonal()
        return own if self._matrix is None else self._matrix.squared_column_norms(own)

    def restrict(self, index: Array, scale: Array | None = None) -> Curvature:
        if self._matrix is None or not self.stored:
            return super().restrict(index, scale)
        like = self.backend.take(self.like, index)
        return _Rotated(self._form, self._matrix.columns(index, scale), like)

    def dense(self) -> Array:
        if self._matrix is None or self._matrix.remote or not self.stored:
            return self.apply(self.backend.identity(self.size, self.like))
        turned = self._form.unrotate(self._matrix.dense())
        return turned.T @ (self._form.values[:, None] * turned)

    def dense_work(self, size: int) -> float:
        rows = self._form.values.shape[0]
        if self._matrix is None or self._matrix.remote or not self.stored:
            fits = rows * self.size <= cost.LARGEST_DENSE**2
            return self.work * self.size / 2 if fits else math.inf
        work = 10 * cost.CALL + rows * size * (5 * cost.GATHER + 2 * cost.BLOCK_FLOP * size)
        return work if rows * size <= cost.LARGEST_DENSE**2 else math.inf

    @lazy
    def _sparse_rotation(self) -> Any:
        if self._matrix is not None and self._matrix.sparse() is None:
            return None
        return self._form.sparse_rotation()

    def sparse_work(self) -> float:
        rotation = self._sparse_rotation
        return (
            math.inf if rotation is None else 200 * cost.CALL + 20 * cost.SPARSE_PAIR * rotation.nnz
        )

    def sparse(self) -> Any:
        turned = self._sparse_rotation.T
        if self._matrix is not None:
            turned = turned @ self._matrix.sparse()
        return turned.T @ (Diagonal(self._form.values).sparse() @ turned)
