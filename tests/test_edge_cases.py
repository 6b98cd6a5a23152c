"""Small inputs on which solvers are known to give wrong answers, hang or crash."""

import re

import numpy as np
import pytest
import scipy.sparse

import fbtn_core as fbtn
from fbtn_core import L1, LeastSquares, Logistic
from fbtn_prox_polyhedral import Simplex

A3, B3 = [[1, 0], [1, 1], [1, 2]], [1, 2, 2]
I2 = np.eye(2)

CASES = {
    "zero column": (LeastSquares([[1, 0], [1, 0]], [1, 3]), L1(1), [1.5, 0]),
    "all-zero data": (LeastSquares(np.zeros((2, 2)), [0, 0]), L1(1), [0, 0]),
    "all-zero data, no penalty": (
        LeastSquares(scipy.sparse.csr_array((2, 2)), [0, 0]),
        None,
        [0, 0],
    ),
    "integers and lists": (LeastSquares([[2, 0], [0, 2]], [3, 1]), L1(1), [1.25, 0.25]),
    "unsigned": (
        LeastSquares((2 * I2).astype(np.uint8), np.array([3, 1], np.uint8)),
        L1(1),
        [1.25, 0.25],
    ),
    "no penalty": (LeastSquares(A3, B3), L1(0), [7 / 6, 1 / 2]),
    "a weight near rounding": (LeastSquares(A3, B3), L1(1e-15), [7 / 6, 1 / 2]),
    "a zero weight": (LeastSquares(A3, B3), L1([0, 0.5]), [17 / 12, 1 / 4]),
    "an infinite weight": (LeastSquares(I2, [3, 3]), L1([1, np.inf]), [2, 0]),
    "tiny units": (LeastSquares(1e-6 * I2, [3e-6, -0.5e-6]), L1(1e-12), [2, 0]),
    "separable classes": (Logistic([[-1], [1]], [-1, 1]), L1(0.01), [np.log(199)]),
    "bounds": (LeastSquares([[1, 1], [3, 2]], [2, 3]), fbtn.Box(0, 1), [0.4, 1]),
    "an exact fit within bounds": (
        LeastSquares(A3, np.dot(A3, [0.1, 0.7])),
        fbtn.Box(0, 1),
        [0.1, 0.7],
    ),
    "a target at right angles": (LeastSquares([[0.1], [0.3]], [0.9, -0.3]), None, [0]),
    "repeated eigenvalues": (fbtn.Quadratic(np.eye(600), -np.ones(600)), None, np.ones(600)),
    "a linear program": (fbtn.Linear([1, -1]), fbtn.Box(-2, 3), [-2, 3]),
}


@pytest.fixture(params=["auto", "fbtn", "fista", "fbs"])
def method(request):
    return request.param


@pytest.mark.parametrize("name", CASES)
def test_right_answer(name, method, backend):
    f, g, expected = CASES[name]
    result = fbtn.solve(f, g, method=method, backend=backend)
    assert result.converged
    np.testing.assert_allclose(result.x, expected, atol=1e-6)


def test_an_infinite_weight_adds_nothing_at_zero():
    assert fbtn.solve(*CASES["an infinite weight"][:2]).objective == pytest.approx(7)


def test_duplicate_columns(method, backend):
    result = fbtn.solve(
        LeastSquares([[1, 1], [2, 2]], [1, 2]), L1(1), method=method, backend=backend
    )
    assert result.converged and result.x.min() >= 0
    assert (result.x.sum(), result.objective) == pytest.approx((0.8, 0.9))


def test_float32_and_read_only(method, backend):
    A, b = I2.astype(np.float32), np.array([3, -0.5], np.float32)
    A.flags.writeable = b.flags.writeable = False
    result = fbtn.solve(LeastSquares(A, b), L1(np.ones(2)), method=method, backend=backend)
    assert result.converged and result.x.dtype == np.float32
    np.testing.assert_allclose(result.x, [2, 0], atol=1e-3)


def test_a_sparse_matrix_with_duplicates_is_left_as_it_is():
    A = scipy.sparse.csc_array(
        (np.array([200, 100, 1], np.uint8), [0, 0, 1], [0, 2, 3]), shape=(2, 2)
    )
    np.testing.assert_allclose(fbtn.solve(LeastSquares(A, [300, 2])).x, [1, 2])
    assert A.data.tolist() == [200, 100, 1]


def test_columns_in_different_units(method, backend):
    f = LeastSquares(np.diag([1e4, 1e-4]), [1e4, 1e-4])
    np.testing.assert_allclose(fbtn.solve(f, L1(0), method=method, backend=backend).x, 1, atol=1e-7)


