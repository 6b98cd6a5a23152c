"""The method behaves as CVXPY's solvers do."""

import cvxpy as cp
import numpy as np
import pytest

import fbtn_core as fbtn
import fbtn_cvxpy  # noqa: F401

rng = np.random.default_rng(3)
A, b = rng.standard_normal((30, 60)), rng.standard_normal(30)


def lasso(weight=1.0, constrained=False):
    x = cp.Variable(60)
    objective = cp.Minimize(cp.sum_squares(A @ x - b) + weight * cp.norm1(x))
    return cp.Problem(objective, [A[:3] @ x == 1] * constrained)


@pytest.mark.parametrize("constrained", [False, True])
def test_parameters_and_warm_starts(constrained):
    weight = cp.Parameter(nonneg=True)
    problem = lasso(weight, constrained)
    with pytest.raises(cp.error.ParameterError, match="has no value"):
        problem.solve(method="fbtn")
    for weight.value in (3.0, 0.0, 1.0):
        expected = lasso(weight.value, constrained).solve(cp.CLARABEL)
        assert problem.solve(method="fbtn") == pytest.approx(expected, abs=1e-6)
    problem.solve(method="fbtn")
    warm = problem.solver_stats.num_iters
    problem.solve(method="fbtn", warm_start=False)
    assert warm < problem.solver_stats.num_iters


def test_solver_stats(capsys):
    problem = lasso()
    problem.solve(method="fbtn", tol=1e-10, verbose=True, backend="numpy")
    stats = problem.solver_stats
    assert stats.solver_name == "FBTN"
    assert min(stats.solve_time, stats.setup_time) > 0
    assert isinstance(stats.extra_stats, fbtn.Result)
    assert stats.extra_stats.gap <= 1e-10
    assert "g = L1(1)" in capsys.readouterr().out


@pytest.mark.parametrize("limit", [{"max_iter": 0}, {"time_limit": 0}])
@pytest.mark.parametrize("constrained", [False, True])
def test_an_unfinished_solve_is_not_optimal_and_keeps_its_point(limit, constrained):
    problem = lasso(0.01, constrained)
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(method="fbtn", **limit)
    assert problem.status == cp.USER_LIMIT
    assert np.isfinite(problem.variables()[0].value).all()


@pytest.mark.parametrize(("sense", "sign"), [(cp.Minimize, 1), (cp.Maximize, -1)])
def test_infeasible_and_unbounded(sense, sign):
    x = cp.Variable(2, value=np.ones(2))
    for constraints in ([x >= 1, x <= 0], [cp.norm2(x) <= 1, cp.sum(x) >= 3], [cp.exp(x) <= x]):
        problem = cp.Problem(sense(x[0]), constraints)
        assert problem.solve(method="fbtn") == sign * np.inf
        assert (problem.status, x.value) == (cp.INFEASIBLE, None)
    problem = cp.Problem(sense(x[0]), [x[0] == x[1]])
    assert problem.solve(method="fbtn") == -sign * np.inf
    assert problem.status == cp.UNBOUNDED


def test_a_model_without_variables():
    assert cp.Problem(cp.Minimize(3)).solve(method="fbtn") == 3
    assert cp.Problem(cp.Minimize(3), [cp.Constant(1) <= 0]).solve(method="fbtn") == np.inf


@pytest.mark.parametrize(
    ("objective", "cause"),
    [
        (cp.abs(cp.Variable(integer=True)), "integer or boolean"),
        (cp.abs(cp.Variable(boolean=True)), "integer or boolean"),
        (cp.sqrt(cp.Variable()), "the objective does not follow the DCP rules"),
    ],
)
def test_a_refusal_says_why(objective, cause):
    with pytest.raises(cp.SolverError, match=cause):
        cp.Problem(cp.Minimize(objective)).solve(method="fbtn")


def test_the_data_is_untouched():
    data, targets = A.copy(), b.copy()
    data.flags.writeable = targets.flags.writeable = False
    x = cp.Variable(60)
    problem = cp.Problem(cp.Minimize(cp.norm1(3 * (data @ x) - targets) + cp.norm2(x)), [x <= 1])
    problem.solve(method="fbtn")
    assert problem.status == cp.OPTIMAL
    np.testing.assert_array_equal(data, A)


def test_inpainting_whose_hessian_is_too_large_to_form(monkeypatch):
    monkeypatch.setattr(fbtn.cost, "LARGEST_DENSE", 10)
    image, seen = rng.random((8, 8)), rng.random((8, 8)) < 0.5
    X = cp.Variable(image.shape)
    problem = cp.Problem(cp.Minimize(cp.tv(X)), [X[seen] == image[seen]])
    assert problem.solve(method="fbtn") == pytest.approx(problem.solve(cp.CLARABEL), rel=1e-6)
