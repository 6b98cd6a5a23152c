"""A direct solver for systems far worse conditioned than their dense matrices can show.

A Gram matrix rounds away curvature below eps times its largest. Products with the data keep
curvature down to nearly eps², so the flattest directions are measured a second time with those.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable

from fbtn_core.backends import Array
from fbtn_core.errors import FactorizationError
from fbtn_core.linalg.cg import conjugate_gradient
from fbtn_core.linalg.system import LinearSolver, LinearSystem, Solution

_REFINEMENTS = 6  # CG steps, each of which gains several digits


class TwoPass(LinearSolver):
    """Cholesky where its answer checks out, else an eigendecomposition in two passes."""

    direct = True

    def solve(
        self,
        system: LinearSystem,
        rhs: Array,
        tolerance: float,
        start: Array | None = None,
        max_steps: int | None = None,
    ) -> Solution:
        backend, matrix = system.backend, system.curvature.dense()
        jitter = 100 * backend.eps(rhs) * abs(backend.xp.linalg.diagonal(matrix))
        with contextlib.suppress(FactorizationError):
            x = backend.cholesky(matrix, system.shift + jitter)(rhs)
            if backend.norm(system.apply(x) - rhs) <= tolerance * backend.norm(rhs):
                return Solution(x)
        inverse = _inverse(system, matrix, backend.xp.zeros_like(rhs) + system.shift)
        accuracy = backend.eps(rhs) ** 0.5
        refined = conjugate_gradient(system.apply, rhs, accuracy, _REFINEMENTS, None, inverse)
        return Solution(inverse(rhs) if refined.indefinite else refined.x)


def _inverse(system: LinearSystem, matrix: Array, shift: Array) -> Callable[[Array], Array]:
    backend = system.backend
    xp, matrix = backend.xp, matrix + shift * backend.identity(system.size, matrix)
    scale = xp.maximum(xp.linalg.diagonal(matrix), shift) ** -0.5
    values, vectors = backend.eigh(matrix * scale * scale[:, None])
    vectors = vectors * scale[:, None]
    flat = int(xp.count_nonzero(values < backend.eps(matrix) ** 0.5 * values[-1]))
    if flat:
        basis = vectors[:, :flat]
        block = basis.T @ (system.curvature.apply_many(basis) + shift[:, None] * basis)
        inner_values, rotation = backend.eigh((block + block.T) / 2)
        values = xp.concat([inner_values, values[flat:]])
        vectors = xp.concat([basis @ rotation, vectors[:, flat:]], axis=1)
    # Negative curvature shows the size of the errors in the products.
    values = xp.maximum(xp.maximum(values, shift @ (vectors * vectors)), -xp.min(values))
    return lambda rhs: vectors @ ((rhs @ vectors) / values)
