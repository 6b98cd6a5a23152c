"""Nearly dependent columns hide a large descent behind a small residual."""

import numpy as np
import pytest
import scipy.optimize
import scipy.special
from scipy.sparse.linalg import aslinearoperator

import fbtn_core as fbtn
from fbtn_prox_polyhedral import Halfspace


def near_copy(seed, distance, rows=40, columns=6):
    """A matrix whose last column is the first but for `distance`, and targets that use the rest."""
    rng = np.random.default_rng(seed)
    A, offset = rng.standard_normal((rows, columns)), rng.standard_normal(rows)
    A[:, -1] = A[:, 0] + distance * offset
    return A, A @ rng.standard_normal(columns) + 0.03 * offset + 0.1 * rng.standard_normal(rows)


def least(A, b):
    A, b = A.astype(float), b.astype(float)
    return np.sum((A @ np.linalg.lstsq(A, b, rcond=0)[0] - b) ** 2) / 2


@pytest.mark.parametrize("distance", [1e-6, 1e-7, 1e-8])
@pytest.mark.parametrize(
    "keywords",
    [{}, {"linear_solver": "cg"}, {"linear_solver": "cholesky"}, {"method": "fista"}],
    ids=str,
)
def test_least_squares_follows_a_flat_direction_to_its_end(distance, keywords):
    A, b = near_copy(0, distance)
    result = fbtn.solve(fbtn.LeastSquares(A, b), **keywords)
    assert result.converged and result.objective == pytest.approx(least(A, b), rel=1e-6)


@pytest.mark.filterwarnings("ignore::fbtn_core.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", ["operator", "wide", "bounds", "terms", "float32"])
def test_no_point_along_a_flat_direction_is_called_converged(kind, seed):
    A, b = near_copy(seed, 1e-7, *((600, 150) if kind == "wide" else ()))
    if kind == "float32":
        A, b = (each.astype(np.float32) for each in near_copy(seed, 1e-4))
    f = fbtn.LeastSquares(aslinearoperator(A) if kind == "operator" else A, b)
    g = fbtn.Box(lower=[-np.inf, -9, -9, -9, -9, -np.inf]) if kind == "bounds" else None
    terms = [(fbtn.Box(-9, 9), np.eye(6)[1:3])] if kind == "terms" else []
    result = fbtn.solve(f, g, terms=terms, max_iter=60)
    slack = 2e-3 if kind == "float32" else 1e-6
    assert not result.converged or result.objective <= least(A, b) * (1 + slack)


def cut_valley(seed):
    """One singular value is tiny, and a halfspace cuts the valley but leaves its floor."""
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.standard_normal((rows, 6)))[0] for rows in (40, 6))
    A = (left * [1, 1, 1, 1, 1, 1e-8]) @ right
    b, normal = A @ rng.standard_normal(6) + 1e-3 * rng.standard_normal(40), rng.standard_normal(6)
    return A, b, Halfspace(normal, 1 + 2 * max(normal @ np.linalg.lstsq(A, b, rcond=0)[0], 0))


@pytest.mark.parametrize("seed", [27, 53, 64])
def test_a_constraint_that_holds_by_a_hair_is_released(seed):
    A, b, g = cut_valley(seed)
    result = fbtn.solve(fbtn.LeastSquares(A, b), g)
    assert result.converged and result.objective == pytest.approx(least(A, b), rel=1e-6)


def test_logistic_regression_follows_a_flat_direction_to_its_end():
    A, b = near_copy(1, 1e-7, rows=200)
    y = np.sign(b + 3 * np.random.default_rng(2).standard_normal(200))
    margins = y[:, None] * np.linalg.qr(A)[0]  # the same predictions, from orthogonal columns
    best = scipy.optimize.minimize(
        lambda w: -scipy.special.log_expit(margins @ w).sum(),
        np.zeros(6),
        jac=lambda w: -scipy.special.expit(-margins @ w) @ margins,
        tol=1e-8,
    )
    result = fbtn.solve(fbtn.Logistic(A, y))
    assert result.converged and result.objective == pytest.approx(best.fun, rel=1e-6)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("seed", range(5))
def test_a_flat_direction_made_by_rounding_alone_is_not_followed(seed, dtype):
    rng = np.random.default_rng(seed)
    A = (rng.standard_normal((30, 3)) @ rng.standard_normal((3, 8))).astype(dtype)
    b = rng.standard_normal(30).astype(dtype)
    for f in fbtn.LeastSquares(A, b), fbtn.Quadratic(A.T @ A, -A.T @ b):
        result = fbtn.solve(f)
        assert result.converged and np.abs(result.x).max() < 100


def test_the_search_is_brief_and_counted_apart_on_a_sound_problem(rng):
    A, y = rng.standard_normal((2000, 100)), rng.choice([-1, 1], 2000)
    counts = fbtn.solve(fbtn.Logistic(A, y), linear_solver="cholesky").counts
    assert counts["cg_steps"] == 0 and counts.get("check_steps", 0) <= 5


@pytest.mark.filterwarnings("ignore::fbtn_core.ConvergenceWarning")
@pytest.mark.parametrize("limit", range(1, 6))
def test_the_search_respects_max_iter(limit):
    A, b = near_copy(0, 1e-8)
    f = fbtn.LeastSquares(A, b)
    result = fbtn.solve(f, linear_solver="cg", max_iter=limit)
    assert result.iterations <= limit and result.objective == pytest.approx(f(result.x))
    assert result.status == "max_iter" or result.objective == pytest.approx(least(A, b), rel=1e-6)


def test_a_residual_certifies_nothing_if_the_time_runs_out_before_the_search():
    A, b = near_copy(0, 1e-8)
    up_the_valley = np.linalg.lstsq(A, b, rcond=1e-6)[0]
    with pytest.warns(fbtn.ConvergenceWarning, match="before the residual was confirmed"):
        result = fbtn.solve(fbtn.LeastSquares(A, b), x0=up_the_valley, time_limit=0)
    assert result.status == "time_limit" and result.residual <= 1e-8


@pytest.mark.filterwarnings("ignore::fbtn_core.ConvergenceWarning")
@pytest.mark.parametrize("as_terms", [False, True])
@pytest.mark.parametrize("seed", range(24))
def test_bounds_do_not_block_the_search(seed, as_terms):
    rng = np.random.default_rng(seed)
    size, condition = rng.choice([6, 12, 30, 90]), 10 ** rng.uniform(6, 10)
    left, right = (np.linalg.qr(rng.standard_normal((m, size)))[0] for m in (3 * size, size))
    values = np.geomspace(1, 1 / condition, size)
    A = left * (values if seed % 2 else np.where(values < 10 / condition, values, 1)) @ right
    b = A @ rng.standard_normal(size) + 10 ** rng.uniform(-4, 0) * rng.standard_normal(3 * size)
    lower = np.where(rng.random(size) < 0.3, -np.inf, -rng.choice([0, 1, 1e3]))
    exact = scipy.optimize.lsq_linear(A, b, (lower, np.inf), "bvls", 1e-18, max_iter=5000)
    f, g = fbtn.LeastSquares(A, b), fbtn.Box(lower)
    result = fbtn.solve(f, terms=[(g, None)], max_iter=80) if as_terms else fbtn.solve(f, g)
    assert result.converged or as_terms
    assert not result.converged or result.objective <= exact.cost * (1 + 1e-6)
