"""Solves the optimality conditions, linearised at a solution, for a tilt of the objective."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Sequence

import numpy as np
import scipy

from fbtn_core.backends import NUMPY, Array
from fbtn_core.errors import FactorizationError
from fbtn_core.linalg.auto import AutoSolver
from fbtn_core.linalg.cg import conjugate_gradient, jacobi
from fbtn_core.linalg.curvature import Curvature, random_like
from fbtn_core.linalg.newton import diagonalise, reduced_system
from fbtn_core.linalg.system import LinearSystem, Solution
from fbtn_core.prepare.flat import FlatProblem
from fbtn_core.prepare.lagrangian import Lagrangian, LagrangianPoint, Split
from fbtn_core.prepare.metric import Metric
from fbtn_core.prox.base import Prox
from fbtn_core.solvers.augmented_lagrangian import multipliers
from fbtn_core.solvers.primal_dual import PrimalDual

_DENSE_JACOBIAN = 500  # a Jacobian known by its action is diagonalised up to this size
_DENSE_SYSTEM = 2000  # a reduced system is factorised densely up to this size
_CG_STEPS = 20_000
_MOST_ROUNDS = 50  # of the multipliers; each gains several digits

Solve = Callable[[Array], Array]


class Linearised:
    """At x, with a multiplier for each term.

    Parameters
    ----------
    tol : float, optional
        The multipliers are only a start, and are first found to this residual.

    Attributes
    ----------
    duals : list of arrays
    is_regular : bool
        Otherwise the solution is not unique, and rates are the least that fit best.
    """

    def __init__(
        self, problem: FlatProblem, x: Array, duals: Sequence[Array], tol: float | None = None
    ) -> None:
        self._problem, point, self.duals = problem, problem.f.at(x), list(duals)
        self._lagrangian: LagrangianPoint | None = None
        if problem.terms:
            here = _with_multipliers(PrimalDual(problem, point, problem.g.value(x), duals), tol)
            parts = problem.penalised([problem.eps**-0.25] * len(duals))
            self.duals = [split.multiplier for split in here.splits]
            lagrangian = Lagrangian(problem.f, problem.scaling.diagonal, parts, self.duals)
            point = self._lagrangian = lagrangian.over(here.point, [s.z for s in here.splits])
            x, gamma, normal = here.x, 1 / problem.metric.curvature, here.own_split.multiplier
        else:
            gamma = Metric(point.curvature_scales(), problem.g).natural_step(x, point.gradient)
            normal = -point.gradient
        self._gamma, prox = gamma, problem.g.proximal(x + gamma * normal, gamma)
        self._solve, self.is_regular = _on_face(point.hessian, prox, gamma)

    def rates(self, tilt: Array) -> tuple[Array, list[Array]]:
        """Those of x and of the multipliers, by the method of multipliers with one factor."""
        if self._lagrangian is None:
            return self._solve(-tilt), []
        pairs, largest = self._lagrangian.pairs, self._problem.backend.largest
        changes, dx = [0 * y for y in self.duals], 0 * tilt
        for _ in range(_MOST_ROUNDS):
            held = [(p, s, _held(s, dy), dy) for (p, s), dy in zip(pairs, changes, strict=True)]
            previous, dx = dx, self._solve(-tilt - sum(p.term.adjoint(e) for p, _, e, _ in held))
            changes = [_held(s, p.penalty * p.term.image(dx) + dy) for p, s, _, dy in held]
            if largest(dx - previous) <= self._problem.eps**0.65 * self._gamma * largest(tilt):
                break
        return dx, changes


def _held(split: Split, d: Array) -> Array:
    return d - split.prox.jacobian(d)


def _with_multipliers(here: PrimalDual, tol: float | None) -> PrimalDual:
    if tol is not None:
        tol = max(tol, here.problem.eps**0.6)
        for here in itertools.islice(multipliers(here, AutoSolver(), tol), _MOST_ROUNDS):  # noqa: B020
            if here.residual <= tol:
                break
    return here


def _on_face(hessian: Curvature, prox: Prox, gamma: float) -> tuple[Solve, bool]:
    """Solves the Newton system within the range of the prox's Jacobian."""
    backend, size, like = hessian.backend, hessian.size, prox.point
    form = prox.eigenform or (diagonalise(prox.jacobian, like) if size <= _DENSE_JACOBIAN else None)
    if form is None:

        def projected(damping: Array | float) -> Solve:
            shifted, tolerance = (
                LinearSystem(hessian, damping - 1 / gamma),
                backend.eps(like) ** 0.45,
            )
            return lambda rhs: _found(
                conjugate_gradient(
                    shifted.apply, rhs, tolerance, _CG_STEPS, None, prox.jacobian, 1 / gamma
                )
            )

        return _least_norm(projected, 0 * like + 1 / gamma, backend.eps(like))
    factor = form.thin
    if factor.values.shape[0] == 0:
        return backend.xp.zeros_like, True
    system = reduced_system(hessian, factor, gamma, 0.0)
    inner, is_regular = _least_norm(*_inverses(system, factor.values), backend.eps(like))

    def solve(rhs: Array) -> Array:
        reduced = factor.reduce(backend.take(rhs, factor.support))
        return backend.scatter(size, factor.support, factor.expand(inner(reduced)))

    return solve, is_regular


