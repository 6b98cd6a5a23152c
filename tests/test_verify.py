"""`verify`: the test behind every verdict, on our own answers and on those of other solvers."""

import pickle

import cvxpy as cp
import numpy as np
import pytest

import fbtn_core as fbtn
from tests.planted_problems import planted_problem
from tests.random_problems import random_problem

INF = np.inf


def program(seed):
    """H, q, C and the bounds of a feasible QP."""
    rng = np.random.default_rng(seed)
    root, C = rng.standard_normal((8, 6)), rng.standard_normal((5, 6))
    inside = C @ rng.standard_normal(6)
    return root.T @ root, 9 * rng.standard_normal(6), C, inside - rng.random(5), inside + 0.1


def by_clarabel(H, q, C, lower, upper):
    x = cp.Variable(len(q))
    bounds = [C @ x <= upper, C @ x >= lower]
    model = cp.Problem(cp.Minimize(cp.quad_form(x, H) / 2 + q @ x), bounds)
    model.solve(solver="CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    return x.value, bounds[0].dual_value - bounds[1].dual_value


def check(H, q, C, lower, upper, x, y=None):
    terms, duals = [(fbtn.Box(lower, upper), C)], None if y is None else [y]
    return fbtn.verify(fbtn.Quadratic(H, q), None, x, terms=terms, duals=duals)


@pytest.mark.parametrize("seed", range(8))
def test_it_accepts_another_solvers_answer_and_refuses_a_spoilt_one(seed):
    data = program(seed)
    x, y = by_clarabel(*data)
    assert check(*data, x, y).error < 1e-8
    assert check(*data, x).error < 1e-8
    assert check(*data, x * 1.001, y).error > 1e-5
    assert check(*data, x * 1.001).error > 1e-5
    flipped = check(*data, x, -y)
    assert flipped.dual > 0.1
    assert flipped.primal < 1e-8


@pytest.mark.parametrize("seed", range(8))
def test_units_change_no_verdict(seed):
    H, q, C, lower, upper = data = program(seed)
    x, y = by_clarabel(*data)
    rng = np.random.default_rng(seed)
    rows, columns = 10 ** rng.uniform(-5, 5, 5), 10 ** rng.uniform(-5, 5, 6)
    H, C = H * columns * columns[:, None], rows[:, None] * C * columns
    scaled = (H, q * columns, C, lower * rows, upper * rows)
    assert check(*scaled, x / columns, y / rows).error < 1e-8
    spoilt = check(*scaled, 1.001 * x / columns, y / rows).error
    assert 0.1 < spoilt / check(*data, 1.001 * x, y).error < 10


def test_a_large_row_does_not_hide_a_small_one():
    C = np.array([[1, 1, 0, 0], [0, 0, 1, 1.0]])
    terms = [(fbtn.Box([1e9, 1e-3], INF), C)]
    found = fbtn.verify(None, None, [5e8, 5e8, 2e-4, 2e-4], terms=terms, duals=[np.zeros(2)])
    assert found.primal > 0.1
    assert found.error >= found.primal
    assert found.worst == "row 1 of terms[0]"


def test_a_point_outside_the_domain_of_g_is_refused():
    found = fbtn.verify(fbtn.LeastSquares(None, [1.0, -1.0]), fbtn.NonNegative(), [1.0, -1.0])
    assert found.primal > 0.1
    assert found.worst == "entry 1 of x"


def test_the_gap_bounds_the_error_of_the_objective():
    rng = np.random.default_rng(0)
    A, b, x = rng.standard_normal((30, 8)), rng.standard_normal(30), cp.Variable(8)
    objective = cp.sum_squares(A @ x - b) / 2 + 2 * cp.norm1(x)
    best = cp.Problem(cp.Minimize(objective)).solve(solver="CLARABEL")
    x.value = x.value + 0.01
    found = fbtn.verify(fbtn.LeastSquares(A, b), fbtn.L1(2.0), x.value)
    assert 0 < 1 - best / objective.value <= found.gap <= found.error < 0.5


def test_it_depends_on_its_arguments_alone_and_changes_none():
    data = program(0)
    x, y = by_clarabel(*data)
    arguments = [*data, x + 1e-3, y]
    copies = [each.copy() for each in arguments]
    first = check(*arguments)
    check(*data, 1e9 * x, y)
    assert check(*arguments) == first == pickle.loads(pickle.dumps(first))
    assert all(map(np.array_equal, arguments, copies))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", [200747, *range(20)])
def test_a_verdict_repeats_when_it_is_fed_back(seed):
    problem = (planted_problem if seed < 20 else random_problem)(seed)
    result = fbtn.solve(*problem.arguments, **problem.keywords)
    keywords = problem.keywords | {"warm_start": pickle.loads(pickle.dumps(result)), "max_iter": 0}
    assert fbtn.solve(*problem.arguments[:2], **keywords).converged == result.converged


@pytest.mark.parametrize(
    ("x", "duals", "message"),
    [
        (np.zeros(5), None, "x has shape"),
        (np.full(6, np.nan), None, "x"),
        (np.zeros(6), [], "one array for each"),
        (np.zeros(6), [np.zeros(4)], "duals"),
    ],
)
def test_bad_arguments_are_named(x, duals, message):
    H, q, C, lower, upper = program(0)
    terms = [(fbtn.Box(lower, upper), C)]
    with pytest.raises(ValueError, match=message):
        fbtn.verify(fbtn.Quadratic(H, q), None, x, terms=terms, duals=duals)
