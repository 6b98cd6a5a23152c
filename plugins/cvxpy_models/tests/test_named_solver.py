"""``solver="FBTN"`` takes what CVXPY's own solvers take, and leaves those as they were."""

import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest

import fbtn_core as fbtn
import fbtn_cvxpy

rng = np.random.default_rng(0)
A, b = rng.standard_normal((30, 8)), rng.standard_normal(30)


def fit():
    x = cp.Variable(8)
    objective = cp.Minimize(cp.sum_squares(A @ x - b) + cp.norm1(x))
    return cp.Problem(objective, [cp.sum(x) == 1, x >= -0.05])


def assert_agrees(problem, tolerance=1e-5, duals=True, **keywords):
    def outcome(solver):
        problem.solve(solver=solver, **keywords)
        found = [each.dual_value for each in problem.constraints] if duals else []
        return [problem.value, *(each.value for each in problem.variables()), *found]

    ours = outcome("FBTN")
    assert problem.status == cp.OPTIMAL
    for found, expected in zip(ours, outcome(cp.CLARABEL), strict=True):
        np.testing.assert_allclose(found, expected, rtol=30 * tolerance, atol=30 * tolerance)
    assert ours[0] == pytest.approx(problem.value, rel=tolerance, abs=tolerance)


@pytest.mark.parametrize(
    "keywords",
    [
        {"solver": "FBTN"},
        {"solver": "fbtn"},
        {"solver": "FBTN", "ignore_dpp": True, "canon_backend": "SCIPY", "use_quad_obj": False},
        {"solver": "FBTN", "gp": False, "qcp": False, "requires_grad": False, "enforce_dpp": True},
        {"solver": "FBTN", "warm_start": False, "bibtex": False, "solver_verbose": False},
        {"solver": "FBTN", "qcp": True, "tol": 1e-9},
        {"solver_path": ["FBTN", "CLARABEL"]},
        {"solver_path": [("FBTN", {"tol": 1e-9})]},
        {"method": "fbtn", "solver": "CLARABEL"},
    ],
    ids=str,
)
def test_every_way_to_choose_it(keywords):
    problem = fit()
    assert problem.solve(**keywords) == pytest.approx(fit().solve(cp.CLARABEL))
    assert problem.solver_stats.solver_name == "FBTN"
    assert problem.compilation_time > 0


def test_a_refusal_passes_the_turn_to_the_next_solver():
    n = cp.Variable(integer=True)
    problem = cp.Problem(cp.Minimize(n), [n >= 0.5])
    assert problem.solve(solver_path=["FBTN", "HIGHS"]) == 1


def test_refusals():
    with pytest.raises(cp.error.DCPError, match="DCP rules"):
        cp.Problem(cp.Minimize(cp.sqrt(cp.Variable()))).solve(solver="FBTN")
    with pytest.raises(TypeError, match="no option 'eps_abs'"):
        fit().solve(solver="FBTN", eps_abs=1e-3)
    with pytest.raises(cp.SolverError, match="FBTN cannot solve"):
        fit().get_problem_data("FBTN")


def run(script):
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert not done.returncode, done.stderr
    return done.stdout


def test_the_other_solvers_are_as_before():
    run("""
import warnings, cvxpy as cp
def outcomes():
    x, X, p = cp.Variable(2), cp.Variable((2, 2), PSD=True), cp.Parameter(value=2.0)
    objectives = [cp.norm1(x - 1), cp.sum_squares(x), cp.sum(cp.exp(x) - x), cp.trace(X)]
    problems = [cp.Problem(cp.Minimize(each)) for each in [*objectives, cp.abs(p * p * x[0])]]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = [(each.solve(), each.solver_stats.solver_name) for each in problems]
    return found, [(each.category, each.filename) for each in caught]
before, names = outcomes(), cp.installed_solvers()[:]
import fbtn_cvxpy
assert outcomes() == before and before[1]
assert set(cp.installed_solvers()) == {*names, "FBTN"}
""")


def test_skfolio_may_be_imported_first():
    run("""
import numpy as np
from skfolio.optimization import MeanRisk
import fbtn_cvxpy
returns = np.random.default_rng(0).normal(size=(50, 4))
model = MeanRisk(solver="FBTN", save_problem=True).fit(returns)
assert model.problem_.solver_stats.solver_name == "FBTN"
""")


