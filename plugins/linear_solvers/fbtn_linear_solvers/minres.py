"""The minimal residual method, on any backend."""

from fbtn_core.extend import Array, LinearSolver, LinearSystem, Solution, count, jacobi


class Minres(LinearSolver):
    """Minimises the residual over the Krylov space, so stopping early is never a step back.

    On definite systems the conjugate-residual recurrence gives the iterates of MINRES with less
    work. SciPy's routine would pull the vectors off the device. It is used only when named.
    """

    def solve(
        self,
        system: LinearSystem,
        rhs: Array,
        tolerance: float,
        start: Array | None = None,
        max_steps: int | None = None,
    ) -> Solution:
        backend, precondition = system.backend, jacobi(system) or (lambda vector: vector)
        goal = tolerance**2 * float(rhs @ precondition(rhs))
        x, residual = (
            (backend.xp.zeros_like(rhs), rhs)
            if start is None
            else (start, rhs - system.apply(start))
        )
        conditioned = precondition(residual)
        if not float(residual @ conditioned) > goal:
            return Solution(x)
        direction, image, previous = 0.0, 0.0, None
        limit = max_steps or system.step_limit
        for step in range(1, limit + 1):
            count("cg_steps")
            bent = system.apply(conditioned)
            curvature = conditioned @ bent
            memory = 0.0 if previous is None else curvature / previous
            direction = conditioned + memory * direction
            image = bent + memory * image
            previous = curvature
            change = precondition(image)
            length = curvature / (image @ change)
            residual, conditioned = residual - length * image, conditioned - length * change
            seen_curvature, seen_size = backend.read(curvature, residual @ conditioned)
            if not seen_curvature > 0:
                return Solution(x, step, converged=False, indefinite=True)
            x = x + length * direction
            if seen_size <= goal:
                return Solution(x, step)
        return Solution(x, limit, converged=False)
