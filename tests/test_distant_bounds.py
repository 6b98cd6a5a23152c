"""A huge bound that holds nothing, as users write for infinity, must not change the answer."""

import warnings

import numpy as np
import pytest
import scipy.sparse

import fbtn_core as fbtn
from fbtn_core.backends import compiled
from fbtn_prox_cones import NegEntropy, Power
from fbtn_prox_polyhedral import Isotonic, L1Ball

TERMS = {
    "a nearly flat power": lambda: Power(1.05),
    "a concave power": lambda: Power(0.8),
    "an exponential": lambda: fbtn.Conjugate(NegEntropy()),
    "a ridge on a cone": lambda: fbtn.Regularized(Isotonic(), 1.0),
    "a ball": lambda: fbtn.L2Ball(1.0),
    "an l1 ball": lambda: L1Ball(1.0),
    "an l1 norm": lambda: fbtn.L1(1.0),
    "a norm": lambda: fbtn.L2Norm(1.0),
}
PIECEWISE = {"a box": lambda: fbtn.Box(-1, 1), "an elastic net": lambda: fbtn.ElasticNet(1.0, 1.0)}


def error_of(build, bound, seed, method="auto"):
    """In q'x + h(Cx), whose optimum a prox has planted, beside more idle bounds than h has rows."""
    rng = np.random.default_rng(seed)
    rows, size = rng.integers(2, 7, 2)
    h, v = build().for_shape((rows,), np.zeros(rows)), 1.5 * rng.standard_normal(rows)
    z, x, C = h.prox(v, 1.0).point, rng.standard_normal(size), rng.standard_normal((rows, size))
    C += np.outer(z - C @ x, x) / (x @ x)
    q = (z - v) @ C
    terms = [(build(), C), (fbtn.Box(-bound, bound), rng.standard_normal((12, size)))]
    result = fbtn.solve(fbtn.Linear(q), terms=terms, method=method)
    assert result.converged
    inside, best = h.prox(C @ result.x, 1e-30).point, q @ x + h.value(z)
    excess = abs(q @ result.x + h.value(inside) - best) / (1 + abs(best))
    return max(excess, np.abs(inside - C @ result.x).max())


@pytest.mark.parametrize("bound", [1e12, 1e20])
@pytest.mark.parametrize("name", TERMS)
def test_it_does_not_set_the_scale(name, bound):
    assert max(error_of(TERMS[name], bound, seed) for seed in range(4)) < 1e-6


@pytest.mark.parametrize("bound", [1e12, 1e20])
@pytest.mark.parametrize("name", PIECEWISE)
def test_nor_for_the_interior_point_method(name, bound):
    errors = [error_of(PIECEWISE[name], bound, seed, "interior_point") for seed in range(4)]
    assert max(errors) < 1e-6


@pytest.mark.parametrize("bound", [1e8, 1e12])
def test_one_that_holds_x_is_still_met(bound):
    terms = [(fbtn.Box(-1, 1), np.array([[1.0, 1.0, 0.0]]))]
    result = fbtn.solve(fbtn.Linear([1.0, 1.0, -2.0]), fbtn.Box(-bound, bound), terms=terms)
    assert result.converged
    assert result.x[2] == pytest.approx(bound)


@pytest.mark.parametrize("seed", range(10))
def test_a_start_that_rests_on_it_does_not_leave_x_there(seed):
    rng = np.random.default_rng(seed)
    C, y = rng.standard_normal((3, 7)), rng.uniform(0.5, 1, 3)
    C[:, 0], q = 0, np.r_[1e6, y @ C[:, 1:]]  # the first cost dwarfs the rounding of the others
    g = fbtn.Box(np.r_[1e6, np.full(6, -1e13)], 1e13)
    start = 1e13 * np.r_[1e-7, np.sign(rng.standard_normal(6))]
    result = fbtn.solve(fbtn.Linear(q), g, start, terms=[(fbtn.Box(1, 2), C)])
    assert result.converged
    np.testing.assert_allclose(C @ result.x, 1, atol=1e-7)


@pytest.mark.skipif(not compiled.AVAILABLE, reason="the C kernels are not built")
def test_the_kernel_still_takes_a_huge_budget_that_is_spent(rng):
    gains, costs = rng.uniform(1, 2, (2, 8))
    g, terms = fbtn.Box(0, [5, *[1e12] * 7]), [(fbtn.Box(None, 1e10), costs)]
    result = fbtn.solve(fbtn.Linear(-gains), g, terms=terms)
    assert result.solvers == ("active_set",) and result.iterations == 1
    assert result.objective == pytest.approx(-1e10 * max(gains[1:] / costs[1:]))


@pytest.mark.parametrize("bound", [1e9, 1e20, 1e30])
def test_it_does_not_hide_that_rows_contradict_each_other(bound, rng):
    C = rng.standard_normal((3, 6))
    rows = fbtn.Box(-bound, [1, 1, 1, -3.001]), np.r_[C, [-C.sum(axis=0)]]
    with warnings.catch_warnings(action="ignore"):
        result = fbtn.solve(fbtn.Linear(-C[0]), fbtn.Box(-bound, bound), terms=[rows])
    assert result.status == "infeasible"


def test_a_warm_start_saves_as_much_as_without_it(rng):
    size, counts = 300, []
    C = scipy.sparse.diags_array(
        rng.standard_normal((3, size - 5)), offsets=[0, 1, 5], shape=(size - 5, size)
    )
    targets, change = rng.standard_normal((2, size))
    for bound in (np.inf, 1e20):
        f = fbtn.LeastSquares(None, fbtn.Parameter("b", 10 * targets))
        terms = [(fbtn.Box(-bound, 0.5), C)]
        problem = fbtn.Problem(f, fbtn.Box(-1, bound), terms=terms, method="interior_point")
        problem.solve()
        counts.append(problem.solve(b=10 * targets + change / 10).counts["factorizations"])
    assert counts[1] <= counts[0] + 1


def test_one_that_is_too_far_to_reach_still_ends_a_ray():
    rng = np.random.default_rng(14)
    size = rng.integers(3, 10)
    terms = [(fbtn.Box(-1, 1), rng.standard_normal((2, size)))]
    f, g = fbtn.Linear(rng.standard_normal(size)), fbtn.Box(-1e30, 1e30)
    with warnings.catch_warnings(action="ignore"):
        assert fbtn.solve(f, g, terms=terms, max_iter=40).status != "unbounded"


def test_a_cost_that_cancels_a_penalty_far_out_is_no_optimum():
    C, far = np.array([[1.0, 0.3], [0.1, 1.0]]), np.array([-3e10, -7e10])
    f, terms = fbtn.Linear(C.sum(axis=0)), [(fbtn.Hinge(1.0), C)]
    assert fbtn.verify(f, None, np.zeros(2), terms=terms, duals=[-np.ones(2)]).error < 1e-12
    assert fbtn.verify(f, None, far, terms=terms, duals=[-np.ones(2)]).error > 1e-8
