"""Rows that repeat each other, exactly or nearly, beside the rounding of float32."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import fbtn_core as fbtn


@pytest.mark.parametrize("seed", range(6))
def test_a_transport_problem_whose_totals_differ_by_rounding_is_solved(seed):
    rng, size = np.random.default_rng(seed), 50
    totals = rng.dirichlet(np.full(size, 3.0), 2).ravel()
    costs, eye, ones = rng.random(size * size), scipy.sparse.eye_array(size), np.ones((1, size))
    C = scipy.sparse.vstack([scipy.sparse.kron(eye, ones), scipy.sparse.kron(ones, eye)], "csr")
    best = scipy.optimize.linprog(costs, A_eq=C, b_eq=totals).fun

    costs, totals, C = (each.astype(np.float32) for each in (costs, totals, C))
    terms = [(fbtn.Box(totals, totals), C)]
    result = fbtn.solve(fbtn.Linear(costs), fbtn.Box(0, np.inf), terms=terms)
    assert result.converged
    assert result.objective == pytest.approx(best, rel=1e-4)


@pytest.mark.filterwarnings("ignore::fbtn_core.ConvergenceWarning")
@pytest.mark.parametrize("size", [1000, 3000, 10_000])
@pytest.mark.parametrize("curve", [np.exp, lambda t: np.sqrt(t + 1)])
def test_second_differences_of_zero_give_a_line_and_not_a_gentle_curve(size, curve, rng):
    t = np.linspace(-1, 1, size)
    y = (curve(t) + 0.1 * rng.standard_normal(size)).astype(np.float32)
    eye = differences = scipy.sparse.eye_array(size, dtype=np.float32, format="csr")
    for _ in range(2):
        differences = differences[1:] - differences[:-1]
    terms = [(fbtn.Box(0, 0), differences)]
    result = fbtn.solve(fbtn.Quadratic(eye, -y), terms=terms, max_iter=4)
    assert result.x == pytest.approx(np.polyval(np.polyfit(t, y.astype(float), 1), t), abs=1e-3)
