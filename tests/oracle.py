"""Independent answers from CVXPY, and the checks that every operator of the catalogue passes."""

import warnings

import cvxpy as cp
import numpy as np

import fbtn_core as fbtn
from fbtn_core.testing import check_prox


def minimise(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    with warnings.catch_warnings(action="ignore"):
        problem.solve(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
        if problem.status != "optimal":
            problem.solve(solver="SCS", eps=1e-10)
    assert problem.status == "optimal"
    return problem.value


def split(model):
    """A model of g is a CVXPY expression, a list of constraints, or a pair of both."""
    if isinstance(model, tuple):
        return model
    return (0, model) if isinstance(model, list) else (model, [])


class OperatorSuite:
    """Inherited by a test class whose `case` fixture gives (g, shape, model of g)."""

    def test_conforms(self, case, backend):
        g, shape, _ = case
        check_prox(g, shape, backend=backend)

    def test_prox_equals_cvxpy(self, case, rng):
        g, shape, model = case
        for scale, gamma in [(2.0, 0.7), (0.3, 1.5)]:
            v, z = scale * rng.standard_normal(shape), cp.Variable(shape)
            value, constraints = split(model(z))
            best = minimise(value + cp.sum_squares(z - v) / (2 * gamma), constraints)
            p = g.prox(v, gamma)
            np.testing.assert_allclose(p.point, z.value, atol=5e-5)
            reached = p.value + np.sum((p.point - v) ** 2) / (2 * gamma)
            np.testing.assert_allclose(reached, best, rtol=1e-7, atol=1e-8)

    def test_solves_a_small_problem(self, case, backend, rng):
        g, shape, model = case
        size = int(np.prod(shape))
        A, b = rng.standard_normal((size + 3, size)), 3 * rng.standard_normal(size + 3)
        z = cp.Variable(shape)
        value, constraints = split(model(z))
        best = (
            minimise(cp.sum_squares(A @ cp.vec(z, order="C") - b) / 2 + value, constraints)
            - b @ b / 2
        )
        f = fbtn.Quadratic(A.T @ A, -(A.T @ b).reshape(shape))
        for method in ("auto", "fbtn"):
            result = fbtn.solve(f, g, method=method, backend=backend)
            assert result.converged
            assert result.iterations <= (12 if method == "auto" else 100)
            np.testing.assert_allclose(result.objective, best, rtol=1e-7, atol=1e-7)
            np.testing.assert_allclose(f(result.x) + g(result.x), result.objective, rtol=1e-7)
