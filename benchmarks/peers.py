"""General-purpose peers: the QP solvers, CVXPY, and the loops that people write by hand."""

from collections.abc import Callable, Iterable
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import daqp
import numpy as np
import osqp
import piqp
import scipy.sparse

from benchmarks.programs import QuadraticProgram

norm = np.linalg.norm


def solve_piqp(tol: float, P: Any, c: Any, **constraints: Any) -> Any:
    return piqp_result(tol, P, c, **constraints).x


def _piqp(tol: float, P: Any, c: Any, **constraints: Any) -> Any:
    sparse = scipy.sparse.issparse(P)
    solver = piqp.SparseSolver() if sparse else piqp.DenseSolver()
    settings = solver.settings
    settings.eps_abs = settings.eps_rel = tol
    settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = tol
    solver.setup(scipy.sparse.csc_matrix(P) if sparse else np.asfortranarray(P), c, **constraints)
    return solver


def interior_point_loop(tol: float, changes: Iterable[dict[str, Any]]) -> Any:
    """PIQP, set up once with the first of these."""
    solver, points = None, []
    for change in changes:
        if solver is None:
            solver = _piqp(tol, **change)
        else:
            solver.update(**change)
        solver.solve()
        points.append(np.array(solver.result.x))
    return np.array(points)


def piqp_result(tol: float, P: Any, c: Any, **constraints: Any) -> Any:
    solver = _piqp(tol, P, c, **constraints)
    solver.solve()
    return SimpleNamespace(
        **{k: np.array(getattr(solver.result, k)) for k in ("x", "y", "z_l", "z_u")}
    )


def interior_point(program: QuadraticProgram) -> Callable[[float], Any]:
    rows, equal = scipy.sparse.csr_matrix(program.A), program.lower == program.upper
    bound = ~equal & (np.isfinite(program.lower) | np.isfinite(program.upper))
    P, A, G = scipy.sparse.triu(program.P, format="csc"), rows[equal].tocsc(), rows[bound].tocsc()
    sides = {"b": program.lower[equal], "h_l": program.lower[bound], "h_u": program.upper[bound]}
    return lambda tol: solve_piqp(tol, P, program.q, A=A, G=G, **sides)


def splitting(program: QuadraticProgram, tol: float, **settings: Any) -> Any:
    """OSQP, set up."""
    solver, P = osqp.OSQP(), scipy.sparse.csc_matrix(scipy.sparse.triu(program.P))
    settings = {"eps_abs": tol, "eps_rel": tol, "max_iter": 10**8, "polishing": True} | settings
    rows = scipy.sparse.csc_matrix(program.A)
    solver.setup(P, program.q, rows, program.lower, program.upper, verbose=False, **settings)
    return solver


def splitting_loop(first: QuadraticProgram, tol: float, changes: Iterable[dict[str, Any]]) -> Any:
    solver, points = splitting(first, tol, polishing=False), []
    for change in changes:
        solver.update(**change)
        points.append(solver.solve(raise_error=False).x.copy())
    return np.array(points)


def active_set_loop(
    P: Any, q: Any, rows: Any, lower: Any, upper: Any, changes: Iterable[dict[str, Any]]
) -> Any:
    """As `active_set`, with one workspace."""
    solver, points = daqp.Model(), []
    solver.setup(P, q, rows, upper, lower, (5 * (lower == upper)).astype(np.intc))
    solver.settings = {"primal_tol": 1e-9}
    for change in changes:
        solver.update(**change)
        points.append(solver.solve()[0].copy())
    return np.array(points)


def active_set(P: Any, q: Any, rows: Any, lower: Any, upper: Any) -> Any:
    """DAQP. If there are more bounds than rows, the first are those of x itself."""
    sense = (5 * (lower == upper)).astype(np.intc)
    return daqp.solve(P, q, rows, upper, lower, sense, primal_tol=1e-9, iter_limit=10**5)[0]


def clarabel(size: int, model: Callable[[Any], tuple[Any, list[Any]]]) -> Callable[[float], Any]:
    """CVXPY's own time counts, as it does for its users."""

    def run(tol: float) -> Any:
        x = cp.Variable(size)
        objective, constraints = model(x)
        tolerances = {"tol_gap_rel": tol, "tol_gap_abs": tol * 1e-3, "tol_feas": tol}
        cp.Problem(cp.Minimize(objective), constraints).solve("CLARABEL", **tolerances)
        return x.value

    return run


def fista(step: Callable[[Any], Any], start: Any, tol: float) -> Any:
    """With restarts, on a forward-backward map, until a move is below tol, relatively."""
    x, ahead, momentum = start, start, 1.0
    while norm((landing := step(ahead)) - ahead) > tol * norm(landing):
        last = 1.0 if np.vdot(ahead - landing, landing - x) > 0 else momentum
        momentum = (1 + np.sqrt(1 + 4 * last * last)) / 2
        x, ahead = landing, landing + (last - 1) / momentum * (landing - x)
    return landing


def admm(solve: Callable, image: Callable, shrink: Callable, zeros: Any, tol: float) -> tuple:
    """x = solve(z - u), z = shrink(image(x) + u), until both residuals are small."""
    z = u = zeros
    while True:
        x = solve(z - u)
        target = image(x)
        z, old = shrink(target + u), z
        u = u + target - z
        if max(norm(target - z), norm(z - old)) <= tol * norm(z):
            return x, z


def fitted(
    model: Callable[[float], Any], A: Any, y: Any, intercept: bool
) -> Callable[[float], Any]:
    """An estimator's coefficients, with the intercept last."""

    def run(tol: float) -> Any:
        fit = model(tol).fit(A, y)
        return np.r_[np.ravel(fit.coef_), np.ravel(fit.intercept_)[: int(intercept)]]

    return run
