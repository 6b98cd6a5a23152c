"""Columns and targets far from zero, beside an intercept or a constant column."""

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import fbtn_core as fbtn
from fbtn_core.extend import as_linear_map
from fbtn_core.linalg.shear import sheared

CONTAINERS = {"dense": np.asarray, "sparse": scipy.sparse.csr_array, "operator": aslinearoperator}
LOSSES = {
    "squares": (fbtn.LeastSquares, lambda z: z),
    "two outputs": (fbtn.LeastSquares, lambda z: np.c_[z, np.sin(z)]),
    "huber": (fbtn.Huber, lambda z: z),
    "logistic": (fbtn.Logistic, np.sign),
    "squared hinge": (fbtn.SquaredHinge, np.sign),
    "poisson": (fbtn.Poisson, lambda z: np.round(np.abs(z))),
    "multinomial": (fbtn.Multinomial, lambda z: np.digitize(z, [-1, 1])),
}


def moved_columns(rng, dtype=np.float64, rows=80):
    """A matrix, the same with two columns moved far away exactly, and noisy predictions."""
    offsets = np.array([1, 0, -3, 0], dtype) * (1e9 if dtype == np.float64 else 1e3)
    far = rng.standard_normal((rows, 4)).astype(dtype) + offsets
    near = far - offsets
    return near, far, (near @ [1, -1, 0.5, 0] + 2 * rng.standard_normal(rows)).astype(dtype)


@pytest.mark.parametrize("method", ["auto", "fbtn", "fista"])
def test_a_line_through_timestamps(method, backend):
    seconds, b = 1.7e9 + np.arange(6.0)[:, None], [0, 1.2, 1.9, 3.1, 4.2, 4.8]
    result = fbtn.solve(
        fbtn.LeastSquares(seconds, b, intercept=True), method=method, backend=backend
    )
    assert result.converged and result.x == pytest.approx([0.977143], abs=1e-6)
    assert np.mean(seconds @ result.x + result.intercept) == pytest.approx(np.mean(b), abs=1e-5)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("origin", ["intercept", "column"])
@pytest.mark.parametrize("name", LOSSES)
def test_moving_columns_changes_neither_slopes_nor_work(name, origin, container, dtype, rng):
    near, far, z = moved_columns(rng, dtype)
    loss, y = LOSSES[name][0], LOSSES[name][1](z).astype(dtype)
    weights = np.r_[np.full(4, 0.5), 0][: 4 + (origin == "column")]
    g = fbtn.L1(weights[:, None] if name in ("two outputs", "multinomial") else weights)

    def fit(A):
        A = A if origin == "intercept" else np.c_[A, np.full(len(A), 3, dtype)]
        return fbtn.solve(loss(CONTAINERS[container](A), y, intercept=origin == "intercept"), g)

    plain, moved = fit(near), fit(far)
    assert moved.converged and moved.iterations <= plain.iterations + 3
    np.testing.assert_allclose(moved.x[:4], plain.x[:4], atol=1e-6 if dtype == np.float64 else 1e-3)
    assert moved.objective == pytest.approx(plain.objective, rel=1e3 * float(np.finfo(dtype).eps))


@pytest.mark.parametrize("loss", [fbtn.LeastSquares, fbtn.Huber])
def test_moving_the_targets_moves_the_intercept_alone(loss, rng, backend):
    A, _, z = moved_columns(rng)
    y = (z + 1e12) - 1e12
    plain, moved = (
        fbtn.solve(loss(A, each, intercept=True), fbtn.L1(), backend=backend)
        for each in (y, y + 1e12)
    )
    np.testing.assert_allclose(moved.x, plain.x, atol=1e-8)
    assert moved.intercept == pytest.approx(plain.intercept + 1e12, abs=1e-3)


@pytest.mark.parametrize(
    ("model", "container"),
    [(model, each) for model in ("quantile", "constrained") for each in CONTAINERS]
    + [("svm", "dense"), ("svm", "sparse")],
)
def test_moving_columns_under_terms(model, container, rng):
    near, far, z = moved_columns(rng)
    z = (z + 1e9) - 1e9

    def fit(X, level):
        A = np.c_[X, np.ones(len(X))]
        if model == "svm":
            margins = CONTAINERS[container](np.sign(z)[:, None] * A)
            return fbtn.solve(
                fbtn.Quadratic(np.diag([1, 1, 1, 1, 0])), terms=[(fbtn.Hinge(), margins)]
            )
        if model == "quantile":
            kinked = fbtn.Shifted(fbtn.Pinball(0.71), -z - level)
            return fbtn.solve(None, terms=[(kinked, CONTAINERS[container](-A))])
        f = fbtn.LeastSquares(CONTAINERS[container](A), z + level)
        return fbtn.solve(f, terms=[(fbtn.Box(0, 0), [[1, 1, 1, 1, 0]])])

    plain, moved = fit(near, 0), fit(far, 1e9)
    assert moved.converged and moved.iterations <= plain.iterations + 5
    np.testing.assert_allclose(moved.x[:4], plain.x[:4], atol=1e-6)


