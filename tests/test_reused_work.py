"""Work that is done once, or on few entries, gives the answers of doing it all."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator
from sklearn.linear_model import Lasso

import fbtn_core as fbtn
from benchmarks import data as datasets
from fbtn_core.backends import compiled
from fbtn_core.backends.dense import DenseMap
from fbtn_core.linalg.kept_gram import KeptGram
from fbtn_core.testing import check_prox
from fbtn_prox_polyhedral import L1Ball, Simplex, SortedL1

needs_kernels = pytest.mark.skipif(not compiled.AVAILABLE, reason="the C kernels are not built")


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csc_array])
@pytest.mark.parametrize("outputs", [(), (3,)])
def test_a_path_on_tall_data_hardly_reads_it(form, outputs, rng):
    A, weights = rng.standard_normal((4000, 30)) + np.arange(30), rng.random(4000)
    B = A @ rng.standard_normal((30, *outputs)) + rng.standard_normal((4000, *outputs))
    f = fbtn.LeastSquares(form(A), B, sample_weight=weights, intercept=True)
    path = fbtn.solve_path(f, fbtn.L1, 40)
    assert sum(result.counts["products"] for result in path) <= 40
    for result, value in list(zip(path, path.values, strict=True))[5::11]:
        theirs = Lasso(value / weights.sum(), tol=1e-13).fit(A, B, weights)
        np.testing.assert_allclose(result.x, theirs.coef_.T, atol=1e-7)
        np.testing.assert_allclose(result.intercept, theirs.intercept_, atol=1e-5)


def test_an_exact_fit_on_tall_data_loses_no_digits(rng):
    A, x = rng.standard_normal((5000, 20)), rng.standard_normal(20)
    b = A @ x + 1e-7 * rng.standard_normal(5000)
    result = fbtn.solve(fbtn.LeastSquares(A, b))
    assert result.objective == pytest.approx(np.linalg.lstsq(A, b)[1][0] / 2, rel=1e-6)


@pytest.mark.parametrize("centred", [False, True])
def test_a_kept_gram_matrix_grows_by_columns(centred, rng, backend):
    A, weights = rng.standard_normal((1500, 1600)), rng.random(1500)
    matrix = DenseMap(backend, backend.from_host(A))
    gram = KeptGram(matrix, backend.from_host(weights), backend.from_host(A[0]), centred)
    shifted = A - centred * np.average(A, axis=0, weights=weights)
    for first, (index, scale) in enumerate([(np.arange(400), 1.0), (np.arange(20, 430), 2.0)]):
        block = gram.restrict(backend.from_host(index), backend.from_host(scale + 0 * index))
        assert (block.dense_work(len(index)) < gram.dense_work(len(index))) == bool(first)
        expected = scale**2 * shifted[:, index].T * weights @ shifted[:, index]
        np.testing.assert_allclose(backend.to_host(block.dense()), expected, atol=1e-9)


@needs_kernels
def test_many_small_problems_share_one_gram_matrix(rng):
    A, B = rng.random((30, 8)), rng.standard_normal((30, 500))
    result = fbtn.solve(fbtn.LeastSquares(A, B), fbtn.NonNegative())
    np.testing.assert_allclose(result.x.T, [scipy.optimize.nnls(A, b)[0] for b in B.T], atol=1e-9)
    assert result.iterations <= 3 and result.counts["products"] <= 8


@needs_kernels
def test_a_large_support_needs_no_factorisation():
    A, y = datasets.documents(4000, 10_000, 40)
    result = fbtn.solve(fbtn.Logistic(A, y), fbtn.L1(0.01 * abs(A.T @ y).max()), tol=1e-6)
    assert result.converged and np.count_nonzero(result.x) > 700
    assert result.counts["factorizations"] <= 2 and result.counts["cg_steps"] == 0


class Budget(Simplex):
    """A third party's term with a prox of its own, which declares the capability anew."""

    def proximal(self, v, gamma):
        return super().proximal(v, gamma)

    def on_entries(self, index):
        return self


