"""Paths, λmax and plots."""

import matplotlib
import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import lasso_path

import fbtn_core as fbtn
from benchmarks.data import gaussian
from fbtn_core import plot
from tests.test_catalogue import Stranger

matplotlib.use("Agg")
A, b = gaussian(50, 400, support=8)
F, LABELS = fbtn.LeastSquares(A, b), np.arange(400) // 4


def test_a_path_equals_scikit_learn_with_few_products(backend):
    path = fbtn.solve_path(
        F, fbtn.L1, np.abs(A.T @ b).max() * np.geomspace(1, 0.02, 20), backend=backend
    )
    expected = lasso_path(A, b, alphas=np.array(path.values) / 50, tol=1e-13, max_iter=100_000)[1]
    assert all(result.converged for result in path)
    np.testing.assert_allclose(np.transpose([result.x for result in path]), expected, atol=1e-6)
    cold = sum(fbtn.solve(F, fbtn.L1(value)).counts["products"] for value in path.values)
    assert sum(result.counts["products"] for result in path) < 0.7 * cold


@pytest.mark.parametrize(
    ("make_g", "expected"),
    [
        (fbtn.L1, np.abs(A.T @ b).max()),
        (lambda w: fbtn.ElasticNet(w / 2, w), 2 * np.abs(A.T @ b).max()),
        (lambda w: fbtn.GroupL2(LABELS, w), np.sqrt(np.bincount(LABELS, (A.T @ b) ** 2)).max()),
        (lambda w: fbtn.Scaled(Stranger(), w), np.abs(A.T @ b).max()),
    ],
)
def test_lambda_max(make_g, expected):
    assert fbtn.lambda_max(F, make_g) == pytest.approx(expected, rel=1e-12)
    first, second = fbtn.solve_path(F, make_g, 2)
    assert not first.x.any() and second.x.any() and second.converged


def test_a_ridge_has_no_lambda_max():
    with pytest.raises(ValueError, match="no λmax"):
        fbtn.solve_path(F, fbtn.SquaredL2)


def test_shrinking_sets_and_further_terms():
    for terms in ((), [(fbtn.Box(0, 0), np.ones((1, 400)))]):
        path = fbtn.solve_path(F, fbtn.L2Ball, [0.3, 0.2, 0.1], terms=terms)
        np.testing.assert_allclose(
            [np.linalg.norm(result.x) for result in path], path.values, rtol=1e-7
        )


def test_an_interrupted_path_keeps_its_results_and_shows_progress(capsys):
    path = fbtn.solve_path(
        F, fbtn.L1, 10, callback=lambda record: np.count_nonzero(record.x) > 10, progress=True
    )
    assert 1 < len(path) < 10 and path[-1].status == "interrupted"
    assert f"{len(path)}/10 solved" in capsys.readouterr().out


def test_plots_draw_the_results():
    path = fbtn.solve_path(F, fbtn.L1, 6)
    lines = plot.coefficient_path(path, names=[f"f{k}" for k in range(400)]).lines
    assert len(lines) == np.any([result.x for result in path], axis=0).sum()
    results = {method: fbtn.solve(F, fbtn.L1(20), method=method) for method in ("auto", "fista")}
    axes = plot.convergence(results, x="iteration")
    assert [len(line.get_xdata()) for line in axes.lines] == [
        len(result.history) for result in results.values()
    ]
    assert axes.get_ylabel() == "relative duality gap"


def test_a_path_with_terms_equals_separate_solves(rng):
    f = fbtn.LeastSquares(rng.standard_normal((30, 80)), rng.standard_normal(30))
    terms = [(fbtn.Box(0, 0), np.ones(80))]
    path = fbtn.solve_path(f, fbtn.L1, 12, terms=terms)
    assert not path[0].x.any()
    for weight, result in zip(path.values, path, strict=True):
        alone = fbtn.solve(f, fbtn.L1(weight), terms=terms)
        assert result.converged and result.objective == pytest.approx(alone.objective, rel=1e-7)


def _wide_case(name, rng):
    A, b = gaussian(40, 4000, support=8)
    groups = np.arange(4000) % 1000
    return {
        "far columns": (fbtn.LeastSquares(A + 50, b + 100, intercept=True), fbtn.L1),
        "sparse logistic": (
            fbtn.Logistic(scipy.sparse.csr_array(A * (A > 0)), b > 0, intercept=True),
            lambda w: fbtn.ElasticNet(w, w),
        ),
        "groups": (fbtn.LeastSquares(A, b), lambda w: fbtn.GroupL2(groups, w)),
        "bounds": (fbtn.Huber(A, b), lambda w: fbtn.L1(w) + fbtn.NonNegative()),
        "uneven columns": (
            fbtn.LeastSquares(A * rng.lognormal(0, 0.5, 4000), b, sample_weight=rng.random(40)),
            fbtn.L1,
        ),
    }[name]


@pytest.mark.parametrize(
    "name", ["far columns", "sparse logistic", "groups", "bounds", "uneven columns"]
)
def test_a_screened_path_equals_separate_solves(name, rng):
    f, make_g = _wide_case(name, rng)
    path = fbtn.solve_path(f, make_g, fbtn.lambda_max(f, make_g) * np.geomspace(1, 0.02, 10))
    assert any(result.counts["products"] == 1 for result in path)
    for value, result in zip(path.values, path, strict=True):
        alone = fbtn.solve(f, make_g(value))
        assert result.converged and result.objective == pytest.approx(alone.objective, rel=1e-8)
        np.testing.assert_allclose(result.x, alone.x, atol=1e-5)
        assert result.intercept == pytest.approx(alone.intercept, abs=1e-3)


def test_a_screen_that_lacks_a_column_is_not_believed(backend):
    A, b = gaussian(30, 3500, support=5)
    A[:, 0] = 3 * (b - A[:, 1:6] @ np.linalg.lstsq(A[:, 1:6], b)[0] + A[:, 7])
    A[:, 0] -= b * (A[:, 0] @ b) / (b @ b)  # so its gradient is zero at the start
    values = np.abs(A.T @ b).max() * np.array([1, 0.9, 0.01, 0.005])
    path = fbtn.solve_path(fbtn.LeastSquares(A, b), fbtn.L1, values, backend=backend)
    assert path[1].counts["products"] == 1 and path[2].x[0] != 0
    for value, result in zip(values, path, strict=True):
        assert np.abs(A.T @ (b - A @ result.x)).max() <= value * (1 + 1e-6)
