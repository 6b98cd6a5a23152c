"""Small models with large, tiny or degenerate parts, whose answers are known."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse

import fbtn_cvxpy  # noqa: F401

V = cp.Variable


def solved(objective, *constraints, **options):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(method="fbtn", **options)
    return problem


def fixed_switch():
    x, z = V(2), V()
    return 112.5, cp.sum_squares(x - 10), cp.sum(x) <= 5 + 1e10 * (1 - z), z == 1


def compound_growth():
    u = V(30)
    return -(2.0**29), -u[-1], u[0] <= 1, u[1:] <= 2 * u[:-1], u >= 0


def coefficients_that_cancel():
    x = V()
    return 0, cp.square(x - 1), 0.1 * x + 0.2 * x == 0.3 * x


def edge_of_a_domain():
    p, Z = V(4), V((4, 4), symmetric=True)
    return 6.745967, cp.matrix_frac(p - [1, -2, 1, 3], Z) + cp.trace(Z) + cp.sum_squares(p)


def wide_power_cone():
    W, z = V(60), V()
    return -2, -z, cp.PowConeND(W, z, np.ones(60) / 60), W <= 2


def everything_fixed():
    a, x = np.random.default_rng(0).random(400), V(400)
    return 0, 0, x == a, cp.sum(x) == a.sum()


def logarithm_beside_a_kink():
    x = V(2)
    return 2.117783, cp.sum(x - cp.log(x)) + cp.abs(x[0] - 2 * x[1])


def far_up_a_parabola():
    t, z = V(), V()
    return 1e6, z, t**2 <= z, t >= 1000


def weight_of_zero():
    x = V(value=0.5)
    return 0, cp.square(x) + 0 * cp.square(x - 1)


def logarithm_with_a_weight_of_zero():
    x = V(2, nonneg=True)
    return -np.log(3), -np.array([1, 0]) @ cp.log(x), cp.sum(x) <= 3


def positive_part_of_a_square():
    x = V()
    return 9.9999e-6, 1e-5 * cp.square(x) + cp.pos(cp.square(x - 1))


def perspective_of_a_matrix():
    X, s = V((2, 2), PSD=True), V(nonneg=True)
    return 2, cp.perspective(cp.trace(X), s), np.eye(2) == X, s == 1


@pytest.mark.parametrize(
    "model",
    [
        fixed_switch,
        compound_growth,
        coefficients_that_cancel,
        edge_of_a_domain,
        wide_power_cone,
        everything_fixed,
        logarithm_beside_a_kink,
        far_up_a_parabola,
        weight_of_zero,
        logarithm_with_a_weight_of_zero,
        positive_part_of_a_square,
        perspective_of_a_matrix,
    ],
)
def test_the_optimum(model):
    value, *parts = model()
    problem = solved(*parts)
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(value, rel=1e-6, abs=1e-12)


@pytest.mark.parametrize(
    "model",
    [
        lambda v: (v[0], v[0] >= 1e6, v[1] + v[2] >= 2, v[1] + v[2] <= 1, v[0] + v[1] >= 0),
        lambda v: (v[0] + cp.transforms.indicator([v[0] <= -1]), v >= 0),
        lambda v: (-cp.log(v[0]), v <= -1),
        lambda v: (0, v >= 0, v[0] <= 12, v[1] <= 6, 72.0002 * cp.inv_pos(v[1]) <= v[0]),
    ],
)
def test_infeasible(model):
    assert solved(*model(V(3))).status == "infeasible"


def test_a_small_budget_row_holds_beside_many_cones():
    returns, s = 0.01 * np.random.default_rng(0).standard_normal((500, 5)), 0.01
    w, z, x, y = V(5), V(500), V(), V(nonneg=True)
    cones = cp.ExpCone(s * (-returns @ w - x), s * y * np.ones(500), s * z)
    constraints = w >= 0, s * cp.sum(w) == s, s * cp.sum(z) <= s * y, cones
    problem = solved(x - y * np.log(25), *constraints, tol=1e-6)
    assert problem.status == "optimal"
    assert w.value.sum() == pytest.approx(1, abs=1e-5)
    assert problem.value == pytest.approx(0.0105305, rel=1e-4)


def test_a_diagonal_variable_in_a_cone():
    D = V((2, 2), diag=True)
    assert solved(cp.sum_squares(D - np.array([[1, 2], [2, -1]])), D >> 0).value == pytest.approx(9)


@pytest.mark.parametrize("extra", [cp.lambda_max, lambda D: -cp.log_det(D)])
def test_a_diagonal_variable_stays_diagonal(extra):
    D, d, target = V((2, 2), diag=True), V(2), np.array([[1, 2], [2, -1]])
    plain = cp.Problem(cp.Minimize(cp.sum_squares(cp.diag(d) - target) + extra(cp.diag(d))))
    plain.solve(solver="CLARABEL")
    assert solved(cp.sum_squares(D - target) + extra(D)).status == "optimal"
    assert scipy.sparse.issparse(D.value)
    np.testing.assert_allclose(D.value.toarray(), np.diag(d.value), atol=1e-3)


def test_a_concave_form_is_refused_whatever_was_assumed():
    with pytest.raises(Exception, match=r"convex|semidefinite"):
        solved(cp.quad_form(V(3), -np.eye(3), assume_PSD=True))


def in_units(name, unit):
    """A model whose least value does not depend on the unit of x."""
    x, t, costs = V(5), V(5), np.linspace(0.5, 2, 5)
    return {
        "inv_pos": (costs @ x / unit, cp.sum(cp.inv_pos(x)) <= 5 / unit),
        "power cones": (costs @ x / unit, cp.sum(cp.power(x, -1, approx=False)) <= 5 / unit),
        "cubes": (-costs @ x / unit, cp.sum(cp.power(x, 3)) <= unit**3),
        "inverse squares": (cp.max(cp.power(x, -2)) * unit**2, costs @ x <= unit),
        "squares": (costs @ t / unit**2, cp.square(x) <= t, cp.sum(x) >= unit),
    }[name]


def least(name):
    objective, *constraints = in_units(name, 1.0)
    return cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL)


@pytest.mark.parametrize(
    ("name", "unit"),
    [
        ("inv_pos", 1e-6),
        ("cubes", 1e-4),
        ("inverse squares", 1e6),
        ("inverse squares", 1e8),
        ("squares", 1e-9),
    ],
)
def test_the_sides_of_a_rotated_cone_may_be_far_apart(name, unit):
    problem = solved(*in_units(name, unit))
    assert problem.status == cp.OPTIMAL and problem.value == pytest.approx(least(name), rel=1e-6)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    ("name", "unit", "max_iter"),
    [("inverse squares", 1e12, None), ("inverse squares", 1e12, 15), ("power cones", 1e-9, 15)],
)
def test_cones_that_cannot_be_balanced_give_no_false_optimum(name, unit, max_iter):
    problem = solved(*in_units(name, unit), max_iter=max_iter)
    is_right = problem.value == pytest.approx(least(name), rel=1e-6)
    assert is_right or problem.status != cp.OPTIMAL


@pytest.mark.parametrize("loss", [cp.huber, lambda z: cp.power(cp.abs(z), 3), cp.square])
def test_an_exact_fit_casts_no_doubt_on_its_cones(loss):
    rng, x, bound = np.random.default_rng(0), V(5), V()
    residual = rng.standard_normal((5, 5)) @ x - rng.random(5)
    problem = solved(bound, loss(residual) <= bound)
    assert problem.status == cp.OPTIMAL and problem.value == pytest.approx(0, abs=1e-8)


def test_cones_that_vanish_cast_no_lasting_doubt():
    x = V(3)
    problem = solved(cp.norm1(x - np.array([-1.0, 2, 3])), cp.pnorm(x, -2.3) >= 0)
    assert problem.status == cp.OPTIMAL and problem.value == pytest.approx(1)