STEPS = np.r_[np.full(5, 30.0), np.full(795, 20.0)]
SPARSE_TERMS = {
    "simplex": (Simplex(3.0), lambda x: (0, [x >= 0, cp.sum(x) == 3])),
    "a third party's": (Budget(3.0), lambda x: (0, [x >= 0, cp.sum(x) == 3])),
    "ball": (fbtn.Regularized(L1Ball(3.0), 2.0), lambda x: (cp.sum_squares(x), [cp.norm1(x) <= 3])),
    "sorted": (
        SortedL1(STEPS / 2) * 2,
        lambda x: (20 * cp.norm1(x) + 10 * cp.sum_largest(cp.abs(x), 5), []),
    ),
}


@pytest.mark.parametrize("name", SPARSE_TERMS)
def test_terms_that_are_not_separable_get_working_sets(name):
    (A, b), (g, written), x = (
        datasets.gaussian(40, 800, 0.5, 5),
        SPARSE_TERMS[name],
        cp.Variable(800),
    )
    penalty, constraints = written(x)
    best = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / 2 + penalty), constraints).solve(
        "CLARABEL"
    )
    result = fbtn.solve(fbtn.LeastSquares(A, b), g)
    assert result.converged and result.objective == pytest.approx(best, rel=1e-7)
    assert result.counts["products"] <= 30


def test_a_dense_solution_on_a_large_simplex_is_reached(rng):
    target = rng.random(5000) / 2500
    result = fbtn.solve(fbtn.LeastSquares(None, target), Simplex())
    np.testing.assert_allclose(result.x, Simplex().prox(target, 1.0).point, atol=1e-11)


def test_check_prox_refutes_a_wrong_restriction():
    class Wrong(Budget):
        def on_entries(self, index):
            return Simplex(self.radius / 2)

    with pytest.raises(AssertionError, match="on_entries"):
        check_prox(Wrong(), shape=(8,))


@pytest.mark.parametrize("loss", [fbtn.LeastSquares, fbtn.Logistic])
@pytest.mark.parametrize("correlation", [0.2, 0.95])
def test_auto_takes_fewer_products_with_an_operator_than_fista(loss, correlation):
    A, b = datasets.gaussian(150, 400, correlation, 10)
    f, g = loss(aslinearoperator(A), np.sign(b)), fbtn.L1(0.05 * abs(A.T @ np.sign(b)).max())
    auto, fista = fbtn.solve(f, g), fbtn.solve(f, g, method="fista")
    assert auto.objective == pytest.approx(fista.objective, rel=2e-8)
    assert auto.counts["products"] < fista.counts["products"]


def test_a_support_far_beyond_the_rows_is_not_pivoted(rng):
    A, b = rng.standard_normal((30, 3000)), rng.standard_normal(30)
    weight = np.abs(A.T @ b).max()
    tracemalloc.start()
    result = fbtn.solve(fbtn.LeastSquares(A, b), fbtn.ElasticNet(1e-3 * weight, 10 * weight))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.count_nonzero(result.x) > 1000 and peak < 4 * 3000**2  # half of a Gram matrix
    pull = A.T @ (b - A @ result.x)
    expected = np.sign(pull) * np.maximum(np.abs(pull) - 1e-3 * weight, 0) / (10 * weight)
    np.testing.assert_allclose(result.x, expected, atol=1e-8)


@needs_kernels
def test_a_passing_support_does_not_end_the_working_sets_of_wide_data():
    A, b = datasets.gaussian(300, 1500, 0.5, 50)
    f, weight = fbtn.Logistic(A, np.sign(b)), 0.005 * abs(A.T @ np.sign(b)).max()
    tracemalloc.start()
    result = fbtn.solve(f, fbtn.L1(weight))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.gap < 1e-8 and peak < 8 * 1500**2  # one Gram matrix of all the columns
