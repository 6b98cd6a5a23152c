"""CG with a randomised Nyström preconditioner (Frangella, Tropp and Udell, 2023)."""

from __future__ import annotations

import math
from collections.abc import Callable

from fbtn_core.extend import (
    Array,
    Curvature,
    LinearSolver,
    LinearSystem,
    Solution,
    conjugate_gradient,
    cost,
    count,
    random_like,
    whole_number,
)

_FIRST_RANK = 32
_TAIL = 10.0  # the rank doubles until its last eigenvalue is within this factor of the shift
_HOPED_SPEEDUP = 3.0  # in steps, over plain CG
_WORTH_TRYING = 400  # CG steps; below this a sketch that may not help is too great a risk


class NystromCG(LinearSolver):
    """Removes the large eigenvalues that slow CG down. It pays when the spectrum decays quickly.

    Parameters
    ----------
    max_rank : int
        The most columns that a sketch may have.
    """

    _vectors: Array
    _values: Array

    def __init__(self, max_rank: int = 256) -> None:
        self._max_rank, self._rank = whole_number("max_rank", max_rank, 1), _FIRST_RANK
        self._sketched: Curvature | None = None
        self._decays = True

    def cost(self, system: LinearSystem, cg_steps: float) -> float:
        if (
            cg_steps < _WORTH_TRYING
            or not self._decays
            or system.size * self._max_rank > cost.LARGEST_DENSE**2
        ):
            return math.inf
        step = system.step_work + 2 * cost.DENSE_ENTRY * system.size * self._rank
        sketch = self._rank * (
            system.curvature.work + 10 * cost.BLOCK_FLOP * system.size * self._rank
        )
        return sketch + cg_steps / _HOPED_SPEEDUP * step

    def solve(
        self,
        system: LinearSystem,
        rhs: Array,
        tolerance: float,
        start: Array | None = None,
        max_steps: int | None = None,
    ) -> Solution:
        steps = max_steps or system.step_limit
        return conjugate_gradient(
            system.apply, rhs, tolerance, steps, start, self._preconditioner(system)
        )

    def _preconditioner(self, system: LinearSystem) -> Callable[[Array], Array] | None:
        backend, curvature = system.backend, system.curvature
        shift = system.shift + backend.xp.zeros(
            system.size, dtype=curvature.like.dtype, device=backend.device
        )
        typical, highest = backend.total(shift) / system.size, min(self._max_rank, system.size)
        while True:
            rank = min(self._rank, highest)
            if self._sketched is not curvature or self._values.shape[0] < rank:
                self._sketched, (self._vectors, self._values) = curvature, _sketch(curvature, rank)
            largest, last = backend.read(self._values[0], self._values[-1])
            if last <= _TAIL * typical or rank == highest:
                break
            self._rank *= 2
        self._decays = last + typical < largest / 100
        if not largest > 0:
            return None
        # The inverse of diag(shift + last) + U (Λ - last) U', by Woodbury's identity.
        spread = (shift + max(last, math.sqrt(backend.eps(shift)) * largest)) ** -0.5
        root = spread[:, None] * self._vectors * backend.xp.sqrt(self._values - self._values[-1])
        inner = backend.cholesky(root.T @ root, 1.0)
        return lambda residual: (
            spread * (spread * residual - root @ inner((spread * residual) @ root))
        )


def _sketch(curvature: Curvature, rank: int) -> tuple[Array, Array]:
    """Eigenvectors and descending eigenvalues of HΩ (Ω'HΩ)⁺ Ω'H, for a random Ω."""
    backend = curvature.backend
    xp = backend.xp
    count("sketch_products", rank)
    probes = xp.linalg.qr(random_like(curvature.like, (curvature.size, rank)))[0]
    images = curvature.apply_many(probes)
    values, vectors = backend.eigh(probes.T @ images)
    significant = values > backend.eps(values) ** 0.75 * abs(values[-1])
    left, singular, _ = backend.svd(
        images @ (vectors / xp.sqrt(xp.where(significant, values, math.inf)))
    )
    return left, singular * singular
