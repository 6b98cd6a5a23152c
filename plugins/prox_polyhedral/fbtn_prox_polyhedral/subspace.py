"""The Jacobian of a projection onto an affine set, as one block reflection."""

from __future__ import annotations

import numpy as np

from fbtn_core.extend import Array, Eigenform, Rotation, backend_of


def row_space(rows: Array, right: Array, eps: float = 2.0**-52) -> tuple[Array, Array]:
    """An orthonormal basis V of the rows, and c such that rows @ x = right means V'x = c."""
    if len(rows) == 0:
        return np.zeros((rows.shape[1], 0)), np.zeros(0)
    left, singular, basis = np.linalg.svd(rows, full_matrices=False)
    # Rows that depend on each other do so up to the rounding `eps` of the data.
    kept = singular > max(max(rows.shape) * np.finfo(float).eps, 2 * eps) * singular[0]
    return basis[kept].T, (right @ left)[kept] / singular[kept]


def reflector(basis: Array) -> Array:
    """N such that I - NN' is orthogonal, and its leading columns span the given basis."""
    rank = basis.shape[1]
    left, singular, right = np.linalg.svd(basis[:rank])
    normals = basis @ right.T
    normals[:rank] += left
    return normals / np.sqrt(1 + singular)


def complement_projector(normals: Array) -> Eigenform:
    """The projector that removes the span of a basis, given that basis's `reflector`."""
    backend = backend_of(normals)
    size, rank = normals.shape
    values = backend.as_real(backend.arange(size) >= rank, normals)
    return Eigenform(values, [_BlockReflection(normals)] if rank else [])


class _BlockReflection(Rotation):
    def __init__(self, normals: Array) -> None:
        self._normals, self._backend = normals, backend_of(normals)

    def apply(self, x: Array, transposed: bool = False) -> Array:
        return x - self._normals @ (self._normals.T @ x)

    def moved(self, size: int) -> Array:
        return self._backend.xp.any(self._normals != 0, axis=1)

    def restrict(self, index: Array) -> Rotation:
        return _BlockReflection(self._backend.take(self._normals, index))

    def embed(self, index: Array, size: int) -> Rotation:
        return _BlockReflection(self._backend.scatter(size, index, self._normals))

    def sparse(self, size: int, most_entries: int) -> None:
        return None
