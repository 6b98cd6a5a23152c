"""Slacks and epigraph variables are taken out, and still get their values and duals."""

import cvxpy as cp
import numpy as np
import pytest

from fbtn_cvxpy import explain
from tests.cvxpy_models import disagreement

T, N = 60, 5
R = np.random.default_rng(2).normal(0.05, 1, (T, N))


def hinge(w, u, t):
    return t + cp.sum(u) / (0.1 * T), [u >= 0, 3 * u >= 3 * (-R @ w - t)], "u"


def negative_hinge(w, u, t):
    return -cp.sum(u), [u <= 0, u <= R @ w], "u"


def absolute(w, u, t):
    return cp.sum(u), [u >= R @ w, u >= -R @ w], "u"


def maximum(w, u, t):
    return np.linspace(1, 2, T) @ u, [u >= R @ w, R[::-1] @ w - 0.1 <= u], "u"


def squared_hinge(w, u, t):
    return cp.sum_squares(u), [u >= 0, u >= -R @ w], "u"


def norm(w, u, t):
    return t - w[0], [cp.SOC(2 * t, R @ w)], "t"


def lone_norm(w, u, t):
    return 3 * t, [cp.SOC(t, R @ w - 0.3)], "t"


def square(w, u, t):
    return cp.square(t) - 20 * w[0], [cp.SOC(t, R @ w)], "t"


def bounded_norm(w, u, t):
    return -w[0], [cp.SOC(t, R @ w), t <= 5], "t"


def log_sum_exp(w, u, t):
    return t, [cp.ExpCone(-R @ w - t, np.full(T, 0.5), u), cp.sum(u) <= 2], "tu"


def portfolio(build):
    w = cp.Variable(N, name="w")
    risk, constraints, removed = build(w, cp.Variable(T, name="u"), cp.Variable(name="t"))
    return cp.Problem(cp.Minimize(risk), [*constraints, cp.sum(w) == 1, w >= 0]), removed


@pytest.mark.parametrize(
    "build",
    [
        *(hinge, negative_hinge, absolute, maximum, squared_hinge),
        *(norm, lone_norm, square, bounded_norm, log_sum_exp),
    ],
)
def test_the_variable_goes(build):
    problem, removed = portfolio(build)
    unknowns = explain(problem).splitlines()[0]
    assert not any(f" {name} <" in unknowns for name in removed)
    assert " w <" in unknowns
    assert disagreement(problem) == ""


@pytest.mark.parametrize(
    "build",
    [
        lambda w, u, t: (cp.sum(u), [u >= R @ w, u <= 3], ""),
        lambda w, u, t: (cp.sum(u), [u >= R @ w, u >= 0, cp.sum(u[:9]) >= 9], ""),
        lambda w, u, t: (cp.sum_squares(u), [u >= R @ w, u >= 0.2], ""),
        lambda w, u, t: (t, [cp.SOC(t, R @ w), t >= 9], ""),
        lambda w, u, t: (w[0] - t, [cp.SOC(t, R @ w), t <= 9], ""),
        lambda w, u, t: (t + u[0], [cp.ExpCone(-R @ w - t, np.ones(T), u), cp.sum(u) <= 1], ""),
    ],
)
def test_a_variable_with_a_further_use_keeps_its_meaning(build):
    assert disagreement(portfolio(build)[0]) == ""


@pytest.mark.parametrize("rows", [slice(2), slice(0)])
def test_an_exact_fit_under_a_lone_norm_has_no_duals_of_noise(rows):
    x, y = cp.Variable(N), cp.Variable(N)
    constraints = [R[:N] @ x + y == 1, cp.norm2(y) <= 9, R[rows] @ (x + y) <= 7]
    problem = cp.Problem(cp.Minimize(cp.norm2(x)), constraints)
    assert problem.solve("FBTN") == pytest.approx(0, abs=1e-7)
    for each in constraints:
        np.testing.assert_allclose(each.dual_value, 0, atol=1e-7)


@pytest.mark.parametrize(
    "build",
    [
        lambda w: (cp.sum_squares(R @ w - 3 * R[:, 0]), [cp.norm1(w - 0.1) <= 1.5]),
        lambda w: (cp.max(R @ w), []),
        lambda w: (cp.norm_inf(R @ w - 0.2), []),
        lambda w: (cp.sum_largest(R @ w, 7), []),
    ],
)
def test_a_polyhedral_term_beside_rows(build):
    w = cp.Variable(N)
    objective, constraints = build(w)
    constraints += [cp.sum(w) == 1, R[:3] @ w <= 0.3]
    assert disagreement(cp.Problem(cp.Minimize(objective), constraints)) == ""


@pytest.mark.parametrize("rank", [N, 2])
def test_a_limit_on_a_quadratic_form_is_a_ball(rank):
    w = cp.Variable(N)
    limits = [3 * cp.quad_form(w, R[:rank].T @ R[:rank]) <= 0.9, cp.sum(w) == 1, cp.abs(w) <= 2]
    problem = cp.Problem(cp.Maximize(R[-1] @ w), limits)
    assert "L2Ball" in explain(problem)
    assert disagreement(problem) == ""
