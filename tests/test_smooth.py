"""Every smooth term against CVXPY and the conformance kit, for each kind of matrix."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import fbtn_core as fbtn
from fbtn_core.testing import check_smooth
from tests.oracle import minimise

_rng = np.random.default_rng(1)
M, N = 25, 6
A = _rng.standard_normal((M, N)) * (_rng.random((M, N)) < 0.7) + 0.5
B, COUNTS, CLASSES = _rng.standard_normal((M, 2)) + 2, _rng.poisson(2.0, M), _rng.integers(0, 3, M)
SIGNS, WEIGHTS = np.where(CLASSES > 0, 1, -1), np.r_[0, _rng.uniform(0.5, 2, M - 1)]

# Each loss: how to build it, the trailing shape of x, and its value per sample in CVXPY.
LOSSES = {
    "least squares": (
        lambda A, **k: fbtn.LeastSquares(A, B[:, 0], **k),
        (),
        lambda z: (z - B[:, 0]) ** 2 / 2,
    ),
    "two outputs": (
        lambda A, **k: fbtn.LeastSquares(A, B, **k),
        (2,),
        lambda z: cp.sum((z - B) ** 2, axis=1) / 2,
    ),
    "huber": (
        lambda A, **k: fbtn.Huber(A, B[:, 0], 0.6, **k),
        (),
        lambda z: cp.huber(z - B[:, 0], 0.6) / 2,
    ),
    "logistic": (
        lambda A, **k: fbtn.Logistic(A, SIGNS, **k),
        (),
        lambda z: cp.logistic(-cp.multiply(SIGNS, z)),
    ),
    "squared hinge": (
        lambda A, **k: fbtn.SquaredHinge(A, SIGNS, **k),
        (),
        lambda z: cp.pos(1 - cp.multiply(SIGNS, z)) ** 2,
    ),
    "poisson": (
        lambda A, **k: fbtn.Poisson(A, COUNTS, **k),
        (),
        lambda z: cp.exp(z) - cp.multiply(COUNTS, z),
    ),
    "gamma": (
        lambda A, **k: fbtn.Gamma(A, COUNTS + 0.3, **k),
        (),
        lambda z: cp.multiply(COUNTS + 0.3, cp.exp(-z)) + z,
    ),
    "tweedie": (
        lambda A, **k: fbtn.Tweedie(A, COUNTS, 1.3, **k),
        (),
        lambda z: cp.multiply(COUNTS, cp.exp(-0.3 * z)) / 0.3 + cp.exp(0.7 * z) / 0.7,
    ),
    "multinomial": (
        lambda A, **k: fbtn.Multinomial(A, CLASSES, **k),
        (3,),
        lambda z: cp.log_sum_exp(z, axis=1) - cp.sum(cp.multiply(np.eye(3)[CLASSES], z), axis=1),
    ),
}
FORMS = {"dense": np.asarray, "sparse": scipy.sparse.csr_array, "operator": aslinearoperator}


@pytest.mark.parametrize(
    "extras", [{}, {"sample_weight": WEIGHTS, "intercept": True}], ids=["plain", "full"]
)
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("loss", LOSSES)
def test_losses_conform(loss, form, extras, backend):
    build, outputs, _ = LOSSES[loss]
    check_smooth(build(FORMS[form](A), **extras), (N, *outputs), backend=backend)


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("loss", LOSSES)
def test_losses_solve_like_cvxpy(loss, intercept, strict):
    build, outputs, model = LOSSES[loss]
    x, c = cp.Variable((N, *outputs)), cp.Variable((1, *outputs))
    z = A @ x + (np.ones((M, 1)) @ c if intercept else 0)
    best = minimise(WEIGHTS @ model(z) + 0.9 * cp.sum(cp.abs(x)))
    runs = [(form, "auto", None) for form in FORMS] + [
        ("dense", method, None) for method in ("fbtn", "fista")
    ]
    for form, method, backend in [*runs, ("sparse", "auto", strict)]:
        f = build(FORMS[form](A), sample_weight=WEIGHTS, intercept=intercept)
        result = fbtn.solve(f, fbtn.L1(0.9), method=method, backend=backend)
        assert result.converged and result.gap <= 1e-8
        assert result.objective == pytest.approx(best, rel=2e-8)
        fitted = A @ result.x + (result.intercept if intercept else 0)
        assert WEIGHTS @ model(cp.Constant(fitted)).value + 0.9 * np.abs(
            result.x
        ).sum() == pytest.approx(best)
        assert (result.intercept is None) != intercept


@pytest.mark.parametrize("by_entry", [False, True])
@pytest.mark.parametrize("loss", LOSSES)
def test_offsets_solve_like_cvxpy(loss, by_entry, rng, backend):
    build, outputs, model = LOSSES[loss]
    offset = rng.standard_normal((M, *outputs) if by_entry else M)
    x, c = cp.Variable((N, *outputs)), cp.Variable((1, *outputs))
    z = A @ x + np.ones((M, 1)) @ c + (offset.T + np.zeros((*outputs, M))).T
    best = minimise(WEIGHTS @ model(z) + 0.9 * cp.sum(cp.abs(x)))
    f = build(A, sample_weight=WEIGHTS, intercept=True, offset=offset)
    check_smooth(f, (N, *outputs), backend=backend)
    assert fbtn.solve(f, fbtn.L1(0.9), backend=backend).objective == pytest.approx(best, rel=2e-8)


@pytest.mark.parametrize("loss", LOSSES)
def test_the_gap_bounds_the_true_error(loss):
    f, g = LOSSES[loss][0](A, sample_weight=WEIGHTS, intercept=True), fbtn.L1(0.3)
    best = fbtn.solve(f, g).objective
    for record in fbtn.solve(f, g, method="fista", tol=1e-5).history:
        assert record.objective - best <= record.error * abs(record.objective) + 1e-12


OTHERS = {
    "quadratic": lambda: fbtn.Quadratic(A.T @ A, B[:N, 0]),
    "sparse quadratic": lambda: fbtn.Quadratic(scipy.sparse.coo_array(A.T @ A)),
    "operator quadratic": lambda: fbtn.Quadratic(aslinearoperator(A.T @ A), B[:N, 0]),
    "linear": lambda: fbtn.Linear(B[:N, 0]),
    "moreau envelope": lambda: fbtn.MoreauEnvelope(fbtn.GroupL2(np.arange(N) // 2), 0.4),
    "sum": lambda: 2 * fbtn.Logistic(A, SIGNS) + fbtn.LeastSquares(A, B[:, 0]) * np.float64(0.5),
}


@pytest.mark.parametrize("name", OTHERS)
def test_other_terms_conform(name, backend):
    check_smooth(OTHERS[name](), N, backend=backend)


def test_sums_and_multiples_have_the_expected_value(rng):
    x, q = rng.standard_normal((2, N))
    f = sum([np.float64(3) * fbtn.LeastSquares(A, B[:, 0]), fbtn.Linear(q) / 2])
    assert f(x) == pytest.approx(1.5 * np.sum((A @ x - B[:, 0]) ** 2) + q @ x / 2)


def test_the_moreau_envelope_of_l1_is_huber(rng):
    x = rng.standard_normal(N)
    assert fbtn.MoreauEnvelope(fbtn.L1(), 0.5)(x) == pytest.approx(cp.sum(cp.huber(x, 0.5)).value)


@pytest.mark.parametrize("method", ["auto", "fbtn", "fista"])
@pytest.mark.parametrize("with_hvp", [False, True])
def test_a_users_function_matches_the_built_in_one(with_hvp, method):
    known = fbtn.Logistic(A, SIGNS)
    own = fbtn.Smooth(
        known, known.gradient, (lambda x, d: known.hessian(x)(d)) if with_hvp else None
    )
    check_smooth(own, N)
    result = fbtn.solve(own, fbtn.L1(0.5), np.zeros(N), method=method)
    assert result.converged and result.gap is None
    np.testing.assert_allclose(result.x, fbtn.solve(known, fbtn.L1(0.5)).x, atol=1e-6)


@pytest.mark.parametrize("labels", [(0, 1), (1, 2), (False, True), ("no", "yes")])
def test_any_two_labels_work(labels, rng):
    x = rng.standard_normal(N)
    assert fbtn.Logistic(A, np.where(SIGNS > 0, labels[1], labels[0]))(x) == fbtn.Logistic(
        A, SIGNS
    )(x)


def test_an_intercept_copes_with_far_off_columns():
    shifted = fbtn.solve(fbtn.LeastSquares(A + 1e5, B[:, 0], intercept=True), fbtn.L1(0.5))
    centred = fbtn.solve(
        fbtn.LeastSquares(A - A.mean(axis=0), B[:, 0] - B[:, 0].mean()), fbtn.L1(0.5)
    )
    assert shifted.converged
    np.testing.assert_allclose(shifted.x, centred.x, atol=1e-7)