def _inverses(system: LinearSystem, like: Array) -> tuple[Callable[[Array], Solve], Array]:
    """That of the system for each damping, and the diagonal that gives its entries their units."""
    backend, curvature, size = system.backend, system.curvature, system.size
    if backend is NUMPY and curvature.sparse_work() < size * size:
        upper = scipy.sparse.triu(curvature.sparse())
        diagonal = upper.diagonal() + system.shift

        def inverse(damping: Array) -> Solve:
            damped = upper + scipy.sparse.diags_array(system.shift + damping)
            if not damped.diagonal().all():
                raise FactorizationError
            return AutoSolver().quasidefinite(scipy.sparse.csc_matrix(damped)).solve

    elif size <= _DENSE_SYSTEM:
        square = curvature.dense()
        diagonal = backend.xp.linalg.diagonal(square) + system.shift

        def inverse(damping: Array) -> Solve:
            return backend.cholesky(square, system.shift + damping)

    else:
        diagonal, tolerance = system.diagonal(), backend.eps(like) ** 0.7

        def inverse(damping: Array) -> Solve:
            damped = LinearSystem(curvature, system.shift + damping)
            return lambda rhs: _found(
                conjugate_gradient(damped.apply, rhs, tolerance, _CG_STEPS, None, jacobi(damped))
            )

    diagonal = 0 * like + (1.0 if diagonal is None else diagonal)
    largest = backend.largest(diagonal) or 1.0
    return inverse, backend.xp.where(diagonal > largest * backend.eps(like) ** 2, diagonal, largest)


def _found(solution: Solution) -> Array:
    if not solution.converged:
        raise FactorizationError("CG has not solved the Newton system at the solution")
    return solution.x


def _least_norm(
    inverse: Callable[[Array], Solve], diagonal: Array, eps: float
) -> tuple[Solve, bool]:
    """The inverse if a random vector shows that there is one; else the pseudo-inverse."""
    root, probe = diagonal**0.5, random_like(diagonal, tuple(diagonal.shape))
    with contextlib.suppress(FactorizationError), np.errstate(all="ignore"):
        solve = inverse(0 * diagonal)
        if float(abs(root * solve(root * probe)) @ abs(probe)) < eps**-0.8:
            return solve, True
    damping = eps**0.7 * diagonal
    damped = inverse(damping)

    # Damping times the damped inverse keeps the null space, and takes nearly all of the rest away.
    def pseudo_inverse(rhs: Array) -> Array:
        for _ in range(2):
            rhs = rhs - damping * damped(damping * damped(rhs))
        x = damped(rhs + damping * damped(rhs))
        for _ in range(2):
            x = x - damped(damping * damped(damping * x))
        return x

    return pseudo_inverse, False
