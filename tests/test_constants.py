"""A huge part of the objective that x cannot change must hide no error in x."""

import numpy as np
import pytest
import scipy.sparse

import fbtn_core as fbtn

METHODS = ["auto", "fbtn", "fista"]


def filled(fill, dtype=np.float64, count=5):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 5))
    y = X @ [1, 2, 0, 0, -1] + 0.1 * rng.normal(size=200)
    y[:count] = fill
    return X.astype(dtype), y.astype(dtype)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("fill", [1e9, 1e20, 9.97e36, "largest"])
def test_fill_values_under_hubers_loss(fill, dtype, method):
    X, y = filled(np.finfo(dtype).max if fill == "largest" else fill, dtype)
    result = fbtn.solve(fbtn.Huber(X, y, 1, intercept=True), fbtn.L1(2), method=method)
    assert result.converged
    np.testing.assert_allclose(result.x, [0.9925, 1.9969, -0.0042, 0, -0.9882], atol=1e-4)


@pytest.mark.parametrize("g", [None, fbtn.Box(-1, 1), fbtn.L2Norm(3)], ids=["free", "box", "norm"])
@pytest.mark.parametrize(("count", "intercept"), [(5, True), (80, True), (130, False)])
def test_huge_outliers_act_as_moderate_ones(count, intercept, g, backend):
    moderate, huge = (
        fbtn.Huber(scipy.sparse.csr_array(X), y, intercept=intercept)
        for X, y in (filled(-100, count=count), filled(-3.4e38, count=count))
    )
    result = fbtn.solve(huge, g, backend=backend)
    assert result.converged and result.objective == pytest.approx(count * 3.4e38)
    np.testing.assert_allclose(result.x, fbtn.solve(moderate, g).x, atol=1e-7)
    np.testing.assert_allclose(huge.gradient(result.x), moderate.gradient(result.x), atol=1e-9)
    assert fbtn.lambda_max(huge, fbtn.L1) == pytest.approx(fbtn.lambda_max(moderate, fbtn.L1))


@pytest.mark.parametrize("outlier", [1e12, 1e36, np.finfo(float).max])
def test_a_median(outlier, backend):
    kinked = fbtn.Shifted(fbtn.Pinball(), [-1, -2, -3, -4, -outlier])
    result = fbtn.solve(None, terms=[(kinked, -np.ones((5, 1)))], backend=backend)
    assert result.converged and result.x == pytest.approx([3], rel=1e-7)
    assert result.objective == pytest.approx(outlier / 2, rel=1e-11)


def test_a_quantile_regression_with_fill_values():
    def fit(X, y):
        return fbtn.solve(None, fbtn.L1(), terms=[(fbtn.Shifted(fbtn.Pinball(0.3), -y), -X)])

    np.testing.assert_allclose(fit(*filled(9.97e36)).x, fit(*filled(100)).x, atol=1e-7)


def test_a_fit_that_does_follow_the_far_targets():
    y = np.array([1, 2, 3, 4, 5, 6, 1e7, 1e30])
    kinked = fbtn.Shifted(fbtn.Pinball(0.8), -y)
    assert fbtn.solve(None, terms=[(kinked, -np.ones((8, 1)))]).x == pytest.approx([1e7])
    own_column = np.c_[np.ones(8), y == 1e7]
    result = fbtn.solve(fbtn.Huber(own_column, y, 10.0))
    assert result.converged and result.x == pytest.approx([31 / 6, 1e7 - 31 / 6], rel=1e-7)


def test_a_far_kink_in_g(rng):
    f = fbtn.LeastSquares(rng.standard_normal((9, 3)), rng.standard_normal(9))
    far, near = (fbtn.solve(f, fbtn.Shifted(fbtn.L1(), [0.1, 0.2, each])) for each in (1e30, 50))
    np.testing.assert_allclose(far.x, near.x, atol=1e-8)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("g", [None, fbtn.L1(2), fbtn.Box(-1, 1)], ids=["free", "l1", "box"])
@pytest.mark.parametrize("source", ["a row of zeros", "a callable", "a sum"])
def test_a_constant_in_f(source, g, method):
    X, y = filled(0, count=0)
    plain = (
        fbtn.Logistic(X, y + 3 * np.sin(9 * y) > 0)
        if source == "a callable"
        else fbtn.LeastSquares(X, y)
    )
    f = {
        "a row of zeros": lambda: fbtn.LeastSquares(np.r_[X, np.zeros((1, 5))], np.r_[y, 1e20]),
        "a callable": lambda: fbtn.Smooth(lambda x: plain(x) + 1e40, plain.gradient),
        "a sum": lambda: plain + fbtn.LeastSquares(np.zeros((1, 5)), [1e9]),
    }[source]()
    result = fbtn.solve(f, g, np.full(5, 3.0), method=method)
    assert result.converged
    np.testing.assert_allclose(result.x, fbtn.solve(plain, g).x, atol=1e-6)


@pytest.mark.parametrize("loss", [fbtn.LeastSquares, fbtn.Huber])
def test_a_constant_under_terms(loss):
    X, y = filled(0, count=0)
    terms = [(fbtn.Box(0, 0), np.ones((1, 5)))]
    result = fbtn.solve(loss(np.r_[X, np.zeros((1, 5))], np.r_[y, 1e20]), fbtn.L1(), terms=terms)
    assert result.converged
    np.testing.assert_allclose(
        result.x, fbtn.solve(loss(X, y), fbtn.L1(), terms=terms).x, atol=1e-6
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("force", [1e12, 1e30])
@pytest.mark.filterwarnings("ignore::fbtn_core.ConvergenceWarning")
def test_a_huge_force_on_a_bound(force, method):
    X, y = filled(0, count=0)
    f = fbtn.LeastSquares(scipy.sparse.block_diag([X, scipy.sparse.eye_array(1)]), np.r_[y, force])
    expected = np.r_[np.linalg.lstsq(X, y)[0], 5]
    kept = fbtn.solve(f, fbtn.Box(-5, 5), method=method, max_iter=300)
    assert kept.converged or method != "auto"
    for result in (kept, fbtn.solve(f, terms=[(fbtn.Box(-5, 5), None)], max_iter=30)):
        assert not result.converged or np.allclose(result.x, expected, atol=1e-4)


def test_an_offset_that_drowns_x_is_no_convergence():
    g = fbtn.Shifted(fbtn.GroupL2([0, 0, 1, 1, 2, 2]), [1e36, 1e36, 3, 4, 1, 2])
    with pytest.warns(fbtn.ConvergenceWarning, match="lost in its rounding"):
        assert fbtn.solve(fbtn.Quadratic(np.eye(6)), g).status == "stalled"


@pytest.mark.parametrize("offset", [1e14, 1e20])
@pytest.mark.filterwarnings("ignore::fbtn_core.ConvergenceWarning")
def test_nor_is_it_under_terms(offset, rng):
    A, b = rng.standard_normal((30, 6)), rng.standard_normal(30)
    terms = [(fbtn.Shifted(fbtn.L2Norm(), np.full(6, offset)), np.eye(6))]
    result = fbtn.solve(fbtn.LeastSquares(A, b), terms=terms, max_iter=60)
    exact = np.linalg.solve(A.T @ A, A.T @ b + 6**-0.5)  # so far away, the norm is linear
    assert not result.converged or np.allclose(result.x, exact, rtol=0, atol=1e-9)
