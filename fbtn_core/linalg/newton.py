"""The reduced Newton system, which every second-order method here solves.

With H the Hessian of f and P the Jacobian of a prox with step γ, it reads

    ((P⁻¹ - I)/γ + H + δI) u = rhs,    u in the range of P.

Writing P = V diag(p) V' and u = V w leaves a diagonal matrix plus V'HV, of the order of P's rank.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, Protocol

from fbtn_core import cost
from fbtn_core.backends import Array
from fbtn_core.errors import FactorizationError
from fbtn_core.linalg.cg import ConjugateGradient, conjugate_gradient
from fbtn_core.linalg.curvature import Action, Curvature
from fbtn_core.linalg.eigenform import DenseRotation, Eigenform, ThinFactor
from fbtn_core.linalg.system import LinearSolver, LinearSystem, Solution
from fbtn_core.support.lazy import lazy

# Up to this size a Jacobian known only by its action is cheap to diagonalise.
SMALL_JACOBIAN = 48
_RIDGE_GROWTH = 100.0  # after each failed factorisation


class Jacobian(Protocol):
    """The part of a prox result that a Newton system needs."""

    def jacobian(self, d: Array) -> Array: ...

    @property
    def eigenform(self) -> Eigenform | None: ...


class Projected(Curvature):
    """V'HV, given H on the support of V."""

    def __init__(self, inner: Curvature, factor: ThinFactor) -> None:
        work = inner.work + 8 * cost.CALL + 20 * inner.size
        super().__init__(factor.values.shape[0], inner.like, work)
        self._inner, self._factor = inner, factor
        self.root_rows, self.stored = inner.root_rows, inner.stored

    def apply(self, d: Array) -> Array:
        return self._factor.reduce(self._inner.apply(self._factor.expand(d)))

    def diagonal(self) -> Array | None:
        inner = self._inner.diagonal()
        if inner is None:
            return None
        return self.backend.full(self.size, 1.0, inner) * self.backend.xp.mean(inner)

    def dense(self) -> Array:
        inner = self._inner
        if inner.root_rows is not None and inner.root_rows < inner.size:
            root = self.root()
            return root.T @ root
        return self._factor.reduce(self._factor.reduce(inner.dense()).T)

    def dense_work(self, size: int) -> float:
        inner = self._inner
        if inner.size > cost.LARGEST_DENSE and inner.root_rows is None:
            return math.inf
        height = min(inner.size, inner.root_rows or inner.size)
        return inner.dense_work(inner.size) + 30 * cost.CALL + 4 * cost.GATHER * inner.size * height

    def root(self) -> Array:
        return self._factor.reduce(self._inner.root().T).T

    @lazy
    def _sparse_factor(self) -> Any:
        return self._factor.sparse()

    def sparse_work(self) -> float:
        inner = self._inner.sparse_work()
        if inner == math.inf or self._sparse_factor is None:
            return math.inf
        return 3 * inner + 200 * cost.CALL

    def sparse(self) -> Any:
        return self._sparse_factor.T @ self._inner.sparse() @ self._sparse_factor


def diagonalise(action: Callable[[Array], Array], like: Array) -> Eigenform:
    """The eigenform of a Jacobian, from one action per entry."""
    operator = Action(action, like)
    backend = operator.backend
    values, vectors = backend.eigh(operator.dense())
    noise = 100 * backend.eps(like)
    values = backend.xp.where(
        values < noise, 0.0, backend.xp.where(values > 1 - noise, 1.0, values)
    )
    return Eigenform(values, [DenseRotation(vectors)])


def solve_damped(
    solver: LinearSolver,
    system: LinearSystem,
    rhs: Array,
    tolerance: float,
    start: Array | None = None,
    max_steps: int | None = None,
) -> Solution:
    """Solve a system, adding to its diagonal for as long as its factorisation fails."""
    reason = solver.refusal(system)
    if reason is not None:
        raise ValueError(
            f"linear_solver {type(solver).__name__} cannot take this problem: {reason}. "
            'Use linear_solver="auto" or "cg"'
        )
    damped, ridge = system, 0.0
    while True:
        try:
            return solver.solve(damped, rhs, tolerance, start, max_steps)
        except FactorizationError:
            largest = system.backend.largest(system.curvature.rough_diagonal() + system.shift)
            ridge = max(_RIDGE_GROWTH * ridge, 10 * system.backend.eps(rhs) * largest)
            if not 0 < ridge <= _RIDGE_GROWTH**2 * largest < math.inf:
                return Solution(system.backend.xp.zeros_like(rhs), converged=False)
            damped = LinearSystem(system.curvature, system.shift + ridge)


def reduced_system(
    hessian: Curvature, factor: ThinFactor, gamma: float, damping: float
) -> LinearSystem:
    """The system for w, where u = V w."""
    whole = factor.support.shape[0] == hessian.size
    block = hessian if whole else hessian.restrict(factor.support)
    shift = (1 / factor.values - 1) / gamma + damping
    return LinearSystem(block if factor.selects else Projected(block, factor), shift)


def solve_reduced(
    solver: LinearSolver,
    hessian: Curvature,
    prox: Jacobian,
    gamma: float,
    damping: float,
    rhs: Array,
    tolerance: float,
    max_steps: int | None = None,
) -> Solution:
    """Solve the reduced Newton system in the best way that the Jacobian's structure allows."""
    backend, size = hessian.backend, hessian.size
    form = prox.eigenform
    if form is None and size <= (cost.LARGEST_DENSE if solver.direct else SMALL_JACOBIAN):
        form = diagonalise(prox.jacobian, rhs)
    if form is None:
        shifted = LinearSystem(hessian, damping - 1 / gamma)
        return _solve_by_actions(solver, shifted, prox.jacobian, gamma, rhs, tolerance, max_steps)
    factor = form.thin
    if factor.values.shape[0] == 0:
        return Solution(backend.xp.zeros_like(rhs))
    support, system = factor.support, reduced_system(hessian, factor, gamma, damping)
    reduced = factor.reduce(backend.take(rhs, support))
    solution = solve_damped(solver, system, reduced, tolerance, None, max_steps)
    solution.x = backend.scatter(size, support, factor.expand(solution.x))
    return solution


def _solve_by_actions(
    solver: LinearSolver,
    shifted: LinearSystem,
    jacobian: Callable[[Array], Array],
    gamma: float,
    rhs: Array,
    tolerance: float,
    max_steps: int | None,
) -> Solution:
    """`shifted` is the system without its part P⁻¹/γ."""
    if solver.automatic or isinstance(solver, ConjugateGradient):
        # With P as its preconditioner CG needs no P⁻¹, and one action of P a step.
        steps = max_steps or shifted.step_limit
        return conjugate_gradient(shifted.apply, rhs, tolerance, steps, None, jacobian, 1 / gamma)

    def sandwich(t: Array) -> Array:
        return jacobian(t / gamma + shifted.apply(jacobian(t)))

    # Other solvers get the symmetric system for t, where u = P t.
    system = LinearSystem(Action(sandwich, rhs, shifted.curvature.work), 0.0)
    solution = solve_damped(solver, system, jacobian(rhs), tolerance, None, max_steps)
    solution.x = jacobian(solution.x)
    return solution