def test_a_quantile_of_prices_by_year_and_income(rng):
    X = rng.normal(size=(1000, 3))
    y = 3e5 + 2e4 * (X.sum(1) + (1 + X[:, 0] ** 2) * rng.normal(size=1000))
    A, kinked = np.c_[np.ones(1000), X * [5, 2e4, 1] + [2010, 6e4, 0]], fbtn.Pinball(0.9)
    result = fbtn.solve(None, terms=[(fbtn.Shifted(kinked, -y), -A)])
    assert result.converged and result.counts["factorizations"] < 150
    assert (result.objective, kinked(y - A @ result.x)) == pytest.approx(
        [9630474.6007] * 2, rel=1e-9
    )


def test_rows_of_no_weight_may_hold_anything(rng):
    near, far, z = moved_columns(rng)
    weights = rng.choice([0, 1, 2.0], len(z))
    far[weights == 0] = 0
    for A in (far, scipy.sparse.csc_array(far)):
        plain, moved = (
            fbtn.solve(fbtn.LeastSquares(each, z, sample_weight=weights, intercept=True))
            for each in (near, A)
        )
        np.testing.assert_allclose(moved.x, plain.x, atol=1e-8)


def test_a_sparse_matrix_gains_no_entry_and_is_left_as_it_is(rng):
    A = scipy.sparse.hstack([scipy.sparse.random(200, 30, 0.02), 1e9 + rng.random((200, 1))], "csc")
    before = A.copy()
    moved = sheared(as_linear_map("A", A), np.ones(200), np.r_[np.zeros(30), 1e9])
    assert moved.sparse().nnz == A.nnz and (before != A).nnz == 0


def test_a_penalised_constant_column_is_part_of_the_problem(rng):
    A, b = np.c_[np.ones(30), 100 + rng.standard_normal(30)], rng.standard_normal(30) + 500
    result = fbtn.solve(fbtn.LeastSquares(A, b), fbtn.Box(None, [5, np.inf]))
    np.testing.assert_allclose(result.x, [5, A[:, 1] @ (b - 5) / (A[:, 1] @ A[:, 1])])


def test_starts_callbacks_paths_and_derivatives_see_the_users_unknowns(rng):
    A, b = np.c_[np.ones(30), 100 + rng.standard_normal(30)], rng.standard_normal(30) + 500
    f, seen, exact = fbtn.LeastSquares(A, b), [], np.linalg.lstsq(A, b)[0]
    result = fbtn.solve(f, callback=lambda record: seen.append(record.x))
    np.testing.assert_allclose([result.x, seen[-1]], [exact, exact], rtol=1e-8)
    assert fbtn.solve(f, warm_start=result).iterations <= 1
    derivative = fbtn.sensitivity(f, None, result)([1, 2])
    np.testing.assert_allclose(derivative, -np.linalg.solve(A.T @ A, [1, 2]), rtol=1e-6)
    path = fbtn.solve_path(f, lambda weight: fbtn.L1([weight, 0]), [0, 1e9, 0])
    np.testing.assert_allclose([path[0].x, path[2].x], [exact, exact], rtol=1e-7)
    assert path[1].x[0] == 0


def test_an_intercept_beside_another_terms_constant_column(rng):
    A, B = 50 + rng.standard_normal((30, 2)), np.c_[np.ones(20), 100 + rng.standard_normal(20)]
    a, b = rng.standard_normal(30), 300 + rng.standard_normal(20)
    result = fbtn.solve(fbtn.LeastSquares(A, a, intercept=True) + fbtn.LeastSquares(B, b))
    stacked = np.block([[A, np.ones((30, 1))], [B, np.zeros((20, 1))]])
    np.testing.assert_allclose([*result.x, result.intercept], np.linalg.lstsq(stacked, [*a, *b])[0])
