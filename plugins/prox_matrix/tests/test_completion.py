import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse

import fbtn_core as fbtn
from fbtn_core.extend import NUMPY
from fbtn_prox_matrix import LowRank, complete_matrix
from fbtn_prox_matrix.low_rank import from_factors
from fbtn_prox_matrix.misfit import Misfit
from fbtn_prox_matrix.seen import seen_on


def ratings(rng, shape, rank, share, noise=0.1):
    number = int(share * shape[0] * shape[1])
    rows, columns = np.divmod(np.unique(rng.integers(0, shape[0] * shape[1], number)), shape[1])
    left, right = (rng.standard_normal((size, rank)) for size in shape)
    values = np.vecdot(left[rows], right[columns]) + noise * rng.standard_normal(len(rows))
    return scipy.sparse.coo_array((values, (rows, columns)), shape)


def true_gap(M, weight, X):
    misfit = M.data - X[M.row, M.col]
    norm = np.linalg.norm(scipy.sparse.coo_array((misfit, M.coords), M.shape).toarray(), 2)
    dual = misfit * min(1, weight / norm)
    primal = misfit @ misfit / 2 + weight * np.linalg.norm(X, "nuc")
    return (primal - dual @ (M.data - dual / 2)) / primal


@pytest.mark.parametrize("seed", range(12))
def test_the_gap_bounds_the_true_one(seed):
    rng = np.random.default_rng(seed)
    shape, share = rng.integers(20, 120, 2), (0.07, 0.3, 2.0)[seed % 3]
    M = ratings(rng, tuple(shape), 2, share) * 10.0 ** rng.integers(-8, 9)
    weight = rng.uniform(0.2, 0.7) * np.linalg.norm(M.toarray(), 2)
    result = complete_matrix(M, weight)
    assert result.converged and true_gap(M, weight, result.x) <= result.gap + 1e-13 <= 2e-8
    with pytest.warns(fbtn.ConvergenceWarning):
        early = complete_matrix(M, weight, max_iter=1)
    assert true_gap(M, weight, early.x) <= early.gap + 1e-13


def test_few_entries_on_every_backend(rng, backend):
    M = ratings(rng, (90, 70), 1, 0.075)
    result = complete_matrix(M, 4.0, backend=backend, factored=True)
    assert result.converged and true_gap(M, 4.0, result.x.toarray()) <= 1e-8


def test_no_array_has_the_size_of_the_matrix(rng):
    M = ratings(rng, (6000, 3000), 2, 0.01)
    tracemalloc.start()
    result = complete_matrix(M, 15.0, factored=True, tol=1e-5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.converged and len(result.x.s) == 2 and result.counts["cg_steps"] < 60
    assert peak < 6000 * 3000 * 8 / 4
    misfit = scipy.sparse.csr_array((M.data - result.x.entries(*M.coords), M.coords), M.shape)
    largest = scipy.sparse.linalg.svds(misfit, 1, return_singular_vectors=False, rng=0)[0]
    assert largest == pytest.approx(15.0, rel=1e-4)


def test_a_missed_singular_value_fails_the_proof(rng):
    values = np.r_[3.0, rng.uniform(0.1, 0.5, 1999)]
    seen = seen_on(scipy.sparse.diags_array(values, format="csr"), NUMPY)
    misfit = Misfit(seen, from_factors(np.zeros((2000, 0)), np.zeros((2000, 0))))
    misfit.explore(np.eye(2000)[:, 1:9], 3)
    assert misfit.rest_norm < 0.5
    assert misfit.proven_gap(1.0) >= misfit.gap(1.0, 3.0) > 0.4
    misfit = Misfit(seen, misfit.x)
    misfit.explore(rng.standard_normal((2000, 8)), 3)
    assert misfit.rest_norm == pytest.approx(3) and misfit.proven_gap(5.0) == 0


def test_factors_are_a_singular_value_decomposition(rng):
    M = ratings(rng, (30, 40), 3, 0.5)
    x, dense = (complete_matrix(M, 1.0, factored=each).x for each in (True, False))
    assert isinstance(x, LowRank) and x.shape == (30, 40) and np.all(np.diff([*x.s, 0]) < 0)
    for vectors in (x.U, x.Vt.T):
        np.testing.assert_allclose(vectors.T @ vectors, np.eye(len(x.s)), atol=1e-10)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(x)).toarray(), dense, atol=1e-12)
    np.testing.assert_allclose(x.entries([[0], [-1]], [3, 4]), dense[[[0], [-1]], [3, 4]])
    assert x.entries([], []).shape == (0,)
    with pytest.raises(IndexError, match="rows run from 30"):
        x.entries([30], [0])
    with pytest.raises(TypeError, match="integers"):
        x.entries([0], [0.5])


def test_starts_methods_and_callbacks(rng):
    M, seen = ratings(rng, (30, 40), 2, 0.4), []
    result = complete_matrix(M, 1.0, factored=True, callback=seen.append)
    assert isinstance(seen[-1].x, LowRank) and "30, 40" in repr(result)
    for start in ({"warm_start": result}, {"x0": result.x.toarray()}):
        assert complete_matrix(M, 1.0, **start).iterations <= 1
    other = complete_matrix(M, 1.0, method="fista", warm_start=result, factored=True)
    np.testing.assert_allclose(other.x.s, result.x.s, rtol=1e-6)
    with pytest.raises(ValueError, match="x0 has shape"):
        complete_matrix(M, 1.0, x0=np.zeros((2, 2)))
    assert not complete_matrix(M, 1e6).x.any()


def test_empty_lines_and_columns_in_other_units(rng):
    M = ratings(rng, (20, 10), 3, 0.7)
    used = (M.row != 4) & (M.col != 2)
    values = (M.data * np.logspace(0, 4, 10)[M.col])[used]
    M = scipy.sparse.coo_array((values, (M.row[used], M.col[used])), M.shape)
    result = complete_matrix(M, 1.0)
    assert result.converged and true_gap(M, 1.0, result.x) <= 1.1e-8
    assert abs(result.x[4]).max() < 1e-4 and abs(result.x[:, 2]).max() < 1e-4


def test_a_tiny_weight_finds_the_true_rank(rng):
    result = complete_matrix(ratings(rng, (150, 100), 3, 0.35, noise=0), 1e-3, factored=True)
    assert result.converged and len(result.x.s) == 3 and result.iterations < 40
