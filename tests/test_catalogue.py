"""Every nonsmooth term of the core, against CVXPY and the conformance kit."""

import cvxpy as cp
import numpy as np
import pytest

import fbtn_core as fbtn
from tests.oracle import OperatorSuite

N = 7
W = np.linspace(0.2, 1.4, N)
LABELS = np.array(["b", "a", "c", "a", "b", "a", "b"])
GROUPS = [[1, 3, 5], [0, 4, 6], [2]]
PER_GROUP = np.array([0.5, 1.5, 0.0])


class Stranger(fbtn.Proximable):
    """The ℓ1 norm, with the two required methods and nothing else."""

    def __call__(self, x):
        return float(x.__array_namespace__().sum(abs(x)))

    def prox(self, v, gamma):
        xp = v.__array_namespace__()
        point = xp.sign(v) * xp.maximum(abs(v) - gamma, 0.0)
        return fbtn.Prox(point, self(point), lambda d: xp.where(abs(v) > gamma, d, 0.0))


def norms(x, weights):
    return sum(weight * cp.norm(x[group]) for weight, group in zip(weights, GROUPS, strict=True))


def cone(x):
    return cp.norm(x[1:]) <= x[0]


CASES = {
    "zero": (fbtn.Zero(), N, lambda x: 0 * cp.sum(x)),
    "l1": (fbtn.L1(0.8), N, lambda x: 0.8 * cp.norm1(x)),
    "l1 per entry": (fbtn.L1(W - 0.2), N, lambda x: (W - 0.2) @ cp.abs(x)),
    "l1 per column": (
        fbtn.L1([0.5, 2.0]),
        (3, 2),
        lambda x: cp.sum(cp.abs(x) @ np.array([0.5, 2])),
    ),
    "squared l2": (fbtn.SquaredL2(3), N, lambda x: 1.5 * cp.sum_squares(x)),
    "elastic net": (fbtn.ElasticNet(W, 2), N, lambda x: W @ cp.abs(x) + cp.sum_squares(x)),
    "l2 norm": (fbtn.L2Norm(1.5), N, lambda x: 1.5 * cp.norm(x)),
    "groups": (fbtn.GroupL2(LABELS, 1.2), N, lambda x: norms(x, [1.2] * 3)),
    "weighted groups": (fbtn.GroupL2(LABELS, PER_GROUP), N, lambda x: norms(x, PER_GROUP)),
    "row groups": (fbtn.GroupL2([0, 1, 2]), (3, 2), lambda x: cp.sum(cp.norm(x, axis=1))),
    "sparse group": (
        fbtn.SparseGroup(LABELS, 0.4, 0.7),
        N,
        lambda x: 0.4 * cp.norm1(x) + norms(x, [0.7] * 3),
    ),
    "hinge": (fbtn.Hinge(W), N, lambda x: W @ cp.pos(1 - x)),
    "pinball": (fbtn.Pinball(0.8), N, lambda x: cp.sum(cp.maximum(0.8 * x, -0.2 * x))),
    "soft box": (
        fbtn.SoftBox(-W, 0.5, W),
        N,
        lambda x: W @ (cp.pos(-W - x) + cp.pos(x - 0.5)),
    ),
    "soft upper bound": (fbtn.SoftBox(up=0.2, weight=2), N, lambda x: 2 * cp.sum(cp.pos(x - 0.2))),
    "box": (fbtn.Box(-W, 0.5), N, lambda x: [x >= -W, x <= 0.5]),
    "half box": (fbtn.Box(-np.inf, W), N, lambda x: [x <= W]),
    "non-negative": (fbtn.NonNegative(), N, lambda x: [x >= 0]),
    "ball": (fbtn.L2Ball(1.2), N, lambda x: [cp.norm(x) <= 1.2]),
    "cone": (fbtn.SecondOrderCone(), N, lambda x: [cone(x)]),
    "cones": (
        fbtn.SeparableSum(
            [
                (fbtn.SecondOrderCone(), [4, 0, 2]),
                (fbtn.SecondOrderCone(), [1, 3]),
                (fbtn.SecondOrderCone(), [6]),
            ]
        ),
        N,
        lambda x: [cone(x[[4, 0, 2]]), cone(x[[1, 3]]), x[6] >= 0],
    ),
    "separable sum": (
        fbtn.SeparableSum(
            [
                (fbtn.L2Norm(), [5, 0]),
                (fbtn.L1(0.5), slice(1, 3)),
                (fbtn.L2Ball(0.4), [3, 6]),
                (fbtn.L2Norm(2), [4]),
            ]
        ),
        N,
        lambda x: (
            cp.norm(x[[5, 0]]) + 0.5 * cp.norm1(x[1:3]) + 2 * cp.abs(x[4]),
            [cp.norm(x[[3, 6]]) <= 0.4],
        ),
    ),
    "sum of pieces": (
        fbtn.SeparableSum([(fbtn.L1(), slice(None, 2)), (fbtn.Box(0, 1), slice(4, None))]),
        N,
        lambda x: (cp.norm1(x[:2]), [x[4:] >= 0, x[4:] <= 1]),
    ),
    "sum with a stranger": (
        fbtn.SeparableSum([(Stranger(), (slice(None), 0)), (fbtn.NonNegative(), (0, 1))]),
        (3, 2),
        lambda x: (cp.norm1(x[:, 0]), [x[0, 1] >= 0]),
    ),
    "conjugate of a norm": (
        fbtn.Conjugate(fbtn.GroupL2(LABELS)),
        N,
        lambda x: [cp.norm(x[g]) <= 1 for g in GROUPS],
    ),
    "conjugate of a cone": (fbtn.Conjugate(fbtn.SecondOrderCone()), N, lambda x: [cone(-x)]),
    "conjugate of a stranger": (fbtn.Conjugate(Stranger()), N, lambda x: [cp.abs(x) <= 1]),
    "conjugate of the hinge": (
        fbtn.Conjugate(fbtn.Hinge()),
        N,
        lambda x: (cp.sum(x), [x >= -1, x <= 0]),
    ),
    "support": (
        fbtn.Support(fbtn.Box(-1, W)),
        N,
        lambda x: cp.sum(cp.maximum(-x, cp.multiply(W, x))),
    ),
    "scaled": (fbtn.Scaled(fbtn.ElasticNet(), 2), N, lambda x: 2 * cp.norm1(x) + cp.sum_squares(x)),
    "shifted": (
        fbtn.Shifted(fbtn.ElasticNet(), W),
        N,
        lambda x: cp.norm1(x - W) + cp.sum_squares(x - W) / 2,
    ),
    "shifted box": (
        fbtn.Shifted(fbtn.Box(-0.1, 0.3), W / 3),
        N,
        lambda x: [x >= W / 3 - 0.1, x <= W / 3 + 0.3],
    ),
    "tilted": (fbtn.Tilted(fbtn.L2Ball(), W), N, lambda x: (W @ x, [cp.norm(x) <= 1])),
    "non-negative lasso": (
        fbtn.Tilted(fbtn.NonNegative(), 0.7),
        N,
        lambda x: (0.7 * cp.sum(x), [x >= 0]),
    ),
    "regularized": (
        fbtn.Regularized(fbtn.GroupL2(LABELS), 2),
        N,
        lambda x: norms(x, [1] * 3) + cp.sum_squares(x),
    ),
    "distance": (
        fbtn.Distance(fbtn.Box(-1, 1), 1.5),
        N,
        lambda x: 1.5 * cp.norm(cp.pos(cp.abs(x) - 1)),
    ),
    "stranger": (Stranger(), N, cp.norm1),
    "rules on a stranger": (
        fbtn.Regularized(fbtn.Shifted(fbtn.Scaled(Stranger(), 2), W), 1),
        N,
        lambda x: 2 * cp.norm1(x - W) + cp.sum_squares(x) / 2,
    ),
}


