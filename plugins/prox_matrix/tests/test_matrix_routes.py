"""Partial decompositions, robust PCA, the graphical lasso's blocks and correlation repairs."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg

import fbtn_core as fbtn
import fbtn_prox_matrix as matrix
from fbtn_core.support.meter import Meter
from fbtn_prox_matrix.covariance_newton import Covariance
from tests.oracle import minimise

ORDER = 320


class Threshold(fbtn.Proximable):
    """A third party's term, which declares nothing."""

    def __call__(self, x):
        return float(abs(x).sum())

    def prox(self, v, gamma):
        point = v - np.clip(v, -gamma, gamma)
        return fbtn.Prox(point, self(point), lambda d: d * (point != 0))


@pytest.fixture(scope="module")
def bases():
    rng = np.random.default_rng(0)
    return [np.linalg.qr(rng.standard_normal((rows, ORDER)))[0] for rows in (ORDER, ORDER + 30)]


@pytest.mark.parametrize(
    ("g", "low", "high"),
    [
        (matrix.NuclearNorm(), 0.0, 0.3),
        (matrix.NuclearBall(30.0), 0.0, 0.3),
        (matrix.OrthogonallyInvariant(Threshold()), 0.0, 0.3),
        (matrix.PSDCone(), -4.0, -2.0),
        (matrix.Spectraplex(30.0), -0.3, 0.3),
    ],
)
def test_a_partial_prox_is_exact_and_misses_nothing(g, low, high, bases, rng):
    right, left = bases[0], bases[not isinstance(g, matrix.Spectral)]
    values = np.r_[20, 15, 9, rng.uniform(low, high, ORDER - 3)]
    hidden = np.r_[values[:-1], 8.0]  # at right angles to all that the last prox has found
    term = g.for_shape((len(left), ORDER), values)
    with Meter() as meter:
        for spectrum in (values, values, hidden):
            v = (left * spectrum) @ right.T
            prox, expected = term.proximal(v.ravel(), 1.0), g.h.prox(spectrum, 1.0)
            np.testing.assert_allclose(
                prox.point, ((left * expected.point) @ right.T).ravel(), rtol=0, atol=1e-11
            )
            assert prox.value == pytest.approx(expected.value)
    assert meter.counts["partial_decompositions"] >= 2
    d = rng.standard_normal(v.size)
    ahead, behind = (term.proximal(v.ravel() + step * d, 1.0).point for step in (1e-6, -1e-6))
    np.testing.assert_allclose(prox.jacobian(d), (ahead - behind) / 2e-6, atol=1e-5)


def test_large_negative_eigenvalues_are_not_dropped(bases):
    values = np.r_[20.0, np.zeros(ORDER - 2), -9.0]
    point = matrix.Spectral(fbtn.L1()).prox((bases[0] * values) @ bases[0].T, 1.0).point
    np.testing.assert_allclose(np.linalg.eigvalsh(point)[[0, -1]], [-8, 19])


def spoilt(rng, shape, rank):
    clean = rng.standard_normal((shape[0], rank)) @ rng.standard_normal((rank, shape[1]))
    return clean, clean + 10 * rng.standard_normal(shape) * (rng.random(shape) < 0.05)


def test_robust_pca_equals_cvxpy(rng, backend):
    M = spoilt(rng, (12, 9), 2)[1] + 0.1 * rng.standard_normal((12, 9))
    X = cp.Variable(M.shape)
    best = minimise(cp.normNuc(X) + cp.sum(cp.abs(M - X)) / 12**0.5)
    result = matrix.robust_pca(M, backend=backend)
    assert result.converged and result.objective == pytest.approx(best, rel=1e-6)


def test_robust_pca_recovers_in_few_decompositions(rng):
    clean, M = spoilt(rng, (80, 100), 3)
    result = matrix.robust_pca(M)
    np.testing.assert_allclose(result.x, clean, atol=1e-5)
    assert result.converged and result.counts["prox"] < 300 and not result.counts["cg_steps"]
    assert matrix.robust_pca(M, warm_start=result).iterations <= 1
    with pytest.raises(ValueError, match="weight has shape"):
        matrix.robust_pca(M, np.ones(3))


