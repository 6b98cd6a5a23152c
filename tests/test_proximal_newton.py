"""The ways of proximal Newton agree, reach published optima, and stay within counts of work."""

import itertools
import tracemalloc

import numpy as np
import pytest
import scipy.optimize
from scipy.sparse.linalg import aslinearoperator

import fbtn_core as fbtn
from benchmarks import data as datasets
from fbtn_core.backends import compiled
from fbtn_core.backends.numpy_backend import NumpyBackend
from tests.test_catalogue import Stranger

ROUTES = {"compiled": NumpyBackend(), "arrays": NumpyBackend(kernels=False)}


@pytest.fixture(params=ROUTES)
def route(request):
    if request.param == "compiled" and not compiled.AVAILABLE:
        pytest.skip("the C kernels are not built")
    return ROUTES[request.param]


def lasso(A, b, share):
    return fbtn.LeastSquares(A, b), fbtn.L1(share * np.abs(A.T @ b).max())


@pytest.mark.parametrize(
    ("load", "share", "objective"),
    [
        (lambda: datasets.monomials("mpg", 7), 1e-3, 1668.988071),
        (lambda: datasets.monomials("mpg", 7), 1e-4, 890.3326353),
        (lambda: datasets.monomials("housing", 7), 1e-3, 2774.926304),
        (lambda: datasets.monomials("space_ga", 9), 1e-4, 19.87895561),
        (lambda: datasets.wide("leukemia_golub"), 1e-1, 2.182769153),
        (lambda: datasets.wide("leukemia_golub"), 1e-3, 0.02672846192),
        (lambda: datasets.wide("riboflavin"), 1e-2, 1.248942538),
        (lambda: datasets.wide("gasoline"), 1e-3, 0.7516715823),
    ],
)
def test_reference_objectives(load, share, objective, data):
    f, g = lasso(*load(), share)
    for route in ROUTES.values():
        result = fbtn.solve(f, g, backend=route)
        assert result.converged and result.objective == pytest.approx(objective, rel=1e-8)
        assert result.iterations <= 20 and result.counts["factorizations"] <= 150


def test_nearly_separable_logistic_regression(data, route):
    A, y = datasets.word_counts("BASEHOCK")
    result = fbtn.solve(
        fbtn.Logistic(A, y), fbtn.L1(1e-3 * np.abs(A.T @ y).max() / 2), backend=route
    )
    assert result.converged and result.iterations <= 18


def test_a_correlated_lasso_takes_few_passes_over_the_data(route):
    result = fbtn.solve(*lasso(*datasets.gaussian(100, 2000, 0.9, 20), 1e-2), backend=route)
    assert result.converged and result.counts["products"] <= 24
    assert result.counts["factorizations"] <= 90


@pytest.mark.parametrize("order", "CF")
def test_memory_beyond_the_data_stays_under_half_of_it(order):
    A, b = datasets.gaussian(400, 12_000, support=20)
    A = np.asarray(A, order=order)
    tracemalloc.start()
    assert fbtn.solve(*lasso(A, b, 0.1)).converged
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < A.nbytes / 2


@pytest.mark.parametrize("opaque", ["prox", "matrix", "both"])
def test_terms_with_no_structure_still_get_newton_cg(opaque):
    A, b = datasets.gaussian(80, 300, 0.9, 10)
    f = fbtn.LeastSquares(A if opaque == "prox" else aslinearoperator(A), b)
    result = fbtn.solve(f, fbtn.L1(5) if opaque == "matrix" else fbtn.Scaled(Stranger(), 5))
    baseline = fbtn.solve(fbtn.LeastSquares(A, b), fbtn.L1(5), method="fista")
    assert result.converged and result.counts["prox"] < baseline.iterations / 3
    np.testing.assert_allclose(result.x, baseline.x, atol=1e-5)


def test_degenerate_deconvolution_equals_scipy(rng, route):
    grid = np.arange(200)
    A = np.exp(-((grid[:, None] - grid) ** 2) / 50)
    b = A @ (rng.random(200) < 0.05) + 1e-3 * rng.standard_normal(200)
    result = fbtn.solve(fbtn.LeastSquares(A, b), fbtn.NonNegative(), backend=route)
    assert result.converged
    assert result.objective == pytest.approx(
        scipy.optimize.nnls(A, b, maxiter=10_000)[1] ** 2 / 2, rel=1e-7
    )


def test_the_two_routes_agree_on_random_piecewise_terms(rng):
    for rows, _ in itertools.product((5, 30), range(15)):
        A, b = rng.integers(-2, 3, (rows, 12)), rng.standard_normal(rows)
        parts = [
            fbtn.Hinge(rng.random()),
            fbtn.Box(-1, rng.random()),
            fbtn.ElasticNet(rng.random(), 1),
            fbtn.Pinball(0.3),
        ]
        g = fbtn.SeparableSum(
            [
                (fbtn.Shifted(part, rng.random(3)), slice(3 * k, 3 * k + 3))
                for k, part in enumerate(parts)
            ]
        )
        one, other = (
            fbtn.solve(fbtn.LeastSquares(A, b), g, backend=route) for route in ROUTES.values()
        )
        assert one.objective == pytest.approx(other.objective, rel=1e-7)
