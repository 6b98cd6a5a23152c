"""The small-problem kernel agrees with the general solvers, and certifies only what they do."""

import numpy as np
import pytest
import scipy.sparse as sp

import fbtn_core as fbtn
from fbtn_core import Box
from fbtn_core.backends import compiled
from fbtn_core.extend import Simplex

pytestmark = pytest.mark.skipif(not compiled.AVAILABLE, reason="the C kernels are not built")

LOSSES = {
    "squares": lambda A, y, **extras: fbtn.LeastSquares(A, y, **extras),
    "huber": lambda A, y, **extras: fbtn.Huber(A, y, 0.8, **extras),
    "logistic": lambda A, y, **extras: fbtn.Logistic(A, y > 0, **extras),
    "squared hinge": lambda A, y, **extras: fbtn.SquaredHinge(A, y > 0, **extras),
    "poisson": lambda A, y, **extras: fbtn.Poisson(A, np.round(abs(y)), **extras),
    "gamma": lambda A, y, **extras: fbtn.Gamma(A, abs(y), **extras),
    "tweedie": lambda A, y, **extras: fbtn.Tweedie(A, np.maximum(y, 0), 1.3, **extras),
}


def nonsmooth(kind, rng, size):
    C = rng.standard_normal((5, size))
    chain = sp.eye_array(size - 1, size) - sp.eye_array(size - 1, size, k=1)
    return [
        (fbtn.L1(2.0), []),
        (fbtn.L1(rng.choice([0, 1, np.inf], size)) + Box(-0.1, 0.2), []),
        (Simplex(0.5), [(Box(-0.4, 0.4), C)]),
        (fbtn.SoftBox(-0.01, 0.01, 3.0), [(fbtn.ElasticNet(1, 2), chain), (Box(0.1, 0.1), C[0])]),
        (None, [(fbtn.Shifted(fbtn.Hinge(2), 0.9) + Box(-0.1, None), C), (Box(0, 0), C[[1, 1]])]),
    ][kind]


@pytest.mark.parametrize("kind", range(5))
@pytest.mark.parametrize("loss", LOSSES)
def test_every_loss_with_every_kind_of_piece(loss, kind):
    rng = np.random.default_rng([kind, len(loss)])
    size = int(rng.integers(7, 20))
    A, y = rng.standard_normal((90, size)) / 2 + 0.3, rng.standard_normal(90)
    extras = {"sample_weight": rng.integers(0, 3, 90), "intercept": True, "offset": y[::-1] / 9}
    f = LOSSES[loss](np.asfortranarray(A) if kind % 2 else A, y, **extras if kind % 3 else {})
    g, terms = nonsmooth(kind, rng, size)
    result = fbtn.solve(f, g, terms=terms)
    general = fbtn.solve(f, g, terms=terms, linear_solver="cholesky")
    assert result.solvers == ("active_set",) and not result.counts["prox"]
    assert result.objective == pytest.approx(general.objective, rel=1e-7)
    assert result.intercept == pytest.approx(general.intercept, abs=1e-4)
    assert fbtn.verify(f, g, result, terms=terms).error <= 1e-10
    assert len(result.history) == result.iterations + 1


@pytest.mark.parametrize("size", [1, 2, 3, 5, 9, 70])
def test_orders_that_leave_a_remainder(size, rng):
    root, C = rng.standard_normal((size + 3, size)), rng.standard_normal((2 * size + 1, size))
    f, terms = fbtn.Quadratic(root.T @ root, 9 * C[0]), [(Box(-1, 1), C)]
    result = fbtn.solve(f, Box(-0.5, 0.5), terms=terms)
    assert result.solvers == ("active_set",)
    assert fbtn.verify(f, Box(-0.5, 0.5), result, terms=terms).error <= 1e-10


@pytest.mark.parametrize(
    ("f", "g", "terms"),
    [
        (fbtn.LeastSquares([[1, 1], [1, 1 + 1e-9], [1, 1.0]], [0, 1, 3.0]), None, []),
        (fbtn.LeastSquares(np.tri(3, 2), 1e9 + np.arange(3), intercept=True), fbtn.L1(0.1), []),
        (fbtn.LeastSquares(None, [1.0]), None, [(Box(0, 0), [0.1 + 0.2 - 0.3])]),
        (
            fbtn.LeastSquares(None, [10.0, 10, 0]),
            Box([-99, -99, 1], [99, 99, 1]),
            [(Box(None, 5 + 1e13), [1, 1, 1e13])],
        ),
    ],
    ids=["a flat direction", "far targets", "a row of noise", "a big M"],
)
def test_what_needs_care_is_left_to_the_general_test(f, g, terms):
    result = fbtn.solve(f, g, terms=terms)
    assert result.converged and fbtn.verify(f, g, result, terms=terms).error <= 1e-8
    assert result.x == pytest.approx(fbtn.solve(f, g, terms=terms, progress=True).x, rel=1e-5)


def test_batches_of_every_layout(rng):
    A, b = rng.random((40, 9, 3)), rng.standard_normal((9, 80)).astype("f")
    f = fbtn.LeastSquares(fbtn.Parameter("A", A[0]), fbtn.Parameter("b", b[:, 0]))
    problem = fbtn.Problem(f, fbtn.L1(fbtn.Parameter("weight", 0.1)), terms=[(Box(0, 1), A[1])])
    batch = problem.solve_batch(A=A[::-1, :, ::-1], b=b.T[::2], weight=range(40), threads=2)
    for k in (0, 17, 39):
        alone = problem.solve(A=A[-1 - k, :, ::-1], b=b[:, 2 * k], weight=k)
        np.testing.assert_allclose(batch.x[k], alone.x, atol=1e-9)
