import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import sklearn.covariance

import fbtn_core as fbtn
from fbtn_prox_matrix import complete_matrix, graphical_lasso, nearest_correlation
from tests.oracle import minimise

HIGHAM = np.array([[1.0, 1, 0], [1, 1, 1], [0, 1, 1]])


def test_completion_equals_cvxpy(rng, backend):
    full = rng.standard_normal((12, 2)) @ rng.standard_normal((2, 9))
    seen = rng.random(full.shape) < 0.6
    full[0, np.argmax(seen[0])] = 0  # a stored zero is a seen entry
    X = cp.Variable(full.shape)
    best = minimise(cp.sum_squares(cp.multiply(seen, X - full)) / 2 + 0.5 * cp.normNuc(X))
    for M in (
        np.where(seen, full, np.nan),
        scipy.sparse.coo_array((full[seen], np.nonzero(seen)), full.shape),
    ):
        result = complete_matrix(M, 0.5, backend=backend)
        assert result.converged and result.gap <= 1e-8
        assert result.objective == pytest.approx(best, rel=1e-7)


def test_completion_of_jester(data):
    with np.load(data / "ratings/jester5k.npz") as file:
        M = scipy.sparse.coo_array(
            (file["rating"], (file["row"], file["col"])), tuple(file["shape"])
        )
    result = complete_matrix(M, 300.0)
    residual = scipy.sparse.coo_array(
        (result.x[M.row, M.col] - M.data, (M.row, M.col)), M.shape
    ).toarray()
    assert result.converged
    assert np.linalg.norm(residual, 2) == pytest.approx(300, rel=1e-6)
    assert -np.vdot(residual, result.x) == pytest.approx(
        300 * np.linalg.norm(result.x, "nuc"), rel=1e-6
    )


def assert_correlation(X, floor=0.0):
    assert np.all(np.diag(X) == 1) and np.array_equal(X, X.T)
    assert np.linalg.eigvalsh(X)[0] >= floor - 1e-9


def test_highams_example(backend):
    result = nearest_correlation(backend.from_host(HIGHAM))
    X = backend.to_host(result.x)
    assert result.converged
    assert_correlation(X)
    np.testing.assert_allclose(X[np.triu_indices(3, 1)], [0.7607, 0.1573, 0.7607], atol=5e-5)
    assert nearest_correlation(X).objective < 1e-20
    assert nearest_correlation(backend.from_host(HIGHAM), warm_start=result).iterations <= 1


def test_fixed_entries_and_a_floor_equal_cvxpy(rng, backend):
    G = np.triu(rng.uniform(-1, 1, (8, 8)), 1)
    G = G + G.T + np.eye(8)
    fixed = np.zeros((8, 8), dtype=bool)
    fixed[0, 1] = fixed[5, 2] = True
    X = cp.Variable((8, 8), symmetric=True)
    constraints = [X >> 0.05 * np.eye(8), cp.diag(X) == 1, X[fixed] == G[fixed]]
    best = minimise(cp.sum_squares(X - G) / 2, constraints)
    result = nearest_correlation(G, fixed=fixed, min_eigenvalue=0.05, backend=backend)
    assert result.converged and result.objective == pytest.approx(best, rel=1e-7)
    assert_correlation(result.x, 0.05)
    np.testing.assert_allclose(result.x[fixed], G[fixed], rtol=0, atol=1e-8)


def test_impossible_fixed_entries_are_infeasible():
    with pytest.warns(fbtn.ConvergenceWarning, match="infeasible"):
        result = nearest_correlation(HIGHAM, fixed=np.ones((3, 3), dtype=bool))
    assert result.status == "infeasible"
    assert_correlation(result.x)


def test_published_invalid_matrices_are_repaired(data):
    texts = [path for path in (data / "correlation").glob("*.txt") if path.stem != "license"]
    for G in [*map(np.loadtxt, texts), scipy.io.loadmat(data / "correlation/usgs13.mat")["A"]]:
        result = nearest_correlation(G)
        assert result.converged and result.iterations <= 12
        assert_correlation(result.x)
        # The dual value at the multipliers bounds the optimum from below.
        kept = np.maximum(np.linalg.eigvalsh(G + np.diag(result.duals[0])), 0)
        bound = (np.sum(G * G) - kept @ kept) / 2 + result.duals[0].sum()
        assert result.objective == pytest.approx(bound, rel=1e-6)


def test_graphical_lasso_equals_scikit_learn(rng, backend):
    S = np.cov(rng.standard_normal((40, 25)) @ (np.eye(25) + 0.3 * np.eye(25, k=1)), rowvar=False)
    expected = sklearn.covariance.graphical_lasso(S, 0.15, tol=1e-10, enet_tol=1e-12, max_iter=500)[
        1
    ]
    result = graphical_lasso(S, 0.15, backend=backend)
    assert result.converged
    np.testing.assert_allclose(result.x, expected, atol=1e-6)
    np.testing.assert_array_equal(result.x == 0, expected == 0)


def test_a_singular_covariance():
    result = graphical_lasso(np.ones((2, 2)), 0.01)
    assert result.converged
    np.testing.assert_allclose(result.x, np.array([[1, -0.99], [-0.99, 1]]) / 0.0199, rtol=1e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: complete_matrix(np.full((2, 2), np.nan), 1), "no entry"),
        (lambda: complete_matrix([[1, np.inf]], 1), "M contains inf"),
        (lambda: nearest_correlation([[1, 0.5], [0, 1]]), "not symmetric"),
        (lambda: nearest_correlation(HIGHAM, min_eigenvalue=1), "min_eigenvalue"),
        (lambda: nearest_correlation(HIGHAM, fixed=[True]), "mask"),
        (lambda: graphical_lasso(np.diag([1, 0]), 0.1), "positive diagonal"),
        (lambda: graphical_lasso(np.eye(2), -1), "weight"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_completion_takes_masks_and_pandas_na(rng):
    M = np.where(rng.random((6, 5)) < 0.7, rng.integers(1, 6, (6, 5)), np.nan)
    masked = np.ma.masked_array(np.nan_to_num(M, nan=99).astype(int), np.isnan(M))
    for given in (masked, pd.DataFrame(M).astype("Float64"), pd.DataFrame(M).astype("Int64")):
        np.testing.assert_allclose(complete_matrix(given, 1.0).x, complete_matrix(M, 1.0).x)


def test_the_graphical_lasso_of_strongly_correlated_genes(data):
    S = np.corrcoef(np.load(data / "wide/eyedata.npz")["X"], rowvar=False)
    result = graphical_lasso(S, 0.3)
    assert result.converged and result.objective == pytest.approx(86.368062, abs=1e-6)
