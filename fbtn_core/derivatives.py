"""The derivative of a solution, from the Newton system there."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from fbtn_core import inputs
from fbtn_core.backends import Array
from fbtn_core.linalg.cg import conjugate_gradient, jacobi
from fbtn_core.linalg.curvature import Curvature, random_like
from fbtn_core.linalg.newton import diagonalise, reduced_system
from fbtn_core.linalg.system import LinearSystem, Solution
from fbtn_core.prepare.metric import Metric
from fbtn_core.prepare.placement import Placement
from fbtn_core.prepare.problem import Preparation
from fbtn_core.prox.base import Prox, Proximable, checked_term
from fbtn_core.prox.norms import Zero
from fbtn_core.result import Result
from fbtn_core.smooth.base import SmoothTerm, checked_smooth

_DENSE_JACOBIAN = 500  # a Jacobian known by its action is diagonalised up to this size
_DENSE_SYSTEM = 2000  # a reduced system is decomposed up to this size; CG solves larger ones
_CG_STEPS = 20_000

Solve = Callable[[Array], Array]


def sensitivity(f: SmoothTerm, g: Proximable | None, result: Result) -> Callable[[Any], Array]:
    """The derivative of the solution when f is tilted by t v'x, as a function ``v -> dx/dt``.

    The map is linear and symmetric, so it also carries a gradient in x back to a parameter. Where
    an entry is about to join or leave the support, the solution has a kink, and this is its
    derivative on one side.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the Newton system is singular: the solution is not unique, and has no derivative.
    """
    f, g = checked_smooth("f", f), Zero() if g is None else checked_term("g", g)
    if not isinstance(result, Result):
        raise TypeError(f"result must be a Result, not {type(result).__name__}")
    if not result.converged:
        raise ValueError(f"result has the status {result.status}; only a solution has a derivative")
    if result.duals:
        raise ValueError("result comes from a solve with terms=, which sensitivity does not cover")
    place = Placement(f, g, result.x)
    preparation = Preparation(place, f)
    with np.errstate(all="ignore"):
        problem = preparation.problem(g)
        x = problem.inward(place.bring(result.x))
        while wider := preparation.widened(x):
            problem = wider
    point, flat_g, origin = problem.f.at(x), problem.g, problem.origin
    gamma = Metric(point.curvature_scales(), flat_g).natural_step(x, point.gradient)
    solve = _solver(point.hessian, flat_g.proximal(x - gamma * point.gradient, gamma), gamma)

    def derivative(v: Any) -> Array:
        tilt = inputs.real_array("v", v)
        if tuple(tilt.shape) != place.shape:
            raise ValueError(f"v has shape {tuple(tilt.shape)}, but x has shape {place.shape}")
        if origin is None:
            return place.export(solve(-place.bring(tilt)))
        change = solve(-origin.inward_gradient(place.bring(tilt)))
        return place.export(origin.outward_direction(change))

    return derivative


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
