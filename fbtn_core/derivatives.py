"""The derivative of a solution, from the Newton system there."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from fbtn_core import inputs
from fbtn_core.backends import Array
from fbtn_core.linalg.auto import AutoSolver
from fbtn_core.linalg.cg import conjugate_gradient, jacobi
from fbtn_core.linalg.curvature import Curvature, random_like
from fbtn_core.linalg.newton import diagonalise, reduced_system
from fbtn_core.linalg.system import LinearSystem, Solution
from fbtn_core.prepare import coupling
from fbtn_core.prepare.flat import FlatProblem
from fbtn_core.prepare.lagrangian import Lagrangian, Split
from fbtn_core.prepare.metric import Metric
from fbtn_core.prepare.placement import Placement
from fbtn_core.prepare.preparation import Preparation
from fbtn_core.prox.base import Prox, Proximable
from fbtn_core.result import Result
from fbtn_core.smooth.base import SmoothTerm, checked_smooth
from fbtn_core.smooth.quadratic import Nothing
from fbtn_core.solvers.augmented_lagrangian import multipliers
from fbtn_core.solvers.primal_dual import PrimalDual

_DENSE_JACOBIAN = 500  # a Jacobian known by its action is diagonalised up to this size
_DENSE_SYSTEM = 2000  # a reduced system is decomposed up to this size; CG solves larger ones
_CG_STEPS = 20_000
_MOST_ROUNDS = 50  # of the multipliers; each gains several digits

Solve = Callable[[Array], Array]


def sensitivity(
    f: SmoothTerm | None, g: Proximable | None, result: Result, *, terms: Iterable[Any] = ()
) -> Callable[[Any], Array]:
    """The derivative of the solution when f is tilted by t v'x, as a function ``v -> dx/dt``.

    The map is linear and symmetric, so it also carries a gradient in x back to a parameter. Where
    an entry is about to join or leave the support, the solution has a kink, and this is its
    derivative on one side. `terms` are those of the solve.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the Newton system is singular: the solution is not unique, and has no derivative.
    """
    f = Nothing() if f is None else checked_smooth("f", f)
    g, pairs = coupling.checked_g(g), coupling.checked_pairs(terms)
    if not isinstance(result, Result):
        raise TypeError(f"result must be a Result, not {type(result).__name__}")
    if not result.converged:
        raise ValueError(f"result has the status {result.status}; only a solution has a derivative")
    if len(result.duals) != len(pairs):
        raise ValueError(
            f"result comes from a solve with {len(result.duals)} terms, but {len(pairs)} are "
            "given; pass the same ones as terms="
        )
    place = Placement(f, g, result.x, pairs)
    with place.active():
        problem, solve = _linearised(
            Preparation(place, f, pairs, place.bring(result.x)), place, g, result
        )
    origin = problem.origin

    def derivative(v: Any) -> Array:
        tilt = inputs.real_array("v", v)
        if tuple(tilt.shape) != place.shape:
            raise ValueError(f"v has shape {tuple(tilt.shape)}, but x has shape {place.shape}")
        with place.active():
            if origin is None:
                return place.export(solve(-place.bring(tilt)))
            change = solve(-origin.inward_gradient(place.bring(tilt)))
            return place.export(origin.outward_direction(change))

    return derivative


def _linearised(
    preparation: Preparation, place: Placement, g: Proximable, result: Result
) -> tuple[FlatProblem, Solve]:
    problem, x = preparation.problem_at(g, place.bring(result.x))
    point = problem.f.at(x)
    if not problem.terms:
        gamma = Metric(point.curvature_scales(), problem.g).natural_step(x, point.gradient)
        prox = problem.g.proximal(x - gamma * point.gradient, gamma)
        return problem, _solver(point.hessian, prox, gamma)
    duals = coupling.placed_duals("result.duals", result.duals, preparation.dual_shapes, place)
    known = list(map(place.bring, result._of_parts)) if problem.fits(result._of_parts) else []
    here = PrimalDual(
        problem, point, problem.g.value(x), problem.reduced(problem.shared_out(duals, known))
    )
    if len(problem.whole.terms) > len(known or duals):  # older results lack those of a sum's parts
        tol = max(result.residual, problem.eps**0.6)
        for here in itertools.islice(multipliers(here, AutoSolver(), tol), _MOST_ROUNDS):  # noqa: B020
            if here.residual <= tol:
                break
    return problem, _through_multipliers(here)


def _through_multipliers(here: PrimalDual) -> Solve:
    """The method of multipliers on the linearised conditions. One factor serves every round."""
    problem, largest = here.problem, here.problem.backend.largest
    parts = problem.penalised([problem.eps**-0.25] * len(here.splits))
    duals = [split.multiplier for split in here.splits]
    lagrangian = Lagrangian(problem.f, problem.scaling.diagonal, parts, duals)
    point = lagrangian.over(here.point, [split.z for split in here.splits])
    gamma = 1 / problem.metric.curvature
    prox = problem.g.proximal(here.x + gamma * here.own_split.multiplier, gamma)
    inner = _solver(point.hessian, prox, gamma)

    def held(split: Split, d: Array) -> Array:
        return d - split.prox.jacobian(d)

    def solve(rhs: Array) -> Array:
        changes, dx = [0 * y for y in duals], 0 * rhs
        for _ in range(_MOST_ROUNDS):
            adjoints = (
                p.term.adjoint(held(s, dy)) for (p, s), dy in zip(point.pairs, changes, strict=True)
            )
            previous, dx = dx, inner(rhs - sum(adjoints))
            if largest(dx - previous) <= problem.eps**0.65 * gamma * largest(rhs):
                break
            changes = [
                held(split, part.penalty * part.term.image(dx) + dy)
                for (part, split), dy in zip(point.pairs, changes, strict=True)
            ]
        return dx

    return solve


def _solver(hessian: Curvature, prox: Prox, gamma: float) -> Solve:
    backend, size = hessian.backend, hessian.size
    form = prox.eigenform or (
        diagonalise(prox.jacobian, prox.point) if size <= _DENSE_JACOBIAN else None
    )
    if form is None:
        shifted, tolerance = LinearSystem(hessian, -1 / gamma), backend.eps(prox.point) ** 0.45
        return _probed(
            lambda rhs: conjugate_gradient(
                shifted.apply, rhs, tolerance, _CG_STEPS, None, prox.jacobian, 1 / gamma
            ),
            prox.point,
        )
    factor = form.thin
    if factor.values.shape[0] == 0:
        return backend.xp.zeros_like
    inner = _system_solver(reduced_system(hessian, factor, gamma, 0.0), factor.values)
    return lambda rhs: backend.scatter(
        size, factor.support, factor.expand(inner(factor.reduce(backend.take(rhs, factor.support))))
    )


def _system_solver(system: LinearSystem, like: Array) -> Solve:
    backend = system.backend
    xp, eps = backend.xp, backend.eps(like)
    if system.size > _DENSE_SYSTEM:
        return _probed(
            lambda rhs: conjugate_gradient(
                system.apply, rhs, eps**0.7, _CG_STEPS, None, jacobi(system)
            ),
            like,
        )
    matrix = system.curvature.dense() + system.shift * backend.identity(system.size, like)
    diagonal = xp.linalg.diagonal(matrix)
    if not inputs.smallest(diagonal) > 0:
        raise _singular()
    scale = diagonal**-0.5  # entries in unlike units must not look singular
    values, vectors = backend.eigh(matrix * scale * scale[:, None])
    if not float(values[0]) > eps**0.8 * float(values[-1]):
        raise _singular()
    return lambda rhs: scale * (vectors @ (((scale * rhs) @ vectors) / values))


def _probed(attempt: Callable[[Array], Solution], like: Array) -> Solve:
    """An iterative solve, tried once on a random vector so that a singular system shows at once."""

    def solve(rhs: Array) -> Array:
        with np.errstate(all="ignore"):
            solution = attempt(rhs)
        if not solution.converged:
            raise _singular()
        return solution.x

    solve(random_like(like, tuple(like.shape)))
    return solve


def _singular() -> np.linalg.LinAlgError:
    return np.linalg.LinAlgError(
        "the Newton system at the solution is singular: the solution is not unique, so it has no "
        "derivative. A small ridge, such as Regularized(g, 1e-6), makes it unique"
    )
