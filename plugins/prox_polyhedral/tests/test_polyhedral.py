import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse

import fbtn_core as fbtn
import fbtn_prox_polyhedral as poly
from fbtn_prox_polyhedral import denoise
from tests.oracle import OperatorSuite

N = 7
_rng = np.random.default_rng(2)
a = np.array([1.0, -2, 0, 0.5, 1, 3, -1])
A, C = _rng.standard_normal((2, N)), _rng.standard_normal((10, N))
DEPENDENT = np.vstack([A, A[0] - A[1], np.zeros(N)])
WEIGHTS = np.array([2, 1.5, 1.5, 1, 0.4, 0.1, 0])


def sorted_l1(x):
    steps = WEIGHTS - np.r_[WEIGHTS[1:], 0]
    return sum(step * cp.sum_largest(cp.abs(x), k + 1) for k, step in enumerate(steps[:-1]))


CASES = {
    "affine set": (poly.AffineSet(A, [1, 2]), N, lambda x: [A @ x == [1, 2]]),
    "dependent sparse rows": (
        poly.AffineSet(scipy.sparse.csr_array(DEPENDENT), [1, 2, -1, 0]),
        N,
        lambda x: [A @ x == [1, 2]],
    ),
    "halfspace": (poly.Halfspace(a, -0.5), N, lambda x: [a @ x <= -0.5]),
    "polyhedron": (poly.Polyhedron(C, np.full(10, 0.3)), N, lambda x: [C @ x <= 0.3]),
    "polyhedral cone": (poly.Polyhedron(C, np.zeros(10)), N, lambda x: [C @ x <= 0]),
    "with equalities": (
        poly.Polyhedron(C, np.ones(10), DEPENDENT, [0.1, 0.2, -0.1, 0]),
        N,
        lambda x: [C @ x <= 1, A @ x == [0.1, 0.2]],
    ),
    "simplex": (poly.Simplex(2), N, lambda x: [x >= 0, cp.sum(x) == 2]),
    "simplex per column": (poly.Simplex(axis=0), (4, 3), lambda x: [x >= 0, cp.sum(x, 0) == 1]),
    "simplex per row": (poly.Simplex(2, axis=1), (4, 3), lambda x: [x >= 0, cp.sum(x, 1) == 2]),
    "box and hyperplane": (
        poly.BoxHyperplane(a, 1, -0.3, 0.6),
        N,
        lambda x: [a @ x == 1, x >= -0.3, x <= 0.6],
    ),
    "orthant and hyperplane": (
        poly.BoxHyperplane(a, 1, 0, np.inf),
        N,
        lambda x: [a @ x == 1, x >= 0],
    ),
    "hyperplane": (poly.BoxHyperplane(a, 1, -np.inf, np.inf), N, lambda x: [a @ x == 1]),
    "l1 ball": (poly.L1Ball(2), N, lambda x: [cp.norm1(x) <= 2]),
    "l-infinity norm": (poly.LInfNorm(1.5), N, lambda x: 1.5 * cp.norm_inf(x)),
    "sum of the largest": (poly.SumLargest(2, 1.5), N, lambda x: 1.5 * cp.sum_largest(x, 2)),
    "max": (poly.Max(1.5), N, lambda x: 1.5 * cp.max(x)),
    "sorted l1": (poly.SortedL1(WEIGHTS), N, sorted_l1),
    "total variation": (poly.TotalVariation1D(0.6), N, lambda x: 0.6 * cp.tv(x)),
    "fused lasso": (poly.FusedLasso(0.3, 0.5), N, lambda x: 0.3 * cp.norm1(x) + 0.5 * cp.tv(x)),
    "isotonic": (poly.Isotonic(), N, lambda x: [cp.diff(x) >= 0]),
    "in a separable sum": (
        fbtn.SeparableSum(
            [(poly.Simplex(), [6, 0, 3]), (poly.AffineSet([[1, 2, 3]], [1]), [5, 1, 2])]
        ),
        N,
        lambda x: [x[[6, 0, 3]] >= 0, cp.sum(x[[6, 0, 3]]) == 1, x[5] + 2 * x[1] + 3 * x[2] == 1],
    ),
}


class TestCatalogue(OperatorSuite):
    @pytest.fixture(params=CASES)
    def case(self, request):
        return CASES[request.param]


@pytest.mark.parametrize("name", CASES)
def test_each_offers_its_thin_factor_and_pickles(name, rng):
    g, v = CASES[name][0], rng.standard_normal(CASES[name][1])
    assert g.prox(v, 1).eigenform is not None
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(g)).prox(v, 1).point, g.prox(v, 1).point
    )


@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", CASES)
def test_each_is_finite_at_its_own_prox(name, dtype, scale, rng):
    g, shape, _ = CASES[name]
    for _ in range(20):
        v = (scale * rng.standard_normal(shape)).astype(dtype)
        assert np.isfinite(g(g.prox(v, 1).point))


def test_every_name_is_registered():
    assert {
        fbtn.get_prox(name).__name__ for name in ("l_inf_norm", "total_variation_1d", "simplex")
    } < set(poly.__all__)


