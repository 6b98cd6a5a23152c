"""Dense direct solves: Cholesky of the system, or of its smaller Woodbury form."""

import math

from fbtn_core import cost
from fbtn_core.backends import Array
from fbtn_core.errors import FactorizationError
from fbtn_core.linalg.system import LinearSolver, LinearSystem, Solution
from fbtn_core.support.meter import count


class Cholesky(LinearSolver):
    """Factorises S + H, or I + C S⁻¹C' when H = C'C and C has fewer rows than columns."""

    direct = True

    def refusal(self, system: LinearSystem) -> str | None:
        if min(self._costs(system)) < math.inf:
            return None
        return f"a dense factor of order {system.size} is too large (at most {cost.LARGEST_DENSE})"

    def cost(self, system: LinearSystem, cg_steps: float) -> float:
        return min(self._costs(system))

    def _costs(self, system: LinearSystem) -> tuple[float, float]:
        size, rows = system.size, system.curvature.root_rows
        plain = woodbury = math.inf
        if size <= cost.LARGEST_DENSE:
            plain = system.curvature.dense_work(size) + cost.cholesky(size)
        if rows is not None and rows < size and rows <= cost.LARGEST_DENSE:
            product = rows * size * (3 * cost.GATHER + cost.BLOCK_FLOP * rows)
            woodbury = 10 * cost.CALL + product + cost.cholesky(rows)
        return plain, woodbury

    def solve(
        self,
        system: LinearSystem,
        rhs: Array,
        tolerance: float,
        start: Array | None = None,
        max_steps: int | None = None,
    ) -> Solution:
        count("factorizations")
        backend, shift = system.backend, system.shift
        plain, woodbury = self._costs(system)
        if plain <= woodbury:
            return Solution(backend.cholesky(system.curvature.dense(), shift)(rhs))
        if isinstance(shift, float) and shift == 0:
            raise FactorizationError("the system has more unknowns than its rank")
        spread = shift**-0.5
        root, scaled = system.curvature.root() * spread, rhs * spread
        inner = backend.cholesky(root @ root.T, 1.0)
        return Solution((scaled - inner(root @ scaled) @ root) * spread)
