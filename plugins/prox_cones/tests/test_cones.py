import cvxpy as cp
import numpy as np
import pytest

import fbtn_core as fbtn
import fbtn_prox_cones as cones
from tests.oracle import OperatorSuite, minimise

POWERS, WEIGHTS = np.array([0.2, 0.5, 0.9]), np.array([0.5, 1, 3])
GROUPS = np.array([0, 1, 0, 1, 0, 1, 1])


def rotated(x):
    return cp.SOC(x[0] + x[1], cp.hstack([x[0] - x[1], np.sqrt(2) * x[2:]]))


CASES = {
    "exponential": (cones.ExponentialCone(), (3, 3), lambda X: [cp.ExpCone(*X.T)]),
    "power": (cones.PowerCone(POWERS), (3, 3), lambda X: [cp.PowCone3D(*X.T, POWERS)]),
    "rotated": (
        cones.RotatedSecondOrderCone(groups=GROUPS),
        (7,),
        lambda x: [rotated(x[np.flatnonzero(k == GROUPS)]) for k in range(2)],
    ),
    "logarithm": (cones.NegLog(WEIGHTS), (2, 3), lambda X: -cp.sum(cp.log(X) @ WEIGHTS)),
    "entropy": (cones.NegEntropy(2), (4,), lambda x: -2 * cp.sum(cp.entr(x))),
    "divergence": (cones.KLDivergence(WEIGHTS), (3,), lambda x: cp.sum(cp.kl_div(x, WEIGHTS))),
    "impact": (cones.Power(1.5, WEIGHTS), (3,), lambda x: WEIGHTS @ cp.abs(x) ** 1.5),
    "cube": (cones.Power(3, nonneg=True), (4,), lambda x: cp.sum(x**3)),
    "root": (cones.Power(0.5, WEIGHTS), (3,), lambda x: -WEIGHTS @ cp.sqrt(x)),
    "reciprocal": (cones.Power(-1, 2), (4,), lambda x: 2 * cp.sum(cp.inv_pos(x))),
}


class TestCatalogue(OperatorSuite):
    @pytest.fixture(params=CASES)
    def case(self, request):
        return CASES[request.param]

    def test_conforms(self, case):
        """On NumPy alone, as the strict backend takes a minute. The solves run on both."""
        super().test_conforms(case, None)


def in_polar(name, normals):
    """The polar cones are images of the cones themselves."""
    x, y, z = normals.T
    if name == "exponential":
        return cones.ExponentialCone(), np.column_stack([y - x, x, -z])
    return cones.PowerCone(0.3), np.column_stack([-x / 0.3, -y / 0.7, z])


@pytest.mark.parametrize("name", ["exponential", "power"])
def test_moreaus_decomposition_holds_at_all_scales(name, rng):
    V = rng.standard_normal((4000, 3)) * 10 ** rng.uniform(-9, 3, (4000, 3))
    V *= (rng.random(V.shape) > 0.1) * 10 ** rng.uniform(-100, 100, (4000, 1))
    g, sizes = in_polar(name, V)[0], np.maximum(np.abs(V).max(axis=1, keepdims=True), 1e-300)
    p = g.prox(V, 1.0)
    point, normal = p.point / sizes, (V - p.point) / sizes
    assert g(p.point) == 0 and np.abs(np.sum(point * normal, axis=1)).max() < 1e-12
    image = in_polar(name, normal)[1]
    np.testing.assert_allclose(g.prox(image, 1.0).point, image, atol=1e-11)
    assert np.isfinite(p.jacobian(V / sizes)).all()


def test_a_geometric_program_through_terms(rng):
    """min ‖x - b‖²/2 where each exp(a'x) is at most 1.5."""
    A, b, x = rng.standard_normal((5, 4)), 3 * rng.standard_normal(4), cp.Variable(4)
    best = minimise(cp.sum_squares(x - b) / 2, [cp.exp(A @ x) <= 1.5])
    cone = fbtn.Shifted(cones.ExponentialCone(), np.tile([0, -1, -1.5], 5))
    result = fbtn.solve(fbtn.LeastSquares(None, b), terms=[(cone, np.kron(A, [[1], [0], [0]]))])
    assert result.objective == pytest.approx(best, rel=1e-7)


@pytest.mark.parametrize(
    ("use", "cause"),
    [
        (lambda: cones.ExponentialCone()(np.ones((3, 2))), "three entries"),
        (lambda: cones.PowerCone(1), "strictly between"),
        (lambda: cones.PowerCone(POWERS)(np.ones(6)), "2 cones"),
        (lambda: cones.RotatedSecondOrderCone(groups=[0, 0, 1])(np.ones(3)), "at least two"),
        (lambda: cones.Power(1), "p must not be 1"),
        (lambda: cones.KLDivergence([1, 0]), "reference must be positive"),
        (lambda: cones.NegLog(WEIGHTS)(np.ones(4)), "x has shape"),
    ],
)
def test_bad_input_names_its_cause(use, cause):
    with pytest.raises(ValueError, match=cause):
        use()
