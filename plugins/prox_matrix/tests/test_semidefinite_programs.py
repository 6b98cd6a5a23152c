"""Semidefinite cones in the interior-point method, against Clarabel."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse

import fbtn_core as fbtn
from fbtn_prox_matrix import PSDCone


def symmetric(rng, *shape):
    entries = rng.standard_normal(shape)
    return entries + np.swapaxes(entries, -1, -2)


@pytest.mark.parametrize("seed", range(6))
def test_matrix_inequalities_of_several_orders_beside_a_ball(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(5)
    q, orders = rng.standard_normal(5), rng.integers(1, 6, 3)
    maps = [symmetric(rng, 5, k, k).reshape(5, -1).T for k in orders]
    pairs = list(zip(orders, maps, strict=True))
    terms = [(fbtn.Shifted(PSDCone(), -np.eye(k)), C) for k, C in pairs]
    result = fbtn.solve(fbtn.Linear(q), fbtn.L2Ball(0.3), terms=terms)
    inequalities = [cp.reshape(C @ x, (k, k), order="C") + np.eye(k) >> 0 for k, C in pairs]
    best = cp.Problem(cp.Minimize(q @ x), [*inequalities, cp.norm(x) <= 0.3]).solve(cp.CLARABEL)
    assert result.converged and result.solvers[0] == "interior_point"
    assert result.objective == pytest.approx(best, rel=1e-6)
    for ours, theirs in zip(result.duals, inequalities, strict=True):
        np.testing.assert_allclose(-ours, theirs.dual_value, atol=1e-3)


def test_matrices_scattered_in_x_are_kept_symmetric(rng):
    places, q, C = rng.permutation(18).reshape(2, 9), rng.standard_normal(18), np.ones((1, 18))
    C[0, places[:, ::4]] = 4.0
    g = fbtn.SeparableSum([(PSDCone(), each) for each in places])
    result = fbtn.solve(fbtn.Linear(q), g, terms=[(fbtn.Box(1, 1), C)])
    x = cp.Variable(18)
    matrices = [cp.reshape(x[each], (3, 3), order="C") for each in places]
    constraints = [C @ x == 1, *(X >> 0 for X in matrices), *(X == X.T for X in matrices)]
    best = cp.Problem(cp.Minimize(q @ x), constraints).solve(cp.CLARABEL)
    assert result.converged and result.solvers == ("interior_point",)
    assert result.objective == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("solver", ["auto", "sparse_direct"])
def test_many_cones_that_each_have_few_of_the_unknowns(rng, solver):
    """With every row written out, a step would be too dear."""
    count = 100 if solver == "auto" else 12
    x, constraints, terms = cp.Variable(6 * count), [], []
    for k in range(count):
        own = rng.choice(x.size, [0, 2, 9, 20][k % 4], replace=False)
        C = np.zeros((100, x.size))
        C[:, own] = symmetric(rng, len(own), 10, 10).reshape(-1, 100).T
        terms.append((fbtn.Shifted(PSDCone(), -np.eye(10)), scipy.sparse.csc_array(C)))
        constraints.append(cp.reshape(terms[-1][1] @ x, (10, 10), order="C") + np.eye(10) >> 0)
    q = rng.standard_normal(x.size)
    result = fbtn.solve(fbtn.Linear(q), fbtn.Box(-1, 1), terms=terms, linear_solver=solver)
    best = cp.Problem(cp.Minimize(q @ x), [*constraints, cp.abs(x) <= 1]).solve(cp.CLARABEL)
    assert result.converged and result.solvers == ("interior_point",)
    assert result.objective == pytest.approx(best, rel=1e-6)
