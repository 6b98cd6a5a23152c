"""Conjugate gradients: Algorithm 2 of the paper, with a preconditioner."""

from collections.abc import Callable

from fbtn_core.backends import Array, backend_of
from fbtn_core.linalg.system import LinearSolver, LinearSystem, Solution
from fbtn_core.support.meter import count


def conjugate_gradient(
    apply: Callable[[Array], Array],
    rhs: Array,
    tolerance: float,
    max_steps: int,
    start: Array | None = None,
    precondition: Callable[[Array], Array] | None = None,
    inverse_weight: float = 0.0,
) -> Solution:
    """Solve (K + inverse_weight M⁻¹) x = rhs, where `apply` is K and `precondition` is M.

    M⁻¹ is never applied: the recurrences carry M⁻¹p along with each direction p. So M may be
    singular, and x then stays in its range. Residuals are measured in the norm of M. A step
    waits for the device once.
    """
    backend = backend_of(rhs)
    precondition = precondition or (lambda residual: residual)
    x, residual = backend.xp.zeros_like(rhs), rhs
    direction = precondition(residual)
    size = residual @ direction
    goal = tolerance**2 * float(size)
    if start is not None:
        # The paper starts from rhs here, which is the residual of x = 0 only.
        x, residual = start, rhs - apply(start)
        direction = precondition(residual)
        size = residual @ direction
    if not (float(size) > goal if start is not None else goal > 0):
        return Solution(x)
    unconditioned = residual
    for step in range(1, max_steps + 1):
        count("cg_steps")
        image = apply(direction)
        if inverse_weight:
            image = image + inverse_weight * unconditioned
        curvature = direction @ image
        length = size / curvature
        residual = residual - length * image
        conditioned = precondition(residual)
        previous_size, size = size, residual @ conditioned
        seen_curvature, seen_size = backend.read(curvature, size)
        if not seen_curvature > 0:
            return Solution(x, step, converged=False, indefinite=True)
        x = x + length * direction
        if seen_size <= goal:
            return Solution(x, step)
        direction = conditioned + (size / previous_size) * direction
        if inverse_weight:
            unconditioned = residual + (size / previous_size) * unconditioned
    return Solution(x, max_steps, converged=False)


def jacobi(system: LinearSystem) -> Callable[[Array], Array] | None:
    """Division by the system's diagonal, if that is known."""
    diagonal = system.diagonal()
    if diagonal is None:
        return None
    inverse = 1 / system.backend.xp.where(diagonal > 0, diagonal, 1.0)
    return lambda residual: inverse * residual


class ConjugateGradient(LinearSolver):
    """CG, preconditioned by the diagonal, or better, where that is known. It takes any system."""

    def cost(self, system: LinearSystem, cg_steps: float) -> float:
        return cg_steps * system.step_work

    def solve(
        self,
        system: LinearSystem,
        rhs: Array,
        tolerance: float,
        start: Array | None = None,
        max_steps: int | None = None,
    ) -> Solution:
        steps = max_steps or system.step_limit
        precondition = system.curvature._rough_inverse(system.shift + 0 * rhs) or jacobi(system)
        return conjugate_gradient(system.apply, rhs, tolerance, steps, start, precondition)
