"""Atoms, constraints and attributes that the random models leave out, against Clarabel."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from cvxpy.transforms import indicator, suppfunc
from cvxpy.transforms.partial_optimize import partial_optimize

from tests.cvxpy_models import Maker, disagreement

rng = np.random.default_rng(0)
A, b, M = rng.standard_normal((7, 4)), rng.standard_normal(7), rng.standard_normal((4, 4))
c = np.array([0.9, -1.2, 0.4, 2.0])


def perspective(x, X):
    s = cp.Variable(nonneg=True)
    return cp.perspective(cp.sum_squares(x) + 1, s) + s, []


def perspective_with_a_matrix(x, X):
    s, P = cp.Variable(nonneg=True), cp.Variable((4, 4), PSD=True)
    return cp.perspective(cp.matrix_frac(x, P), s), [x >= 1, M @ M.T + np.eye(4) == P, s == 1]


def support_of_matrices(x, X):
    Y = cp.Variable((4, 4))
    return suppfunc(Y, [Y >> 0, Y == Y.T, cp.trace(Y) <= 1])(X), []


def support(x, X):
    y = cp.Variable(4)
    return suppfunc(y, [cp.norm1(y) <= 1])(x), []


def attribute(shape, **attributes):
    def model(x, X):
        Y = cp.Variable(shape, **attributes)
        return cp.sum_squares(Y - M) + cp.norm1(Y @ c - x), []

    return model


def three_axes(x, X):
    T = cp.Variable((2, 4, 4))
    return cp.sum_squares(A @ T - 1) + cp.norm1(cp.sum(T, axis=0) - X) + cp.sum_squares(T), []


MODELS = {
    "perspective": perspective,
    "perspective with a matrix": perspective_with_a_matrix,
    "support function": support,
    "support function of matrices": support_of_matrices,
    "three axes": three_axes,
    "log-sum-exp with a constant": lambda x, X: (
        cp.sum(cp.log_sum_exp(cp.vstack([A @ x, b]), axis=0))
        + cp.log_sum_exp(cp.hstack([0, c @ x]))
        + cp.sum(cp.log_sum_exp(cp.vstack([c[:2], x[:2]]), axis=1)),
        [],
    ),
    "curves with weights of zero": lambda x, X: (
        np.maximum(c, 0) @ (cp.inv_pos(x + 1) - cp.log(x))
        - cp.sum(cp.multiply(M > 0, cp.entr(X)))
        - 0 * cp.log1p(X[0, 0] - 2),
        [],
    ),
    "indicator": lambda x, X: (indicator([x >= 0.5, cp.sum(x) <= 3]), []),
    "kron": lambda x, X: (cp.norm1(cp.kron(M[:2, :3], X) - 1), []),
    "convolve": lambda x, X: (cp.norm2(cp.convolve(b[:3], x) - 1), []),
    "diff": lambda x, X: (cp.norm1(cp.diff(X, 2, axis=1)), []),
    "partial trace": lambda x, X: (cp.sum_squares(cp.partial_trace(X, (2, 2)) - 1), []),
    "outer": lambda x, X: (cp.normNuc(cp.outer(c, x) - X), []),
    "both sides": lambda x, X: (cp.sum_squares(A @ X @ A.T - 1), []),
    "matrix_frac": lambda x, X: (cp.matrix_frac(x, (X + X.T) / 2 + 3 * np.eye(4)), []),
    "tr_inv": lambda x, X: (cp.tr_inv(X), [X == X.T]),
    "lambda_min": lambda x, X: (-cp.lambda_min(X), [X == X.T]),
    "lambda_sum_largest": lambda x, X: (cp.lambda_sum_largest(cp.symmetric_wrap(X + X.T), 2), []),
    "dotsort": lambda x, X: (cp.dotsort(x, [3, 2, 1]), []),
    "harmonic_mean": lambda x, X: (-cp.harmonic_mean(x + 2), []),
    "xexp": lambda x, X: (cp.sum(cp.xexp(cp.abs(x))), []),
    "rel_entr": lambda x, X: (cp.sum(cp.rel_entr(x + 2, X[0] + 2)), []),
    "log1p": lambda x, X: (-cp.sum(cp.log1p(x)), []),
    "std": lambda x, X: (cp.std(x) + cp.ptp(X), []),
    "max by rows": lambda x, X: (cp.sum(cp.max(X, axis=1)) + cp.sum(cp.cummax(x)), []),
    "nuclear ball": lambda x, X: (0, [cp.normNuc(X) <= 2]),
    "spectral ball": lambda x, X: (0, [cp.sigma_max(X) <= 1]),
    "balls by columns": lambda x, X: (0, [cp.norm(X, 2, axis=0) <= abs(c)]),
    "simplex": lambda x, X: (0, [x >= 0, cp.sum(x) == 1]),
    "cancelling penalties": lambda x, X: (cp.norm1(x - 3) - cp.sum_squares(c), [x <= 1]),
    "diagonal": attribute((4, 4), diag=True),
    "sparse": attribute((4, 4), sparsity=([0, 1, 3], [2, 1, 0])),
    "NSD": attribute((4, 4), NSD=True),
    "nonpositive": attribute((4, 4), nonpos=True),
    "sparse data": lambda x, X: (cp.sum_squares(scipy.sparse.csc_matrix(A) @ X - 1), []),
}


def problem_of(model):
    x, X = cp.Variable(4), cp.Variable((4, 4))
    objective, constraints = model(x, X)
    pull = cp.sum_squares(x - c) + cp.sum_squares(X - M)
    return cp.Problem(cp.Minimize(objective + pull), constraints)


@pytest.mark.parametrize("name", MODELS)
def test_model(name):
    assert disagreement(problem_of(MODELS[name])) == ""


@pytest.mark.skipif(not hasattr(cp, "RSOC"), reason="it is new in CVXPY 1.10")
@pytest.mark.parametrize(("shape", "axis"), [((3,), 0), ((3, 4), 0), ((4, 3), 1)])
def test_rotated_cones_and_their_duals(shape, axis):
    X, (t, u) = cp.Variable(shape), (cp.Variable(4 if len(shape) > 1 else ()) for _ in range(2))
    cones, target = cp.RSOC(t, u, X, axis=axis), M.ravel()[: X.size].reshape(shape)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - target) + cp.sum(t + u / 9)), [cones])
    value, duals = problem.solve(cp.CLARABEL), cones.dual_value
    assert problem.solve("FBTN", warm_start=False) == pytest.approx(value, rel=1e-6)
    for ours, theirs in zip(cones.dual_value, duals, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-3)


@pytest.mark.parametrize("experiments", [150, 1300])
def test_a_product_of_large_factors_that_is_symmetric_anyway(experiments):
    V, w = np.random.default_rng(1).standard_normal((30, experiments)), cp.Variable(experiments)
    information = V @ cp.diag(w) @ V.T
    problem = cp.Problem(cp.Minimize(cp.sum_squares(w - 1)), [information == information.T])
    problem.solve("FBTN")
    assert problem.status == cp.OPTIMAL and np.allclose(w.value, 1)


def test_a_parameter_inside_a_perspective_is_read_again():
    p, x, s = cp.Parameter(value=0.0), cp.Variable(), cp.Variable(pos=True)
    problem = cp.Problem(cp.Minimize(cp.perspective(cp.square(x - p), s) + s), [x >= 2, s <= 4])
    assert problem.solve("FBTN") == pytest.approx(4, rel=1e-6)
    p.value = 1.5
    assert problem.solve("FBTN") == pytest.approx(2 * 13**0.5 - 6, rel=1e-6)


def test_a_partial_minimum():
    def model(x, X):
        y = cp.Variable(4)
        return partial_optimize(cp.Problem(cp.Minimize(cp.norm1(y)), [y >= x]), [y]), []

    expected = problem_of(lambda x, X: (cp.sum(cp.pos(x)), [])).solve(cp.CLARABEL)
    assert problem_of(model).solve(method="fbtn") == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("kind", [cp.Zero, cp.NonNeg, cp.NonPos])
@pytest.mark.filterwarnings("ignore:(?s).*NonPos")
def test_the_signs_of_duals_are_clarabels(kind):
    problem = problem_of(lambda x, X: (0, [kind(A[:3] @ x - b[:3])]))
    problem.solve(cp.CLARABEL)
    expected = problem.constraints[0].dual_value.copy()
    problem.solve(method="fbtn")
    assert expected.any()
    np.testing.assert_allclose(problem.constraints[0].dual_value, expected, atol=1e-6)


@pytest.mark.parametrize("seed", [*range(20), 271, 276, 1138, 20142, 80315, 80693, 82004, 141504])
def test_random_model(seed):
    assert not disagreement(Maker(seed).problem())


@pytest.mark.parametrize(
    "seed", [191588, 193773], ids=["a bounded power beside log_det", "a shift of log_sum_exp"]
)
def test_rounding_in_a_term_does_not_set_the_scale(seed):
    assert not disagreement(Maker(seed).problem())


@pytest.mark.parametrize(
    "seed", [11084, 11351, 11463, 20200, 20455, 20732, 20873, 21139, 60976, 104145, 107550]
)
def test_random_model_whose_solution_or_objective_or_multipliers_vanish(seed):
    assert not disagreement(Maker(seed).problem())