@pytest.mark.filterwarnings("ignore::fbtn_core.ConvergenceWarning")
def test_unlike_units_that_g_cannot_even_out_give_no_false_converged(method):
    f = LeastSquares(np.diag([1e4, 1e-4]), [1e4, 1e-4])
    result = fbtn.solve(f, fbtn.L2Ball(5), method=method, max_iter=300)
    assert not result.converged or result.objective < 1e-8 * f([1, 0])


@pytest.mark.filterwarnings("ignore::fbtn_core.ConvergenceWarning")
def test_an_objective_that_underflows_is_no_certificate():
    result = fbtn.solve(LeastSquares(I2, [3e-170, 0]), L1(1e-170))
    assert not result.converged or result.x[0] == pytest.approx(2e-170, rel=1e-8, abs=0)


def test_the_intercept_is_not_shrunk(method, backend):
    f = Logistic([[1], [2], [3], [4]], [1, 1, 1, -1], intercept=True)
    result = fbtn.solve(f, L1(100), method=method, backend=backend)
    assert result.converged and result.x.tolist() == [0]
    assert result.intercept == pytest.approx(np.log(3), abs=1e-12)


def test_nan_at_a_trial_point(method):
    f = fbtn.Smooth(lambda x: np.sum(x - np.log(x)), lambda x: 1 - 1 / x)
    result = fbtn.solve(f, x0=[10.0], method=method)
    assert result.converged
    np.testing.assert_allclose(result.x, [1], atol=1e-6)


@pytest.mark.parametrize("start", [0.0, 100.0])
def test_a_steep_start_does_not_loosen_the_verdict(start):
    f = fbtn.Smooth(lambda x: np.sum(np.exp(40 - x) + x), lambda x: 1 - np.exp(40 - x))
    np.testing.assert_allclose(fbtn.solve(f, x0=[start]).x, [40])


@pytest.mark.parametrize(
    ("f", "g"),
    [
        (fbtn.Linear([1]), None),
        (fbtn.Linear([2, 0]), L1(1)),
        (fbtn.Linear([1, -1]), fbtn.NonNegative()),
        (fbtn.Quadratic(np.diag([1, 0]), [1, 1]), None),
        (fbtn.Quadratic([[1, 1], [1, 1]], [1, -2]), fbtn.L1(0.1)),
    ],
)
def test_unbounded(f, g, method):
    with pytest.warns(fbtn.ConvergenceWarning, match="unbounded"):
        result = fbtn.solve(f, g, method=method)
    assert result.status == "unbounded" and np.isfinite(result.x).all()


def test_a_far_bound_is_not_taken_for_unbounded():
    np.testing.assert_allclose(fbtn.solve(fbtn.Linear([1]), fbtn.Box(-1e9, np.inf)).x, [-1e9])


def test_a_sparse_group_with_a_weight_per_entry():
    g = fbtn.SparseGroup([0, 0, 1, 1], l1=[1, 0, 2, 1], l2=1)
    np.testing.assert_allclose(g.prox(np.array([4.0, 4, 1, 5]), 1.0).point, [2.4, 3.2, 0, 3])


def test_a_rounded_singular_covariance_is_refused_with_the_ridge_that_mends_it(rng):
    H = np.cov(0.01 * rng.standard_normal((300, 60))).round(7)
    with pytest.raises(ValueError, match=f"eigenvalue is {np.linalg.eigvalsh(H)[0]:.2g}") as caught:
        fbtn.Quadratic(H)
    ridge = float(re.search(r"H \+ (\S+) \*", str(caught.value))[1])
    assert ridge < 1e-5 and fbtn.solve(fbtn.Quadratic(H + ridge * np.eye(300)), Simplex()).converged


def quadratic(gradient, lipschitz=None):
    return fbtn.Smooth(lambda x: np.sum((x - [3, -2]) ** 2) / 2, gradient, lipschitz=lipschitz)


