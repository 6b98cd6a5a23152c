"""Small problems on which a pooled residual gives a false verdict, and what a result says."""

import numpy as np
import pytest
import scipy.fft
import scipy.sparse
from scipy.linalg import null_space
from scipy.optimize import minimize
from scipy.sparse.linalg import LinearOperator

import fbtn_core as fbtn
from fbtn_core import Box, Linear
from fbtn_core.solvers import with_terms
from fbtn_prox_cones import NegLog, Power
from fbtn_prox_matrix import NuclearBall, NuclearNorm, SpectralBall
from fbtn_prox_polyhedral import Polyhedron, Simplex

INF = np.inf


def optimum(f, g, *terms):
    result = fbtn.solve(f, g, terms=terms)
    assert result.converged
    assert fbtn.verify(f, g, result, terms=terms).error <= 1e-8
    return result.objective


def test_a_logarithm_of_cx():
    A = np.array([[1, 2], [3, 1], [1, 1.0]])
    found = optimum(Linear(A.sum(0)), fbtn.NonNegative(), (NegLog(), A))
    assert found == pytest.approx(3.079012, abs=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_poisson_regression_with_the_identity_link(seed):
    rng = np.random.default_rng(seed)
    A = rng.random((40, 4)) * 10.0 ** (seed - 2)
    counts = 1.0 + rng.poisson(5, 40)

    def loss(z):
        means = A / A.max() @ z
        return (means - counts * np.log(means)).sum()

    best = minimize(loss, np.ones(4), bounds=[(1e-12, None)] * 4, tol=1e-14).fun
    found = optimum(Linear(A.sum(0)), fbtn.NonNegative(), (NegLog(counts), A))
    assert found == pytest.approx(best, rel=1e-7)


@pytest.mark.parametrize("large", [1e4, 1e8, 1e12])
def test_one_large_unknown_hides_no_row(large):
    g, C = Box([large, 0, 0], [large, INF, INF]), [[0, 1, 2], [1, 1, 0.0]]
    assert optimum(Linear([0, 1.0, 1]), g, (Box([1, 0], INF), C)) == pytest.approx(0.5)


@pytest.mark.parametrize("large", [1e6, 1e12, 1e18])
def test_one_large_cost_hides_no_other(large):
    found = optimum(Linear([1, large]), Box([-8, 0], INF), (Box(-INF, 5), [1.0, 1]))
    assert found == pytest.approx(-8)


@pytest.mark.parametrize("units", [(1e-4, 1e4), (1e5, 1e-5), (1e-6, 1.0)])
def test_mixed_units(units):
    d = np.array(units)
    f = fbtn.Quadratic([[5, -3], [-3, 23]] * d * d[:, None], [16, -29] * d)
    rows = Box([-INF, -INF, -INF, 2], [1, 4, -7, INF]), [[-3, 0], [1, 0], [-5, 3], [1, 0]] * d
    assert optimum(f, Box([-INF, -9] / d, [2, 11] / d), rows) == pytest.approx(18.5)


WRONG_ADJOINTS = [
    LinearOperator((1, 1), lambda x: x, lambda y: 2 * y, dtype=float),
    LinearOperator((8, 8), scipy.fft.dct, scipy.fft.idct, dtype=float),
]


@pytest.mark.parametrize("operator", WRONG_ADJOINTS)
def test_a_wrong_adjoint_is_refused(operator):
    b = np.full(operator.shape[0], 3.0)
    with pytest.raises(ValueError, match="adjoint"):
        fbtn.solve(fbtn.LeastSquares(operator, b), fbtn.L1(1))
    with pytest.raises(ValueError, match="adjoint"):
        fbtn.solve(fbtn.LeastSquares(None, b), terms=[(fbtn.L1(1), operator)])


def test_an_operator_that_returns_complex_numbers_is_refused():
    operator = LinearOperator((1, 1), lambda x: x * (1 + 1j), lambda y: y * (1 - 1j), dtype=float)
    with pytest.raises((TypeError, ValueError), match="complex"):
        fbtn.solve(fbtn.LeastSquares(operator, [3.0]), fbtn.L1(1))


def test_a_path_starts_where_the_penalised_entries_vanish():
    rng, factors = np.random.default_rng(0), np.array([0, 1, 1, 2.0])
    A, b = rng.standard_normal((20, 4)), rng.standard_normal(20)
    path = fbtn.solve_path(fbtn.LeastSquares(A, b), lambda a: fbtn.L1(a * factors), 5)
    residual = b - A[:, 0] * (A[:, 0] @ b) / (A[:, 0] @ A[:, 0])
    assert path.values[0] == pytest.approx(max(abs(residual @ A)[1:] / factors[1:]), rel=1e-5)


def test_the_time_limit_reaches_into_the_projection_on_a_polyhedron():
    rng = np.random.default_rng(0)
    g = Polyhedron(rng.standard_normal((1500, 700)), np.ones(1500))
    with pytest.warns(fbtn.ConvergenceWarning):
        result = fbtn.solve(fbtn.LeastSquares(None, 10 * rng.standard_normal(700)), g, time_limit=0)
    assert result.status == "time_limit"


def test_a_result_names_its_solvers():
    rng = np.random.default_rng(0)
    f = fbtn.LeastSquares(rng.standard_normal((20, 5)), rng.standard_normal(20))
    rows = [(Box(-INF, -1), rng.standard_normal((3, 5)))]
    assert fbtn.solve(f, fbtn.L2Norm(1)).solvers == ("proximal_newton",)
    assert fbtn.solve(f, fbtn.L1(1), method="fista").solvers == ("fista",)
    assert fbtn.solve(f, terms=rows, linear_solver="cg").solvers == ("augmented_lagrangian",)


def test_a_stall_names_the_worst_row():
    rng = np.random.default_rng(0)
    f = fbtn.LeastSquares(rng.standard_normal((20, 5)), rng.standard_normal(20))
    with pytest.warns(fbtn.ConvergenceWarning, match=r"The worst is (row|entry) \d of"):
        result = fbtn.solve(
            f, terms=[(Box(1, 1), [1, -1, 0, 0, 0.0]), (Box(1e18, INF), np.eye(5)[0] + 1)]
        )
    assert result.status == "stalled"
    assert "loosen" not in result.message


@pytest.mark.filterwarnings("ignore::fbtn_core.ConvergenceWarning")
@pytest.mark.parametrize("slope", [0.0, 1.0])
def test_a_negative_constant_along_a_flat_direction_is_no_descent(slope):
    f, terms = fbtn.Linear([1.0, 0.0]), [(NegLog(), np.array([[5.0, slope]]))]
    result = fbtn.solve(f, fbtn.NonNegative(), [1e3, 1e9], terms=terms)
    assert result.converged == (slope == 0)
    assert slope or result.x[0] == pytest.approx(1)


@pytest.mark.filterwarnings("ignore::fbtn_core.ConvergenceWarning")
def test_a_minimum_that_is_not_attained_is_not_unbounded():
    terms = [(Box([5, 8], INF), np.array([[1.0, 1, 0], [1, 0, 1]]))]
    result = fbtn.solve(None, fbtn.SeparableSum([(Power(-1), [0])]), terms=terms, max_iter=60)
    assert result.status != "unbounded"


@pytest.mark.parametrize(
    "g",
    [NuclearNorm(), NuclearBall(2.0), 3 * SpectralBall(1.0), Simplex(axis=0), Simplex(axis=1)],
    ids=repr,
)
def test_the_question_of_feasibility_keeps_the_shape_of_a_matrix(g, rng, monkeypatch):
    monkeypatch.setattr(with_terms, "_LOST", 0)  # so it is asked at the first infeasible point
    f = fbtn.LeastSquares(rng.standard_normal((9, 4)), rng.standard_normal((9, 3)))
    inside, C = g.prox(rng.random((4, 3)), 0.1).point, rng.standard_normal((3, 12))
    level = C @ inside.ravel()
    result = fbtn.solve(f, g, terms=[(fbtn.Box(level, level), C)], method="augmented_lagrangian")
    assert result.converged and result.objective <= f(inside) + g(inside)
    np.testing.assert_allclose(C @ result.x.ravel(), level, atol=1e-6)


@pytest.mark.parametrize("seed", range(20))
def test_a_loss_that_is_zero_all_around_a_feasible_point(seed):
    rng = np.random.default_rng(seed)
    A, C, x = rng.standard_normal((18, 8)), rng.standard_normal((6, 8)), rng.standard_normal(8)
    x *= 2 / abs(A @ x).min()
    h = Box(C @ x - 1, INF) if seed % 2 else fbtn.L2Ball(2 * np.linalg.norm(C @ x))
    result = fbtn.solve(fbtn.SquaredHinge(A, np.sign(A @ x)), terms=[(h, C)])
    assert result.converged and result.objective < 1e-12


@pytest.mark.parametrize("size", [8, 400], ids=["in the kernel", "by pdhg"])
@pytest.mark.parametrize(
    "steep", [fbtn.L1(1e6), fbtn.L2Norm(1e6), fbtn.L1(1e6) + Box(-5, 5)], ids=repr
)
def test_an_exact_penalty_that_is_far_steeper_than_its_multipliers(steep, size, rng):
    A, b = rng.standard_normal((2 * size, size)), rng.standard_normal(2 * size)
    C = rng.standard_normal((size // 4, size))
    least = np.linalg.lstsq(A @ null_space(C), b)[1][0] / 2
    assert optimum(fbtn.LeastSquares(A, b), None, (steep, C)) == pytest.approx(least, rel=1e-8)


def test_a_stiff_ridge_takes_no_multiplier_from_a_bound():
    rng = np.random.default_rng(56)
    _, q, C = (rng.standard_normal(shape) for shape in ((120, 60), 120, (15, 60)))
    C = scipy.sparse.csr_array(C * (rng.random(C.shape) < 5 / 60) + np.eye(15, 60))
    ridge, terms = 1e14 * (np.arange(60) >= 45), [(fbtn.L2Ball(0.2), C), (Box(-3, 3), None)]
    f, g = Linear(q[:60]), fbtn.SquaredL2(ridge)
    result = fbtn.solve(f, g, terms=terms)
    assert result.converged
    assert fbtn.verify(f, g, result, terms=terms).error <= 1e-8
    of_ball, of_box = result.duals
    assert q[:60] + ridge * result.x + of_ball @ C + of_box == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("method", ["auto", "interior_point"])
def test_a_bound_of_zero_has_no_digits_to_lose_along_a_chain(method):
    size = 40
    q, upper, identity = np.zeros(size), np.full(size, np.inf), np.eye(size)
    q[-1], upper[0], chain = -1, 1, identity[1:] - 2.1 * identity[:-1]
    terms = [(fbtn.Box(None, 0), chain)]
    result = fbtn.solve(fbtn.Linear(q), fbtn.Box(0, upper), terms=terms, method=method)
    assert result.converged
    assert result.x[-1] == pytest.approx(2.1 ** (size - 1))
