"""Problems with ``terms=``: against CVXPY, published optima and the optimality conditions."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import fbtn_core as fbtn
from benchmarks import programs
from fbtn_prox_matrix import NuclearNorm, PSDCone
from fbtn_prox_polyhedral import Simplex
from tests.oracle import minimise
from tests.test_catalogue import Stranger

_rng = np.random.default_rng(3)
N = 8
A, b, C = _rng.standard_normal((12, N)), _rng.standard_normal(12), _rng.standard_normal((3, N))
D, ONES, SIGNS = fbtn.finite_differences(N), np.ones((1, N)), np.sign(b)
OVERLAPPING = [[0, 1, 2], [2, 3, 4, 5], [5, 6, 7, 0]]
SELECT, LABELS = fbtn.selection(OVERLAPPING, N)
SQUARES = fbtn.LeastSquares(A, b)


def squares(x):
    return cp.sum_squares(A @ x - b) / 2


CASES = {
    "constrained lasso": (
        (SQUARES, fbtn.L1(), [(fbtn.Box(1, 1), ONES), (fbtn.Box(None, 0.1), C)]),
        lambda x: (squares(x) + cp.norm1(x), [cp.sum(x) == 1, C @ x <= 0.1]),
    ),
    "two penalties": (
        (SQUARES, fbtn.L1(0.3), [(fbtn.L2Norm(), None)]),
        lambda x: (squares(x) + 0.3 * cp.norm1(x) + cp.norm(x), []),
    ),
    "overlapping groups": (
        (SQUARES, None, [(fbtn.GroupL2(LABELS, 1.5), SELECT)]),
        lambda x: (squares(x) + 1.5 * sum(cp.norm(x[group]) for group in OVERLAPPING), []),
    ),
    "a stranger on an operator": (
        (fbtn.Logistic(A, SIGNS), fbtn.Box(-1, 1), [(Stranger(), aslinearoperator(D))]),
        lambda x: (cp.sum(cp.logistic(-cp.multiply(SIGNS, A @ x))) + cp.tv(x), [cp.abs(x) <= 1]),
    ),
    "basis pursuit": (
        (None, fbtn.L1(), [(fbtn.Box(b[:3], b[:3]), C)]),
        lambda x: (cp.norm1(x), [C @ x == b[:3]]),
    ),
    "quantile regression": (
        (None, None, [(fbtn.Shifted(fbtn.Pinball(0.3), -b), -A)]),
        lambda x: (cp.sum(cp.maximum(0.3 * (b - A @ x), -0.7 * (b - A @ x))), []),
    ),
    "a cone program": (
        (fbtn.Linear(b[:N]), Simplex(), [(fbtn.Shifted(fbtn.SecondOrderCone(), [-0.5, 0, 0]), C)]),
        lambda x: (b[:N] @ x, [x >= 0, cp.sum(x) == 1, cp.norm(C[1:] @ x) <= C[0] @ x + 0.5]),
    ),
    "the answer is zero": (
        (SQUARES, fbtn.L1(100), [(fbtn.L1(), D)]),
        lambda x: (squares(x) + 100 * cp.norm1(x) + cp.tv(x), []),
    ),
    "feasibility": (
        (None, fbtn.NonNegative(), [(fbtn.Box(2, 3), ONES)]),
        lambda x: (0 * cp.sum(x), []),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_equals_cvxpy(name, backend):
    (f, g, terms), model = CASES[name]
    x = cp.Variable(N)
    objective, constraints = model(x)
    best = minimise(objective, constraints)
    result = fbtn.solve(f, g, terms=terms, backend=backend)
    assert result.converged and result.gap is None and len(result.duals) == len(terms)
    assert g is None or np.isfinite(g(result.x))
    x.value = result.x
    assert (result.objective, objective.value) == pytest.approx((best, best), rel=1e-7, abs=1e-8)
    assert all(np.max(constraint.violation()) < 1e-7 for constraint in constraints)


def test_duals_are_the_multipliers_and_warm_start_the_next_solve():
    terms = [(fbtn.Box(1, 1), ONES), (fbtn.Box(None, 0.1), C)]
    result = fbtn.solve(SQUARES, terms=terms)
    balance, prices = result.duals
    np.testing.assert_allclose(
        SQUARES.gradient(result.x) + balance @ ONES + prices @ C, 0, atol=1e-7
    )
    assert prices.min() >= 0 and prices @ (C @ result.x - 0.1) == pytest.approx(0, abs=1e-8)
    for g in (None, fbtn.L1()):
        cold = fbtn.solve(SQUARES, g, terms=terms)
        assert (
            fbtn.solve(SQUARES, g, terms=terms, warm_start=cold).iterations == 0 < cold.iterations
        )


@pytest.mark.parametrize(("size", "weight"), [(1e-8, 1e6), (1e7, 1e-7), (1e6, 1e6)])
def test_units_do_not_matter(size, weight):
    rows = np.array([1e-5, 1, 1e5])
    plain = fbtn.solve(SQUARES, fbtn.L1(), terms=[(fbtn.Box(0.2, 0.3), C)])
    f = weight * fbtn.LeastSquares(A / size, b)
    scaled = fbtn.solve(
        f,
        fbtn.L1(weight / size),
        terms=[(fbtn.Box(0.2 * rows, 0.3 * rows), rows[:, None] * C / size)],
    )
    assert scaled.converged and scaled.iterations <= plain.iterations + 3
    np.testing.assert_allclose(scaled.x / size, plain.x, atol=1e-6)


def test_a_term_without_a_minimum_sets_no_scale():
    x = cp.Variable(N)
    expected = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / 2 + cp.max(C @ x))).solve()
    result = fbtn.solve(fbtn.LeastSquares(A, b), terms=[(fbtn.extend.Max(), C)])
    assert result.objective == pytest.approx(expected, rel=1e-6)


def test_matrix_unknowns(rng):
    M, X = rng.standard_normal((4, 3)), cp.Variable((4, 3))
    best = minimise(
        cp.sum_squares(X - M) / 2 + 0.5 * cp.normNuc(X) + 0.2 * cp.sum(cp.abs(X[1:] - X[:-1]))
    )
    result = fbtn.solve(
        fbtn.LeastSquares(np.eye(4), M),
        NuclearNorm(0.5),
        terms=[(fbtn.L1(0.2), fbtn.finite_differences(4))],
    )
    assert result.objective == pytest.approx(best, rel=1e-7) and result.duals[0].shape == (3, 3)


def test_isotropic_total_variation(rng):
    image, X = rng.standard_normal((6, 5)), cp.Variable((6, 5))
    down = cp.vstack([X[1:] - X[:-1], np.zeros((1, 5))])
    right = cp.hstack([X[:, 1:] - X[:, :-1], np.zeros((6, 1))])
    slopes = cp.vstack([cp.vec(down, order="C"), cp.vec(right, order="C")])
    best = minimise(cp.sum_squares(X - image) / 2 + 0.4 * cp.sum(cp.norm(slopes, axis=0)))
    term = (
        fbtn.GroupL2(np.tile(np.arange(30), 2), 0.4),
        fbtn.finite_differences(image.shape, pad=True),
    )
    result = fbtn.solve(fbtn.LeastSquares(scipy.sparse.eye_array(30), image.ravel()), terms=[term])
    assert result.converged and result.objective == pytest.approx(best, rel=1e-7)


@pytest.mark.parametrize(
    ("status", "f", "g", "terms"),
    [
        ("infeasible", SQUARES, fbtn.NonNegative(), [(fbtn.Box(None, -1), ONES)]),
        ("infeasible", None, fbtn.L2Ball(), [(fbtn.Box(2.9, 3), ONES)]),
        ("infeasible", None, None, [(fbtn.Box(b, b), A)]),
        (
            "infeasible",
            fbtn.Linear([0, -1]),
            None,
            [(fbtn.Box([1, -np.inf], [np.inf, 0.999]), [[1, 0], [1, 0]])],
        ),
        (
            "infeasible",
            fbtn.Linear(np.ones((2, 2))),
            PSDCone(),
            [(fbtn.Box(-1, -1), np.eye(2).reshape(1, 4))],
        ),
        ("unbounded", fbtn.Linear(b[:N]), None, [(fbtn.Box(0, 1), C)]),
        ("unbounded", fbtn.Linear([-2, 0]), fbtn.NonNegative(), [(fbtn.L1(), [[1, -1]])]),
        (
            "unbounded",
            fbtn.Quadratic(np.diag([1, 0]), [0, 1]),
            None,
            [(fbtn.Box(None, 5), [[1, 1]])],
        ),
    ],
)
def test_hopeless_problems_are_recognised(status, f, g, terms):
    with pytest.warns(fbtn.ConvergenceWarning, match=status):
        result = fbtn.solve(f, g, terms=terms)
    assert result.status == status and result.iterations < 40 and np.isfinite(result.x).all()


@pytest.mark.parametrize(
    ("collection", "name"),
    [
        ("maros_meszaros", name)
        for name in ("HS21", "HS268", "DUALC1", "CVXQP3_S", "QPCBLEND", "QAFIRO")
    ]
    + [("netlib", name) for name in ("afiro", "kb2", "sc105")]
    + [("sdplib", name) for name in ("truss1", "truss2", "mcp100")],
)
def test_published_optima(collection, name, data):
    program = getattr(programs, collection)(name)
    result = program.solve()
    assert result.converged and program.violation(result.x) <= 1e-6
    assert program.objective(result.x) == pytest.approx(
        float(programs.optima(collection)[name]), rel=1e-5, abs=1e-5
    )


@pytest.mark.parametrize(("name", "status"), [("infp1", "infeasible"), ("infd1", "unbounded")])
def test_published_infeasible_programs(name, status, data):
    with pytest.warns(fbtn.ConvergenceWarning):
        assert programs.sdplib(name).solve().status == status


def test_a_published_frontier(data):
    means, covariance, frontier = programs.portfolio(1)
    for mean, variance in frontier[::400]:
        result = fbtn.solve(
            fbtn.Quadratic(2 * covariance), Simplex(), terms=[(fbtn.Box(mean, mean), means[None])]
        )
        assert result.objective == pytest.approx(variance, rel=1e-4)


def test_finite_differences_match_numpy(rng):
    x = rng.standard_normal((3, 4, 2))
    np.testing.assert_allclose(
        fbtn.finite_differences(x.shape) @ x.ravel(),
        np.concatenate([np.diff(x, axis=k).ravel() for k in range(3)]),
    )
    np.testing.assert_allclose(
        fbtn.finite_differences(x.shape, axes=[1], pad=True) @ x.ravel(),
        np.diff(x, axis=1, append=x[:, -1:]).ravel(),
    )


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"terms": [fbtn.L1()]}, r"terms\[0\] must be a pair"),
        ({"terms": [(C, fbtn.L1())]}, r"h of terms\[0\] must be a nonsmooth term"),
        ({"terms": [(fbtn.L1(), C.T)]}, r"C of terms\[0\] has 3 columns"),
        ({"terms": [(fbtn.L1(), C * np.nan)]}, r"C of terms\[0\] contains NaN"),
        ({"terms": [(fbtn.Box(0, [1, 1]), C)]}, "does not fit"),
        ({"terms": [(fbtn.L1(), C)], "method": "fista"}, "cannot take terms"),
    ],
)
def test_bad_terms_are_refused(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fbtn.solve(SQUARES, **keywords)