def test_alternating_steps_with_a_smooth_term_and_two_others(rng):
    M, weights = rng.standard_normal((8, 8)), 1.0 * (rng.random((8, 8)) < 0.7)
    X = cp.Variable((8, 8), PSD=True)
    f = fbtn.Quadratic(scipy.sparse.diags_array(weights.ravel()), -M.ravel())
    objective = cp.sum(cp.multiply(weights, X**2)) / 2 - cp.sum(cp.multiply(M, X))
    best = minimise(objective + 0.1 * cp.sum(cp.abs(X)), [X <= 0.5])
    result = fbtn.solve(
        f, matrix.PSDCone(), terms=[(fbtn.L1(0.1), None), (fbtn.Box(-9, 0.5), None)]
    )
    assert result.converged and result.objective == pytest.approx(best, rel=1e-6)


def likelihood(S, weights, X):
    return np.vdot(S, X) - np.linalg.slogdet(X)[1] + weights[X != 0] @ abs(X[X != 0])


@pytest.mark.parametrize("seed", range(8))
def test_the_graphical_lasso_meets_its_optimality_conditions(seed):
    rng = np.random.default_rng(seed)
    samples = rng.standard_normal((6 + 10 * seed, 30)) + rng.standard_normal((6 + 10 * seed, 1))
    S = np.cov(samples * rng.uniform(0.3, 3, 30), rowvar=False)
    weights = rng.choice([0.05, 0.3, np.inf], (30, 30), p=[0.6, 0.35, 0.05])
    weights = np.where(np.eye(30) > 0, 0, np.maximum(weights, weights.T))
    result = matrix.graphical_lasso(S, weights)
    X, pull = result.x, np.linalg.inv(result.x) - S
    assert result.converged and result.gap <= 1e-8
    assert result.objective == pytest.approx(likelihood(S, weights, X), rel=1e-10)
    assert np.all(abs(pull) <= weights + 1e-4)
    np.testing.assert_allclose(pull[X != 0], weights[X != 0] * np.sign(X[X != 0]), atol=1e-4)
    assert matrix.graphical_lasso(S, weights, warm_start=result).iterations <= 4
    with pytest.warns(fbtn.ConvergenceWarning):
        kept = matrix.graphical_lasso(S, weights, x0=X, max_iter=0)
    np.testing.assert_allclose(kept.x, X)
    with pytest.warns(fbtn.ConvergenceWarning):
        early = matrix.graphical_lasso(S, weights, max_iter=2)
    assert np.linalg.eigvalsh(early.x)[0] > 0
    assert early.objective - result.objective <= early.gap * max(abs(early.objective), 1)


def test_the_primal_method_goes_on_after_a_stall(rng, monkeypatch):
    S = np.cov(rng.standard_normal((6, 20)))
    expected = matrix.graphical_lasso(S, 0.1).x
    monkeypatch.setattr(Covariance, "step", lambda self, tolerance: None)
    result = matrix.graphical_lasso(S, 0.1, time_limit=60)
    assert result.converged
    np.testing.assert_allclose(result.x, expected, atol=1e-6)


def test_components_are_solved_apart(rng):
    blocks = [np.atleast_2d(np.cov(rng.standard_normal((size, 20)))) for size in (1, 3, 40, 60, 5)]
    order = rng.permutation(109)
    S = (scipy.linalg.block_diag(*blocks) + 0.01)[np.ix_(order, order)]
    parts = [matrix.graphical_lasso(block + 0.01, 0.2, method="fbtn").x for block in blocks]
    result = matrix.graphical_lasso(S, 0.2)
    expected = scipy.linalg.block_diag(*parts)[np.ix_(order, order)]
    np.testing.assert_allclose(result.x, expected, atol=1e-5)
    assert matrix.graphical_lasso(S, 9.0).iterations == 0


def test_few_negative_eigenvalues_take_one_decomposition(rng, monkeypatch):
    groups = np.repeat(np.arange(4), 60)
    between = np.array([[6, 9, -2, 1], [9, 6, 8, 3], [-2, 8, 6, 4], [1, 3, 4, 6]]) / 20
    G = np.where(np.eye(240) > 0, 1.0, between[np.ix_(groups, groups)])
    orders, eigh = [], np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda A: (orders.append(len(A)), eigh(A))[1])
    result = matrix.nearest_correlation(G)
    assert result.converged and orders.count(240) == 1 and result.iterations > 1
    values, vectors = eigh(G + np.diag(result.duals[0]))
    np.testing.assert_allclose(result.x, (vectors * values.clip(0)) @ vectors.T, atol=1e-7)
