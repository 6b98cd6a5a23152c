"""Derivatives of solutions against finite differences."""

import numpy as np
import pytest
import scipy.sparse

import fbtn_core as fbtn
from fbtn_prox_matrix import NuclearNorm
from tests.test_catalogue import CASES


def assert_matches_differences(f, g, v, atol=1e-5):
    result = fbtn.solve(f, g, tol=1e-12)
    ahead, behind = (fbtn.solve(f + fbtn.Linear(t * v), g, tol=1e-12).x for t in (1e-4, -1e-4))
    np.testing.assert_allclose(
        fbtn.sensitivity(f, g, result)(v), (ahead - behind) / 2e-4, atol=atol
    )


@pytest.mark.parametrize("name", CASES)
def test_every_core_operator(name, rng):
    g, shape, _ = CASES[name]
    v = rng.standard_normal(shape)
    root = rng.standard_normal((v.size + 3, v.size))
    assert_matches_differences(fbtn.Quadratic(root.T @ root, 3 * rng.standard_normal(shape)), g, v)


def test_a_loss_with_an_intercept_on_a_device(rng, strict):
    A, y, v = rng.standard_normal((40, 8)), rng.random(40) < 0.4, rng.standard_normal(8)
    f = fbtn.Logistic(A, y, intercept=True)
    assert_matches_differences(f, fbtn.L1(), v)
    moved = fbtn.Logistic(strict.from_host(A), y, intercept=True)
    here, there = (
        fbtn.sensitivity(each, fbtn.L1(), fbtn.solve(each, fbtn.L1()))(v) for each in (f, moved)
    )
    np.testing.assert_allclose(strict.to_host(there), here, atol=1e-6)


def test_large_systems_go_through_cg(rng):
    f = fbtn.LeastSquares(rng.standard_normal((60, 30)), rng.standard_normal((60, 20)))
    assert_matches_differences(f, NuclearNorm(30), rng.standard_normal((30, 20)))
    chain = scipy.sparse.diags_array([-1.0, 3, -1], offsets=[-1, 0, 1], shape=(3000, 3000))
    assert_matches_differences(
        fbtn.Quadratic(chain, rng.standard_normal(3000)),
        fbtn.SquaredL2(),
        rng.standard_normal(3000),
    )


@pytest.mark.parametrize("size", [2, 2500])
def test_a_singular_system_is_reported(size):
    f = fbtn.LeastSquares(np.ones((1, size)), [1])
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        fbtn.sensitivity(f, None, fbtn.solve(f))


def test_only_a_solution_has_a_derivative():
    f = fbtn.LeastSquares(np.eye(2), [1, 2])
    with pytest.warns(fbtn.ConvergenceWarning), pytest.raises(ValueError, match="status max_iter"):
        fbtn.sensitivity(f, None, fbtn.solve(f, max_iter=0))


@pytest.mark.parametrize("name", ["constraints", "norms", "a sum"])
def test_with_terms_it_equals_finite_differences(name, rng):
    A, b, C = rng.standard_normal((20, 7)), 3 * rng.standard_normal(20), rng.standard_normal((4, 7))
    g, terms = {
        "constraints": (fbtn.L1(), [(fbtn.Box(1, 1), np.ones(7)), (fbtn.Box(None, 0.1), C)]),
        "norms": (None, [(fbtn.GroupL2([0, 0, 1, 1], [0.5, 30]), C)]),
        "a sum": (fbtn.L2Norm() + fbtn.Box(-0.3, 0.3), []),
    }[name]
    f, v = fbtn.LeastSquares(A, b), rng.standard_normal(7)
    derivative = fbtn.sensitivity(f, g, fbtn.solve(f, g, terms=terms), terms=terms)(v)
    ahead, behind = (
        fbtn.solve(f + fbtn.Linear(t * v), g, terms=terms, tol=1e-11).x for t in (1e-3, -1e-3)
    )
    assert np.abs(derivative).max() > 1e-3
    np.testing.assert_allclose(derivative, (ahead - behind) / 2e-3, atol=1e-6)