class TestCatalogue(OperatorSuite):
    @pytest.fixture(params=CASES)
    def case(self, request):
        return CASES[request.param]


def test_a_vanishing_group_has_a_zero_jacobian():
    p = fbtn.GroupL2([0, 0, 1, 1]).prox([0, 0, 3, 4], 1)
    np.testing.assert_allclose(p.point, [0, 0, 2.4, 3.2])
    np.testing.assert_array_equal(p.jacobian([1, 2, 0, 0]), 0)


def test_the_cases_of_the_box_hold_entry_by_entry():
    np.testing.assert_array_equal(fbtn.Box(0, 1).prox([0.5, 2.0], 1).jacobian([3, 3]), [3, 0])


def test_many_groups_and_cones_are_one_term(rng):
    count = 100_000
    v = rng.standard_normal(3 * count)
    labels = rng.permutation(3 * count) % count
    shrunk = fbtn.GroupL2(labels).prox(v, 1).point
    expected = np.maximum(np.sqrt(np.bincount(labels, v**2)) - 1, 0)
    np.testing.assert_allclose(np.sqrt(np.bincount(labels, shrunk**2)), expected, atol=1e-12)

    cones = fbtn.SeparableSum(
        [(fbtn.SecondOrderCone(), slice(k, k + 3)) for k in range(0, len(v), 3)]
    )
    assert len(cones.parts) == 1
    p = cones.prox(v, 1)
    one = fbtn.SecondOrderCone().prox(v[30:33], 1)
    np.testing.assert_allclose(p.point[30:33], one.point)
    np.testing.assert_allclose(p.jacobian(v[::-1])[30:33], one.jacobian(v[::-1][30:33]))