@pytest.mark.filterwarnings("ignore::fbtn_core.ConvergenceWarning")
@pytest.mark.parametrize(
    "f",
    [
        quadratic(lambda x: x - [3, -2], lipschitz=1e-6),
        quadratic(lambda x: x - [3, -2], lipschitz=1e20),
        quadratic(lambda x: x - [3, -2.1]),
        quadratic(lambda x: 2 * (x - [3, -2])),
        quadratic(lambda x: [3, -2] - x),
        quadratic(np.zeros_like),
        quadratic(lambda x: x * np.nan),
    ],
)
def test_a_wrong_gradient_or_bound_never_gives_a_false_converged(f, method):
    result = fbtn.solve(f, L1(1), np.zeros(2), method=method, max_iter=300)
    assert np.isfinite(result.x).all()
    assert not result.converged or np.allclose(result.x, [2, -1], atol=1e-6)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: LeastSquares([[1, np.nan]], [1]), "A contains NaN"),
        (lambda: LeastSquares(scipy.sparse.csr_array([[1, np.inf]]), [1]), "A contains inf"),
        (lambda: LeastSquares(I2, [1, np.inf]), "b contains inf"),
        (lambda: LeastSquares(I2, [1, 2, 3]), "b has 3 rows, but A has 2"),
        (lambda: LeastSquares(np.ones((0, 2)), []), "A is empty"),
        (lambda: LeastSquares([1, 2], [1, 2]), "A must have 2 dimensions"),
        (lambda: fbtn.Huber(1j * I2, [1, 2]), "A is complex"),
        (lambda: LeastSquares([["a"]], [1]), "A must hold numbers"),
        (
            lambda: LeastSquares(I2, [1, 2], sample_weight=[1, -1]),
            "sample_weight must not be negative",
        ),
        (lambda: LeastSquares(I2, [1, 2], sample_weight=[1]), "sample_weight has shape"),
        (lambda: Logistic(np.eye(3), [0, 1, 2]), "y has 3 classes"),
        (lambda: Logistic(I2, [1, np.nan]), "y contains NaN"),
        (lambda: Logistic(I2, [1, 1], intercept=True), "only one class"),
        (lambda: fbtn.Poisson(I2, [1, -1]), "y must not be negative"),
        (lambda: fbtn.Huber(I2, [1, 1], 0), "delta must be positive"),
        (lambda: fbtn.Quadratic([[1, 1], [0, 1]], [0, 0]), "H is not symmetric"),
        (lambda: fbtn.Quadratic([[1, 2], [2, 1]], [0, 0]), "H is not positive semidefinite"),
        (lambda: fbtn.Quadratic(np.eye(500) - 0.01), "H is not positive semidefinite"),
        (lambda: fbtn.Quadratic(I2, [0, 0, 0]), "q has shape"),
        (lambda: -1 * fbtn.Linear([1]), "must not be negative"),
        (lambda: fbtn.Linear([1]) + L1(), "pass a nonsmooth term to solve as g"),
        (lambda: fbtn.Linear([1]) + fbtn.Linear([1, 2]), "different shapes"),
        (lambda: fbtn.solve(L1(), L1()), "f must be a smooth term"),
        (lambda: fbtn.solve(fbtn.Linear([1]), 0.1), "g must be a nonsmooth term"),
        (lambda: fbtn.solve(fbtn.Linear([1]), L1([1, 2])), "weight has shape"),
        (lambda: fbtn.solve(fbtn.Linear([1]), x0=[1, 2]), "x0 has shape"),
        (lambda: fbtn.solve(fbtn.Linear([1]), x0=[np.nan]), "x0 contains NaN"),
        (lambda: fbtn.solve(fbtn.Smooth(np.sum, np.ones_like)), "pass x0"),
        (lambda: fbtn.solve(fbtn.Smooth(np.sum, np.sum), x0=[1, 2]), "gradient returned shape"),
        (lambda: fbtn.solve(fbtn.Linear([1]), method="fsita"), "did you mean 'fista'"),
        (lambda: fbtn.solve(fbtn.Linear([1]), linear_solver="colesky"), "did you mean 'cholesky'"),
        (lambda: fbtn.solve(fbtn.Linear([1]), options={"gama": 1}), "did you mean 'gamma'"),
        (lambda: fbtn.solve(fbtn.Linear([1]), options={"eta": 2}), r"eta must lie in \(0, 1\)"),
        (lambda: fbtn.solve(fbtn.Linear([1]), tol=0), "tol must be positive"),
        (lambda: fbtn.solve(fbtn.Linear([1]), max_iter=-1), "max_iter must be at least 0"),
        (lambda: fbtn.solve(fbtn.Linear([1]), warm_start=[1]), "warm_start must be a Result"),
        (lambda: fbtn.get_prox("group_l1"), "did you mean 'group_l2'"),
    ],
)
def test_refusals(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


@pytest.mark.parametrize("solver", ["auto", "cholesky", "cg"])
@pytest.mark.parametrize("name", ["Longley", "Pontius", "Wampler1", "Wampler5", "Filip"])
def test_certified_regressions_of_nist(name, solver, data):
    path = data / f"nist/{name}.dat"
    certified = np.array(re.findall(r"^ +B\d+ +(\S+)", path.read_text(), re.MULTILINE), dtype=float)
    y, *columns = np.loadtxt(path, skiprows=60).T
    powers = np.vander(columns[0], len(certified), increasing=True)
    f = LeastSquares(np.c_[np.ones(len(y)), *columns] if name == "Longley" else powers, y)
    result = fbtn.solve(f, linear_solver=solver, max_iter=150)
    assert result.converged
    assert result.objective <= f(certified) * (1 + 1e-7) + 1e-20 * (y @ y)