def test_the_l_infinity_norm_is_not_the_conjugate_of_the_simplex():
    np.testing.assert_allclose(poly.LInfNorm().prox([-3, 1, 0.5], 1).point, [-2, 1, 0.5])
    np.testing.assert_allclose(poly.Max().prox([-3, 1, 0.5], 1).point, [-3, 0.25, 0.25])


@pytest.mark.parametrize(
    "g", [poly.Simplex(), poly.L1Ball(), poly.BoxHyperplane(np.ones(3), 1, 0, 1)]
)
def test_huge_entries(g):
    np.testing.assert_allclose(g.prox([1e17, 1e17, 0], 1).point, [0.5, 0.5, 0])


def test_a_degenerate_vertex_is_exact():
    angles = np.linspace(0, 2 * np.pi, 12, endpoint=False)
    faces = np.c_[np.cos(angles), np.sin(angles), np.ones(12)]
    pyramid = poly.Polyhedron(np.vstack([faces, faces]), np.ones(24))
    p = pyramid.prox([0.1, -0.2, 5], 1)
    np.testing.assert_allclose(p.point, [0, 0, 1], atol=1e-14)
    np.testing.assert_allclose(p.jacobian([1, 2, 3]), 0, atol=1e-14)


def test_a_large_sparse_affine_set_with_dependent_rows(rng, backend):
    rows = scipy.sparse.random_array((800, 4000), density=2e-3, rng=rng, format="csr")
    rows = scipy.sparse.vstack([rows, rows[:50] + rows[50:100]])
    right, v = rows @ rng.standard_normal(4000), rng.standard_normal(4000)
    g = pickle.loads(pickle.dumps(poly.AffineSet(rows, right)))
    point = backend.to_host(g.prox(backend.from_host(v), 1).point)
    step = scipy.sparse.linalg.lsqr(rows, right - rows @ v, atol=1e-14, btol=1e-14)[0]
    np.testing.assert_allclose(point, v + step, atol=1e-8)
    assert g(point) == 0


@pytest.mark.parametrize("weight", [1e-3, 0.5, 20.0, 1e9])
def test_total_variation_meets_its_optimality_conditions(weight, rng, monkeypatch):
    signal = np.round(rng.standard_normal(3000).cumsum() / 5, 1)
    x = poly.TotalVariation1D(weight).prox(signal, 1).point
    dual, jumps = np.cumsum(x - signal), np.diff(x)
    assert abs(dual[-1]) < 1e-8 and np.abs(dual).max() <= weight + 1e-8
    np.testing.assert_allclose(
        dual[:-1][abs(jumps) > 1e-10], weight * np.sign(jumps[abs(jumps) > 1e-10]), atol=1e-8
    )
    monkeypatch.setattr(denoise, "_compiled", None)
    np.testing.assert_allclose(poly.TotalVariation1D(weight).prox(signal, 1).point, x, atol=1e-10)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: poly.Polyhedron([[1], [-1]], [0, -1]), "empty"),
        (lambda: poly.Polyhedron([[1, 0], [0, 1]], [0, 0], [[1, 1]], [1]), "empty"),
        (lambda: poly.Polyhedron([[0, 0]], [-1]), "empty"),
        (lambda: poly.Polyhedron([[1]], [1], A=[[1]]), "together"),
        (lambda: poly.AffineSet([[1, 1], [2, 2]], [1, 3]), "empty"),
        (lambda: poly.AffineSet([[1, np.nan]], [1]), "A contains NaN"),
        (lambda: poly.AffineSet([[1, 1]], [1, 2]), "b has shape"),
        (lambda: poly.BoxHyperplane([1, 1], 3, 0, 1), "empty"),
        (lambda: poly.Halfspace([0, 0], 1), "a must not be zero"),
        (lambda: poly.Simplex(-1), "radius"),
        (lambda: poly.SortedL1([1, 2]), "must not increase"),
        (lambda: poly.TotalVariation1D(-1), "weight"),
        (lambda: poly.Isotonic().prox(np.eye(2), 1), "needs a vector"),
    ],
)
def test_bad_parameters_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("seed", range(20))
def test_sets_that_are_feasible_to_the_rounding_of_float32(seed):
    rng = np.random.default_rng(seed)
    A, x = rng.normal(size=(8, 10)).astype("f4"), rng.random(5).astype("f4")
    signs, b = (-np.eye(10, dtype="f4"), np.zeros(10, "f4")), A[:, :5] @ x
    point = poly.Polyhedron(*signs, A, b).prox(np.ones(10, "f4"), 1.0).point
    assert point.min() > -1e-4 and np.abs(A @ point - b).max() < 1e-4
    nearest = poly.AffineSet(A[:, :5], b).prox(np.ones(5, "f4"), 1.0).point
    np.testing.assert_allclose(nearest, x, atol=1e-4)
    with pytest.raises(ValueError, match="empty"):
        poly.Polyhedron(*signs, np.abs(A), np.full(8, -1e-3, "f4"))
