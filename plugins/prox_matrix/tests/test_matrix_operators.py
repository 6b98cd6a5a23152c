import cvxpy as cp
import numpy as np
import pytest

import fbtn_core as fbtn
import fbtn_prox_matrix as matrix
from tests.oracle import OperatorSuite
from tests.test_catalogue import Stranger

SQUARE, TALL, WIDE = (3, 3), (4, 2), (2, 4)


def symmetric(X):
    return [X == X.T]


CASES = {
    "psd cone": (matrix.PSDCone(), SQUARE, lambda X: [X >> 0, *symmetric(X)]),
    "spectraplex": (
        matrix.Spectraplex(2),
        SQUARE,
        lambda X: [X >> 0, cp.trace(X) == 2, *symmetric(X)],
    ),
    "fantope": (
        matrix.Fantope(2),
        SQUARE,
        lambda X: [X >> 0, X << np.eye(3), cp.trace(X) == 2, *symmetric(X)],
    ),
    "ky fan": (
        matrix.KyFanNorm(2, 0.7),
        (3, 4),
        lambda X: (
            0.7
            * cp.lambda_sum_largest(cp.bmat([[np.zeros((3, 3)), X], [X.T, np.zeros((4, 4))]]), 2)
        ),
    ),
    "log det": (matrix.NegLogDet(0.5), SQUARE, lambda X: (-0.5 * cp.log_det(X), symmetric(X))),
    "spectral of a norm": (
        matrix.Spectral(fbtn.L2Norm()),
        SQUARE,
        lambda X: (cp.norm(X, "fro"), symmetric(X)),
    ),
    "spectral of a stranger": (
        matrix.Spectral(Stranger()),
        SQUARE,
        lambda X: (cp.normNuc(X), symmetric(X)),
    ),
    "nuclear, tall": (matrix.NuclearNorm(1.5), TALL, lambda X: 1.5 * cp.normNuc(X)),
    "nuclear, wide": (matrix.NuclearNorm(), WIDE, cp.normNuc),
    "spectral norm": (matrix.SpectralNorm(2), (3, 4), lambda X: 2 * cp.sigma_max(X)),
    "nuclear ball": (matrix.NuclearBall(2), SQUARE, lambda X: [cp.normNuc(X) <= 2]),
    "spectral ball": (matrix.SpectralBall(0.8), TALL, lambda X: [cp.sigma_max(X) <= 0.8]),
    "invariant of a norm": (
        matrix.OrthogonallyInvariant(fbtn.L2Norm()),
        WIDE,
        lambda X: cp.norm(X, "fro"),
    ),
    "invariant of a stranger": (matrix.OrthogonallyInvariant(Stranger()), TALL, cp.normNuc),
}


class TestCatalogue(OperatorSuite):
    @pytest.fixture(params=CASES)
    def case(self, request):
        return CASES[request.param]


def assert_jacobian_matches_differences(g, V, rng):
    D = rng.standard_normal(V.shape)
    difference = (g.prox(V + 1e-6 * D, 1).point - g.prox(V - 1e-6 * D, 1).point) / 2e-6
    np.testing.assert_allclose(g.prox(V, 1).jacobian(D), difference, atol=1e-5)


def orthogonal(rng, rows, columns):
    return np.linalg.qr(rng.standard_normal((rows, columns)))[0]


@pytest.mark.parametrize("gap", [0, 1e-14, 1e-11, 1e-8, 1e-5])
@pytest.mark.parametrize(
    "g",
    [matrix.PSDCone(), matrix.Spectraplex(3), matrix.NegLogDet(), matrix.Spectral(fbtn.L2Norm())],
)
def test_repeated_eigenvalues(g, gap, rng):
    Q = orthogonal(rng, 6, 6)
    assert_jacobian_matches_differences(g, Q * [2, 2 + gap, 2 - gap, 1.7, -1, -1 + gap] @ Q.T, rng)


@pytest.mark.parametrize("gap", [0, 1e-13, 1e-8])
@pytest.mark.parametrize("shape", [(8, 5), (5, 8), (5, 5), (60, 45)])
@pytest.mark.parametrize(
    "g",
    [
        matrix.NuclearNorm(),
        matrix.SpectralNorm(),
        matrix.NuclearBall(4),
        matrix.SpectralBall(2.5),
        matrix.OrthogonallyInvariant(fbtn.L2Norm()),
    ],
)
def test_repeated_and_vanishing_singular_values(g, shape, gap, rng):
    U, V = orthogonal(rng, shape[0], 5), orthogonal(rng, shape[1], 5)
    assert_jacobian_matches_differences(g, U * [3, 3 + gap, 1.9, gap, 0] @ V.T, rng)


@pytest.mark.parametrize("decay", [0.9, 0.5])
def test_large_matrices_match_the_svd(decay, rng, backend):
    U, V, values = orthogonal(rng, 70, 50), orthogonal(rng, 50, 50), decay ** np.arange(50)
    point = matrix.NuclearNorm(values[20]).prox(backend.from_host(U * values @ V.T), 1).point
    np.testing.assert_allclose(
        backend.to_host(point), U * np.maximum(values - values[20], 0) @ V.T, atol=1e-14
    )


@pytest.mark.parametrize(
    ("g", "routine"), [(matrix.PSDCone(), "eigh"), (matrix.NuclearNorm(), "svd")]
)
def test_one_decomposition_serves_everything(g, routine, rng, monkeypatch):
    calls = []
    for name in ("eigh", "svd", "eigvalsh", "svdvals"):
        real = getattr(np.linalg, name)
        monkeypatch.setattr(
            np.linalg,
            name,
            lambda *a, name=name, real=real, **k: calls.append(name) or real(*a, **k),
        )
    V = rng.standard_normal((6, 6))
    p = g.prox(V, 1)
    assert np.isfinite(p.value + p.jacobian(V).sum() + p.jacobian(V.T).sum())
    assert calls == [routine]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", ["psd cone", "spectraplex", "nuclear ball", "spectral ball"])
def test_an_indicator_is_zero_at_its_own_projection(name, dtype, rng):
    g = CASES[name][0]
    for scale in (1e-8, 1.0, 1e8):
        assert g(g.prox((scale * rng.standard_normal((12, 12))).astype(dtype), 1).point) == 0


def test_values_outside_the_domain():
    assert matrix.PSDCone()([[1, 0.5], [0, 1]]) == matrix.PSDCone()([[1, 2], [2, 1]]) == np.inf
    assert matrix.NegLogDet()(np.diag([1, 0])) == np.inf


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: matrix.NuclearNorm(-1), "weight"),
        (lambda: matrix.Spectral(fbtn.L1([1, 2, 3])), "must be symmetric"),
        (lambda: matrix.OrthogonallyInvariant(fbtn.NonNegative()), "changing their signs"),
        (lambda: matrix.PSDCone().prox(np.ones((2, 3)), 1), "square matrix"),
        (lambda: matrix.NuclearNorm().prox(np.ones(3), 1), "needs a matrix"),
    ],
)
def test_bad_parameters_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