def test_threads_leave_the_warning_filters_alone():
    filters = warnings.filters[:]
    with ThreadPoolExecutor(4) as pool:
        values = list(pool.map(lambda each: each.solve(solver="FBTN"), [fit() for _ in range(16)]))
    assert len(set(values)) == 1
    assert warnings.filters == filters
    with pytest.warns(fbtn.ConvergenceWarning):
        fbtn.solve(fbtn.LeastSquares(A, b), fbtn.L1(0.1), max_iter=0)


def test_an_empty_constraint_has_an_empty_dual():
    x = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 1)), [np.zeros((0, 3)) @ x <= 0])
    assert problem.solve(solver="FBTN") == pytest.approx(0)
    assert problem.constraints[0].dual_value.shape == (0,)


@pytest.mark.parametrize("with_parameter", [False, True])
def test_a_geometric_program(with_parameter):
    h, w, d = (cp.Variable(pos=True) for _ in range(3))
    wall = cp.Parameter(pos=True, value=100.0) if with_parameter else 100.0
    limits = [2 * (h * w + h * d) <= wall, w * d <= 10, h / w <= 2, d / w <= 0.8]
    problem = cp.Problem(cp.Maximize(h * w * d), limits)
    assert_agrees(problem, gp=True)
    if with_parameter:
        wall.value = 60.0
        assert_agrees(problem, gp=True)
    with pytest.raises(cp.SolverError, match="gp=True"):
        problem.solve(solver="FBTN")


def test_a_quasiconvex_program():
    x, y = cp.Variable(), cp.Variable(pos=True)
    problem = cp.Problem(cp.Maximize(cp.sqrt(x) / y), [cp.exp(x) <= y])
    best = np.sqrt(0.5) / np.exp(0.5)
    assert problem.solve(solver="FBTN", qcp=True, tol=1e-9) == pytest.approx(best, abs=1e-5)


def test_a_complex_lasso_under_a_constraint():
    z, target = cp.Variable(4, complex=True), cp.Parameter(30, complex=True, value=b * (1 + 2j))
    loss = cp.sum_squares((A[:, :4] + 1j * A[:, 4:]) @ z - target)
    problem = cp.Problem(cp.Minimize(loss + 5 * cp.norm1(z)), [cp.sum(z) == 1j])
    assert_agrees(problem)
    target.value = b[::-1] * 1j
    assert_agrees(problem)


def test_a_complex_norm_needs_no_cones():
    z = cp.Variable(4, complex=True)
    misfit = cp.norm((A[:, :4] + 1j * A[:, 4:]) @ z - 1j * b)
    problem = cp.Problem(cp.Minimize(cp.norm1(z)), [misfit <= 0.98 * np.linalg.norm(b)])
    assert "Cone" not in fbtn_cvxpy.explain(problem)
    assert_agrees(problem)


def test_the_nearest_density_matrix():
    M = A[:3, :3] + 1j * A[3:6, :3]
    X = cp.Variable((3, 3), hermitian=True)
    objective = cp.Minimize(cp.sum_squares(X - (M + M.conj().T) / 4))
    assert_agrees(cp.Problem(objective, [X >> 0, cp.real(cp.trace(X)) == 1]), duals=False)


def test_prepare_gives_the_problem_behind_a_model():
    w, mu = cp.Variable(8), cp.Parameter(8, name="mu", value=b[:8])
    model = cp.Problem(cp.Minimize(cp.quad_form(w, A.T @ A) - mu @ w), [w >= 0, cp.sum(w) == 1])
    problem = fbtn_cvxpy.prepare(model, tol=1e-9)
    (name,) = problem.parameters
    assert name.startswith("mu")
    means = 10 * rng.standard_normal((5, 8))
    for mu.value, x in zip(means, problem.solve_batch(**{name: -means}).x, strict=True):
        model.solve(cp.CLARABEL)
        np.testing.assert_allclose(x, w.value, atol=1e-4)


def test_a_complex_model_with_a_constraint_that_has_no_dual():
    x, z = cp.Variable(1), cp.Variable(1)
    cone = cp.constraints.RelEntrConeQuad(x, cp.Constant([1.0]), z, 3, 3)
    problem = cp.Problem(cp.Minimize(z), [cone, (1 + 1j) * x == 2 + 2j])
    assert problem.solve(solver="FBTN") == pytest.approx(2 * np.log(2), abs=1e-4)
