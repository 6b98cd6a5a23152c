"""What the presolve takes out does not change the answer, and gets its multipliers back."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse

import fbtn_core as fbtn
from fbtn_prox_polyhedral import Simplex

INF = np.inf


@pytest.mark.parametrize("container", [np.array, scipy.sparse.csr_array])
@pytest.mark.parametrize("seed", range(10))
def test_the_multipliers_of_the_users_rows_are_restored(seed, container):
    rng = np.random.default_rng(seed)
    general, inside = rng.standard_normal((3, 7)), rng.standard_normal(7)
    singles = rng.standard_normal((4, 1)) * np.eye(7)[[1, 2, 2, 3]]
    C = np.vstack([general, singles, np.zeros(7), general[0], -2 * general[1]])
    lower, upper = C @ inside - rng.random(10), C @ inside + rng.random(10)
    lower[3] = upper[3] = C[3] @ inside
    floor, cap = np.r_[inside[0], inside[1:] - 0.5], np.r_[inside[0], np.full(6, INF)]
    target = 5 * rng.standard_normal(7)
    terms = [(fbtn.Box(lower, upper), container(C))]
    result = fbtn.solve(fbtn.LeastSquares(None, target), fbtn.Box(floor, cap), terms=terms)

    x = cp.Variable(7)
    constraints = [C @ x >= lower, C @ x <= upper, x >= floor, x[0] == cap[0]]
    cp.Problem(cp.Minimize(cp.sum_squares(x - target)), constraints).solve(solver="CLARABEL")
    assert result.converged
    np.testing.assert_allclose(result.x, x.value, atol=1e-5)
    (y,), image = result.duals, C @ result.x
    np.testing.assert_allclose(y * (image - np.where(y > 0, upper, lower)), 0, atol=1e-7)
    slope = (result.x - target + y @ C)[1:]
    np.testing.assert_allclose(np.minimum(slope, (result.x - floor)[1:]), 0, atol=1e-7)


@pytest.mark.parametrize(
    ("C", "lower", "upper"),
    [
        ([[0, 0]], [1], [2]),
        ([[1, 0], [2, 0]], [1, -INF], [INF, 1]),
        ([[1, 1], [-2, -2]], [1, 0], [INF, INF]),
    ],
)
def test_rows_that_contradict_each_other_give_a_ray(C, lower, upper):
    terms = [(fbtn.Box(lower, upper), np.array(C, float))]
    with pytest.warns(fbtn.ConvergenceWarning):
        result = fbtn.solve(fbtn.Quadratic(np.eye(2)), terms=terms)
    (y,) = result.duals
    assert result.status == "infeasible"
    np.testing.assert_allclose(y @ C, 0, atol=1e-7 * abs(y).max())
    assert y @ np.where(y > 0, upper, np.where(y < 0, lower, 0)) < 0


def test_a_row_of_rounding_noise_holds_already():
    factor = np.full(30, 0.1)
    factor -= factor.mean()
    assert factor.any()
    result = fbtn.solve(fbtn.Quadratic(np.eye(30)), Simplex(), terms=[(fbtn.Box(0, 0), factor)])
    assert result.converged
    np.testing.assert_allclose(result.x, 1 / 30)


def test_noise_from_float64_is_still_noise_in_float32():
    row = np.array([0.1 + 0.2 - 0.3, 0.7 + 0.1 - 0.8], np.float32)
    assert row.all()
    f = fbtn.LeastSquares(None, np.array([1, 3], np.float32))
    np.testing.assert_allclose(fbtn.solve(f, terms=[(fbtn.Box(0, 0), row)]).x, [1, 3], rtol=1e-5)


def test_a_real_row_in_tiny_units_counts():
    terms = [(fbtn.Box(0, 0), 1e-12 * np.array([1, -1.0]))]
    result = fbtn.solve(fbtn.LeastSquares(None, [1.0, 3.0]), terms=terms)
    np.testing.assert_allclose(result.x, 2)


def test_a_row_that_could_be_either_gets_a_warning():
    terms = [(fbtn.Box(0, 0), 1e-16 * np.array([np.pi, -np.e]))]
    with pytest.warns(UserWarning, match=r"row 0 of terms\[0\] is as small as the rounding"):
        fbtn.solve(fbtn.LeastSquares(None, [1.0, 3.0]), terms=terms)


def test_dense_arrays_of_zeros_give_the_answer_of_sparse_ones():
    size, rng = 1500, np.random.default_rng(0)
    H = scipy.sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(size, size))
    C = scipy.sparse.diags_array([1.0, -2.0], offsets=[0, 1], shape=(size - 1, size))
    q = rng.standard_normal(size)
    sparse, dense = (
        fbtn.solve(fbtn.Quadratic(form(H), q), terms=[(fbtn.Box(-0.3, 0.3), form(C))])
        for form in (scipy.sparse.csc_array, lambda each: each.toarray())
    )
    assert dense.converged
    assert dense.counts["symbolic_analyses"] == sparse.counts["symbolic_analyses"] == 1
    np.testing.assert_allclose(dense.x, sparse.x, atol=1e-9)