@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", ["ball", "cone", "cones", "box", "shifted box"])
def test_an_indicator_is_zero_at_its_own_projection(name, dtype, scale, rng):
    g = CASES[name][0]
    for v in (scale * rng.standard_normal((30, N))).astype(dtype):
        assert g(g.prox(v, 1).point) == 0


@pytest.mark.parametrize(
    "name", ["ball", "cone", "shifted box", "conjugate of a cone", "conjugate of a stranger"]
)
def test_an_indicator_is_infinite_just_outside(name):
    g, v = CASES[name][0], np.arange(N) * 2.0
    point = g.prox(v, 1).point
    assert g(point + 1e-5 * (v - point)) == np.inf


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fbtn.L1(-1), "weight must not be negative"),
        (lambda: fbtn.L1([1, np.nan]), "weight contains NaN"),
        (lambda: fbtn.ElasticNet(1, -1), "l2 must not be negative"),
        (lambda: fbtn.Box(1, 0), "lower exceeds upper"),
        (lambda: fbtn.Box([0, 0], [1, 1, 1]), "shapes do not match"),
        (lambda: fbtn.Box(np.inf, np.inf), "empty"),
        (lambda: fbtn.GroupL2([0, 0, 1], [1, 2, 3]), "one per group"),
        (lambda: fbtn.GroupL2([[0, 1], [2]]), "one label per entry"),
        (lambda: fbtn.GroupL2(3), "not a group size"),
        (lambda: fbtn.L2Ball(-1), "radius"),
        (lambda: fbtn.Pinball(1.5), "quantile"),
        (lambda: fbtn.Scaled(fbtn.L1(), 0), "factor must be positive"),
        (lambda: fbtn.Shifted(fbtn.L1, 0), "call it"),
        (lambda: fbtn.Support(fbtn.L1()), "indicator of a set"),
        (
            lambda: fbtn.SeparableSum([(fbtn.L1(), [0, 1]), (fbtn.Zero(), slice(1, 3))]),
            "overlap at entry 1",
        ),
        (lambda: fbtn.L1([1, 2]).prox(np.ones(3), 1), "does not fit"),
        (lambda: fbtn.L1().prox(np.ones(3), 0), "gamma must be positive"),
    ],
)
def test_bad_parameters_are_refused(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
