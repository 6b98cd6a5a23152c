"""Logarithms, entropies, powers, their cones and long norms take the interior point."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse

import fbtn_core as fbtn
from fbtn_core.extend import PiecewiseQuadratic
from fbtn_core.testing import check_prox
from fbtn_prox_cones import ExponentialCone, NegEntropy, NegLog, Power, PowerCone

ROWS = 90
# Each term, and its cost and constraints in CVXPY. All are finite near z = 0, 1, 2, 0, 1, 2, ...
TERMS = {
    "log": (NegLog, lambda z: (-cp.sum(cp.log(z)), [])),
    "entropy": (NegEntropy, lambda z: (-cp.sum(cp.entr(z)), [])),
    "power": (lambda: Power(1.5), lambda z: (cp.sum(cp.abs(z) ** 1.5), [])),
    "exponential cones": (ExponentialCone, lambda z: (0, [cp.ExpCone(z[::3], z[1::3], z[2::3])])),
    "power cones": (
        lambda: PowerCone(0.3),
        lambda z: (0, [cp.PowCone3D(z[::3], z[1::3], z[2::3], 0.3)]),
    ),
    "a long norm": (fbtn.L2Norm, lambda z: (cp.norm(z), [])),
    "a long ball": (lambda: fbtn.L2Ball(20.0), lambda z: (0, [cp.norm(z) <= 20])),
}


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("name", TERMS)
def test_it_agrees_with_cvxpy(name, sparse, seed):
    rng, x = np.random.default_rng(seed), cp.Variable(40)
    C = rng.standard_normal((ROWS, 40)) * (rng.random((ROWS, 40)) < (0.1 if sparse else 1))
    inside, slope = np.tile([0.5, 1, 2 if "exp" in name else 0.4], ROWS // 3), rng.normal(0, 3, 40)
    build, written = TERMS[name]
    cost, constraints = written(C @ x + inside)
    problem = cp.Problem(cp.Minimize(slope @ x + cost), [*constraints, cp.abs(x) <= 2])
    terms = [(fbtn.Shifted(build(), -inside), scipy.sparse.csr_array(C) if sparse else C)]
    result = fbtn.solve(fbtn.Linear(slope), fbtn.Box(-2, 2), terms=terms)
    assert result.converged and result.solvers[0] == "interior_point"
    assert result.objective == pytest.approx(problem.solve(cp.CLARABEL), rel=1e-6, abs=1e-6)
    assert result.counts["factorizations"] < 120


def test_dense_data_beside_a_chain_of_sparse_rows():
    """A drawdown: each day's loss adds to the last, so no row has a slack of its own."""
    rng, days, assets = np.random.default_rng(0), 400, 60
    R, chain = rng.normal(0.02, 1, (days, assets)), scipy.sparse.eye_array(days, k=-1)
    C = scipy.sparse.hstack([R, scipy.sparse.eye_array(days) - chain], format="csr")
    budget = np.append(np.ones(assets), np.zeros(days))
    terms = [(fbtn.NonNegative(), C), (fbtn.Box(1, 1), budget)]
    result = fbtn.solve(fbtn.Linear(1 - budget), fbtn.NonNegative(), terms=terms)
    x = cp.Variable(assets + days, nonneg=True)
    problem = cp.Problem(cp.Minimize((1 - budget) @ x), [C @ x >= 0, budget @ x == 1])
    assert result.converged and result.objective == pytest.approx(problem.solve(cp.CLARABEL))


def test_a_piecewise_quadratic_from_its_numbers():
    term = PiecewiseQuadratic(-2.0, np.arange(1.0, 7.0), kink=0.5, left=-1.0, right=0.3, ridge=0.2)
    check_prox(term, shape=6)
    assert term(np.full(6, 1.0)) == pytest.approx(6 * (0.3 * 0.5 + 0.2 / 2))


@pytest.mark.parametrize("size", [300, 5000])
@pytest.mark.parametrize("seed", range(3))
def test_maximum_entropy_under_nearly_dependent_moments(size, seed):
    moments = np.vander(np.linspace(0, 1, size), 7).T
    exponents = np.random.default_rng(seed).standard_normal(7)
    density = np.exp(exponents @ moments)  # the solution is of this form
    levels = moments @ density
    result = fbtn.solve(None, NegEntropy(), terms=[(fbtn.Box(levels, levels), moments)])
    assert result.converged
    assert result.solvers == ("interior_point",)
    assert result.x == pytest.approx(density, rel=1e-6)
