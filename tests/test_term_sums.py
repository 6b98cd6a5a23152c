"""Ways to state a problem: sums and multiples of terms, SciPy's constraints, an identity A."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import Bounds, LinearConstraint

import fbtn_core as fbtn
import fbtn_prox_polyhedral as poly
from fbtn_core.extend import Eigenform, StructuredTerm
from fbtn_prox_matrix import NuclearNorm
from tests.oracle import OperatorSuite, minimise, split
from tests.test_catalogue import Stranger

_rng = np.random.default_rng(1)
N = 6
A, b, C = _rng.standard_normal((12, N)), 3 * _rng.standard_normal(12), _rng.standard_normal((3, N))
LABELS, WEIGHTS = np.array([0, 1, 0, 1, 2, 2]), np.array([0.3, 0, 1, 0.5, 0.2, 2])
SQUARES = fbtn.LeastSquares(A, b)


class Quartic(StructuredTerm):
    """Σ x⁴/4, as a third party might write it."""

    separable = finite = True

    def value(self, x):
        return float(x**2 @ x**2) / 4

    def proximal(self, v, gamma):
        x = v
        for _ in range(100):
            x = x - (x + gamma * x**3 - v) / (1 + 3 * gamma * x * x)
        return fbtn.Prox(x, self.value(x), eigenform=lambda: Eigenform(1 / (1 + 3 * gamma * x * x)))

    def restrict(self, index, scale=None):
        return self


def groups(x):
    return sum(cp.norm(x[k == LABELS]) for k in range(3))


FUSED = {
    "l1 and signs": (0.4 * fbtn.L1() + fbtn.NonNegative(), lambda x: (0.4 * cp.norm1(x), [x >= 0])),
    "l1 and a box off zero": (
        fbtn.Box(0.1, 1) + fbtn.L1(WEIGHTS) + fbtn.SquaredL2(WEIGHTS),
        lambda x: (WEIGHTS @ (cp.abs(x) + x**2 / 2), [x >= 0.1, x <= 1]),
    ),
    "three kinks": (
        fbtn.Hinge(0.5) + fbtn.L1(0.3) + fbtn.Shifted(fbtn.L1(0.2), WEIGHTS - 1) + fbtn.Box(-1.5),
        lambda x: (
            0.5 * cp.sum(cp.pos(1 - x)) + 0.3 * cp.norm1(x) + 0.2 * cp.norm1(x - WEIGHTS + 1),
            [x >= -1.5],
        ),
    ),
    "a stranger in a box": (
        Quartic() + fbtn.Box(-0.2, 0.5),
        lambda x: (cp.sum(x**4) / 4, [x >= -0.2, x <= 0.5]),
    ),
    "l1 and groups": (
        fbtn.L1(WEIGHTS) + 0.5 * fbtn.GroupL2(LABELS) + fbtn.SquaredL2(0.1),
        lambda x: WEIGHTS @ cp.abs(x) + 0.5 * groups(x) + 0.05 * cp.sum_squares(x),
    ),
    "groups and signs": (
        fbtn.GroupL2(LABELS) + fbtn.NonNegative(),
        lambda x: (groups(x), [x >= 0]),
    ),
    "groups with a ridge each, and signs": (
        fbtn.SquaredL2(LABELS + 1.0) + 0.5 * fbtn.GroupL2(LABELS) + fbtn.NonNegative(),
        lambda x: (0.5 * groups(x) + (LABELS + 1) @ x**2 / 2, [x >= 0]),
    ),
    "l1 and a norm": (fbtn.L2Norm() + fbtn.L1(0.2), lambda x: cp.norm(x) + 0.2 * cp.norm1(x)),
    "a weight per entry": (
        fbtn.SparseGroup(LABELS, WEIGHTS, 0.5),
        lambda x: WEIGHTS @ cp.abs(x) + 0.5 * groups(x),
    ),
    "l1 and jumps": (
        (fbtn.L1() + 2 * poly.TotalVariation1D()) / 4,
        lambda x: cp.norm1(x) / 4 + cp.tv(x) / 2,
    ),
    "a ridge and anything": (
        fbtn.SquaredL2(0.5) + poly.Simplex(),
        lambda x: (cp.sum_squares(x) / 4, [x >= 0, cp.sum(x) == 1]),
    ),
    "nothing but the constraint": (
        0 * (fbtn.L1() + fbtn.L2Ball()),
        lambda x: [cp.norm(x) <= 1],
    ),
}
APART = {
    "groups in a box": (
        fbtn.GroupL2(LABELS) + fbtn.Box(-0.3, 0.4),
        lambda x: (groups(x), [x >= -0.3, x <= 0.4]),
    ),
    "two sets and a stranger": (
        Stranger() + fbtn.L2Ball(0.7) + poly.Simplex(),
        lambda x: (cp.norm1(x), [x >= 0, cp.sum(x) == 1, cp.norm(x) <= 0.7]),
    ),
}


class TestSumsWithAProx(OperatorSuite):
    @pytest.fixture(params=FUSED)
    def case(self, request):
        g, model = FUSED[request.param]
        return g, (N,), model


@pytest.mark.parametrize("name", APART)
def test_other_sums_are_taken_apart(name, backend):
    (g, model), x = APART[name], cp.Variable(N)
    value, constraints = split(model(x))
    best = minimise(cp.sum_squares(A @ x - b) / 2 + value, [*constraints, C[0] @ x <= 0.2])
    terms = [(fbtn.Box(None, 0.2), C[0])]
    result = fbtn.solve(SQUARES, g, terms=terms, backend=backend)
    assert result.objective == pytest.approx(best, rel=1e-7) and len(result.duals) == 1
    assert fbtn.solve(SQUARES, g, terms=terms, warm_start=result).converged
    assert fbtn.solve(SQUARES, g).duals == []
    with pytest.raises(ValueError, match=r"has no prox.*Pass it to solve"):
        g.prox(np.ones(N), 1.0)
    with pytest.raises(ValueError, match="a sum that has no prox"):
        fbtn.solve(SQUARES, g, method="fista")


def test_a_sum_in_terms_has_one_multiplier():
    h = fbtn.L2Norm() + fbtn.Box(-0.1, 0.2)
    result, x = fbtn.solve(SQUARES, terms=[(h, C)]), cp.Variable(N)
    best = minimise(cp.sum_squares(A @ x - b) / 2 + cp.norm(C @ x), [C @ x >= -0.1, C @ x <= 0.2])
    assert result.objective == pytest.approx(best, rel=1e-7)
    np.testing.assert_allclose(SQUARES.gradient(result.x) + result.duals[0] @ C, 0, atol=1e-6)
    assert h(np.array([0.1, 0, 0])) == pytest.approx(0.1)


def test_a_fused_sum_has_exact_zeros_and_a_gap():
    result = fbtn.solve(SQUARES, np.float64(4) * fbtn.L1() + fbtn.NonNegative())
    assert result.gap <= 1e-8 and result.x.min() == 0 and not result.duals


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: -1 * fbtn.L1(), "must not be negative"),
        (lambda: np.ones(2) * fbtn.L1(), "single number"),
        (lambda: fbtn.L1() + SQUARES, "pass a nonsmooth term to solve as g"),
        (lambda: fbtn.solve(SQUARES, fbtn.Box(1, 2) + fbtn.Box(3, 4)), "the sum is empty"),
        (lambda: fbtn.solve(SQUARES, LinearConstraint(C, 0, 1)), r"terms=\[constraint\]"),
    ],
)
def test_refusals(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array])
def test_scipys_constraints(container):
    ours = [(fbtn.Box(1, 1), np.ones(N)), (fbtn.Box(None, [0, 1, 2]), C)]
    theirs = [LinearConstraint(np.ones(N), 1, 1), LinearConstraint(container(C), ub=[0, 1, 2])]
    expected, x = fbtn.solve(SQUARES, fbtn.Box(0, 1), terms=ours), cp.Variable(N)
    constraints = [x >= 0, x <= 1, cp.sum(x) == 1, C @ x <= [0, 1, 2]]
    assert expected.objective == pytest.approx(minimise(cp.sum_squares(A @ x - b) / 2, constraints))
    for g, terms in [(Bounds(0, 1), theirs), (None, [*theirs, Bounds(np.zeros(N), 1)])]:
        np.testing.assert_allclose(fbtn.solve(SQUARES, g, terms=terms).x, expected.x, atol=1e-8)


@pytest.mark.parametrize("shape", [(7,), (3, 4), (2, 3, 4)])
def test_an_identity_a(shape, backend, rng):
    target, weights = rng.standard_normal(shape), 1 + rng.random(shape)
    f = fbtn.LeastSquares(None, target, sample_weight=weights)
    shrunk = np.sign(target) * np.maximum(np.abs(target) - 0.5 / weights, 0)
    np.testing.assert_allclose(fbtn.solve(f, fbtn.L1(0.5), backend=backend).x, shrunk, atol=1e-8)
    rates = fbtn.solve(fbtn.Poisson(None, weights), backend=backend).x
    np.testing.assert_allclose(np.exp(rates), weights, rtol=1e-7)


def test_an_identity_a_under_a_matrix_term_with_fill_values(rng):
    M = rng.standard_normal((5, 4))
    far, near = (np.where(np.eye(5, 4), fill, M) for fill in (1e30, 100))
    results = [fbtn.solve(fbtn.Huber(None, each), NuclearNorm(1.5)) for each in (far, near)]
    np.testing.assert_allclose(results[0].x, results[1].x, atol=1e-6)


@pytest.mark.parametrize(
    ("term", "text"),
    [
        (fbtn.L1(0.5) + 2 * fbtn.Box(0, np.ones(9)), "L1(0.5) + Scaled(Box(0, <9>), 2)"),
        (fbtn.NonNegative(), "NonNegative()"),
        (fbtn.Huber(A, b, 2, intercept=True), "Huber(<12 × 6>, <12>, 2, intercept=True)"),
        (SQUARES / 2 + fbtn.Linear([1] * N), "0.5 * LeastSquares(<12 × 6>, <12>) + Linear(<6>)"),
        (fbtn.Smooth(np.sum, np.ones_like), "Smooth(sum, ones_like)"),
        (poly.TotalVariation1D(weight=3), "TotalVariation1D(weight=3)"),
    ],
)
def test_reprs(term, text):
    assert repr(term) == text


@pytest.mark.parametrize(
    "g", [NuclearNorm(), fbtn.GroupL2(np.arange(4)), fbtn.SparseGroup(np.arange(4))]
)
def test_a_term_of_a_matrix_takes_a_ridge(g, rng):
    M = 3 * rng.standard_normal((4, 3))
    result = fbtn.solve(fbtn.LeastSquares(None, M), g + fbtn.SquaredL2(2))
    np.testing.assert_allclose(result.x, g.prox(M / 3, 1 / 3).point, atol=1e-7)
