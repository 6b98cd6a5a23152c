"""Each solver for terms: that it is taken, that it is right, and that it stays within counts."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import fbtn_core as fbtn
from benchmarks import data as datasets
from benchmarks import programs
from fbtn_core.backends import compiled
from fbtn_core.extend import as_linear_map
from fbtn_core.linalg.auto import AutoSolver
from fbtn_core.linalg.quasidefinite import SuperLUFactor
from fbtn_core.solvers.interior_point.fill import elimination
from fbtn_prox_polyhedral import Simplex
from tests.oracle import minimise

needs_kernels = pytest.mark.skipif(not compiled.AVAILABLE, reason="the C kernels are not built")


@pytest.fixture(params=["plugin", "scipy"])
def solver(request):
    """As with the plugin that factorises, and as with the core alone."""
    solver = AutoSolver()
    if request.param == "scipy":
        solver.quasidefinite = SuperLUFactor
    return solver


def second_differences(size):
    return fbtn.finite_differences(size - 1) @ fbtn.finite_differences(size)


def test_trend_filtering_takes_few_factorisations_on_one_pattern(solver, rng):
    y, D = np.cumsum(rng.standard_normal(600)), second_differences(600)
    result = fbtn.solve(fbtn.LeastSquares(None, y), terms=[(fbtn.L1(50), D)], linear_solver=solver)
    x = cp.Variable(600)
    best = minimise(cp.sum_squares(x - y) / 2 + 50 * cp.norm1(D @ x))
    assert result.converged and result.objective == pytest.approx(best, rel=1e-8)
    assert result.counts["factorizations"] <= 25 and result.counts["symbolic_analyses"] == 1
    bends = np.abs(D @ result.x) > 1e-9
    np.testing.assert_allclose(
        result.duals[0][bends], 50 * np.sign(D @ result.x)[bends], rtol=1e-12
    )


def test_memory_is_linear_in_the_size(rng):
    peaks = []
    for size in (2000, 20_000):
        y, D = np.cumsum(rng.standard_normal(size)), second_differences(size)
        tracemalloc.start()
        assert fbtn.solve(fbtn.LeastSquares(None, y), terms=[(fbtn.L1(50), D)]).converged
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 12 * peaks[0]


@pytest.mark.parametrize("loss", ["squares", "wide squares", "logistic", "poisson", "huber"])
@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array])
def test_the_interior_point_takes_any_loss_and_ends_exactly(loss, container, solver, rng):
    rows, size = (20, 250) if loss == "wide squares" else (300, 40)
    A = rng.standard_normal((rows, size)) * (rng.random((rows, size)) < 0.3)
    z = A @ np.repeat([0.5, 0, -0.3, 0.1, 0], size // 5) + rng.standard_normal(rows)
    x, c, D = cp.Variable(size), cp.Variable(), fbtn.finite_differences(size)
    build, y, model = {
        "logistic": (fbtn.Logistic, np.sign(z), lambda y, u: cp.logistic(-cp.multiply(y, u))),
        "poisson": (fbtn.Poisson, np.round(abs(z)), lambda y, u: cp.exp(u) - cp.multiply(y, u)),
        "huber": (fbtn.Huber, z, lambda y, u: cp.huber(u - y) / 2),
    }.get(loss, (fbtn.LeastSquares, z, lambda y, u: cp.square(u - y) / 2))
    best = minimise(cp.sum(model(y, A @ x + c)) + 2 * cp.norm1(x) + 3 * cp.tv(x), [x <= 0.2])
    f, g = build(container(A), y, intercept=True), fbtn.L1(2) + fbtn.Box(None, 0.2)
    result = fbtn.solve(f, g, terms=[(fbtn.L1(3), D)], linear_solver=solver)
    assert result.converged and result.objective == pytest.approx(best, rel=1e-7)
    assert result.counts["factorizations"] <= 40
    assert not result.x[np.abs(x.value) < 1e-9].any() and result.x.max() <= 0.2


@pytest.mark.parametrize("seed", range(30))
def test_random_piecewise_programs(seed, solver):
    rng = np.random.default_rng(seed)
    size, rows = rng.integers(2, 25), rng.integers(15, 60)
    C = scipy.sparse.random_array((rows, size), density=0.3, rng=rng, format="csr")
    root, q = rng.standard_normal((rng.choice([1, 2 * size]), size)), rng.standard_normal(size)
    inside, x = C @ rng.uniform(-1, 1, size), cp.Variable(size)
    lower, upper = inside - rng.choice([0, 0.1, 9], rows), inside + rng.choice([0.1, 1, 9], rows)
    upper[:2] = lower[:2] = inside[:2]
    h, model = [
        (fbtn.Hinge(0.5), 0.5 * cp.sum(cp.pos(1 - C @ x))),
        (fbtn.ElasticNet(0.3, 2), 0.3 * cp.norm1(C @ x) + cp.sum_squares(C @ x)),
        (
            fbtn.Tilted(fbtn.Shifted(fbtn.L1(), inside), 0.2),
            cp.norm1(C @ x - inside) + cp.sum(C @ x) / 5,
        ),
    ][seed % 3]
    constraints = [C @ x >= lower, C @ x <= upper, cp.abs(x) <= 2]
    best = minimise(cp.sum_squares(root @ x) / 2 + q @ x + model, constraints)
    terms = [(h, C), (fbtn.Box(lower, upper), C.toarray() if seed % 2 else C)]
    f = fbtn.Quadratic(root.T @ root, q)
    result = fbtn.solve(f, fbtn.Box(-2, 2), terms=terms, linear_solver=solver)
    assert result.converged and result.objective == pytest.approx(best, rel=1e-7, abs=1e-8)
    assert result.counts["factorizations"] <= 40


@pytest.mark.parametrize("name", ["QBRANDY", "QSCORPIO", "QSEBA", "QISRAEL"])
def test_hard_quadratic_programs_equal_clarabel(name, solver, data):
    program = programs.maros_meszaros_hard(name)
    result, x = program.solve(linear_solver=solver), cp.Variable(len(program.q))
    sides = [(1, program.lower), (-1, program.upper)]
    constraints = [s * (program.A[np.isfinite(b)] @ x - b[np.isfinite(b)]) >= 0 for s, b in sides]
    reference = cp.Problem(
        cp.Minimize(cp.quad_form(x, program.P, True) / 2 + program.q @ x), constraints
    )
    assert result.converged and program.violation(result.x) <= 1e-6
    assert result.objective == pytest.approx(reference.solve("CLARABEL"), rel=1e-4)


@pytest.mark.parametrize("seed", range(2))
def test_a_program_with_rounded_zeros_for_bounds_and_factors_that_need_pivoting(seed, data):
    program = programs.maros_meszaros_hard("QPILOTNO")
    units = np.random.default_rng(seed).uniform(0.7, 1.4, len(program.lower))
    rows = (
        fbtn.Box(program.lower * units, program.upper * units),
        program.A.multiply(units[:, None]),
    )
    result = fbtn.solve(fbtn.Quadratic(program.P, program.q), terms=[rows])
    assert result.converged and result.counts["factorizations"] < 150
    assert result.objective == pytest.approx(4728586.9, rel=1e-7)  # PIQP's


@pytest.mark.parametrize("penalty", ["l1", "groups"])
def test_a_constraint_on_wide_data_keeps_the_working_sets(penalty):
    A, b = datasets.gaussian(40, 3000, support=8)
    weight, labels = 0.2 * np.abs(A.T @ b).max(), np.arange(3000) // 3
    g = fbtn.L1(weight) if penalty == "l1" else fbtn.GroupL2(labels, weight)
    result = fbtn.solve(fbtn.LeastSquares(A, b), g, terms=[(fbtn.Box(0, 0), np.ones(3000))])
    assert result.converged and result.counts["products"] <= 200
    assert 0 < np.count_nonzero(result.x) < 120 and abs(result.x.sum()) < 1e-8
    tilted = fbtn.solve(fbtn.LeastSquares(A, b) + fbtn.Linear(np.full(3000, result.duals[0][0])), g)
    np.testing.assert_allclose(result.x, tilted.x, atol=1e-6)


@pytest.mark.parametrize("kind", ["plain", "bounded", "weighted", "isotropic", "operator"])
def test_an_image_takes_first_order_steps(kind, rng):
    size, weights = 72, 1 + rng.random((72, 72)) * (kind == "weighted")
    noisy = np.kron(rng.random((6, 6)), np.ones((12, 12))) + 0.1 * rng.standard_normal((size, size))
    D, labels = fbtn.finite_differences(noisy.shape, pad=True), np.tile(np.arange(size**2), 2)
    h = fbtn.GroupL2(labels, 0.05) if kind == "isotropic" else fbtn.L1(0.05)
    lower, upper = (0.2, 0.8) if kind in ("bounded", "weighted") else (-np.inf, np.inf)
    f = fbtn.LeastSquares(None, noisy, sample_weight=weights)
    terms = [(h, aslinearoperator(D) if kind == "operator" else D)]
    result = fbtn.solve(f, fbtn.Box(lower, upper), terms=terms, tol=1e-5)
    assert result.converged and result.counts["factorizations"] == 0
    y = result.duals[0]
    assert (
        np.linalg.norm(y.reshape(2, -1), np.inf if kind != "isotropic" else 2, axis=0).max()
        < 0.05 + 1e-12
    )
    x = np.clip(noisy - (D.T @ y).reshape(noisy.shape) / weights, lower, upper)
    below = f(x) + y @ (D @ x.ravel())
    assert below <= f(result.x) + h(D @ result.x.ravel()) <= below * (1 + 1e-5)


@needs_kernels
def test_a_small_program_is_one_call_of_the_kernel(rng):
    B, x = rng.standard_normal((60, 12)), cp.Variable(12)
    H, result = B.T @ B, None
    for q in 40 * rng.standard_normal(12) + rng.standard_normal((3, 12)):
        terms = [(fbtn.Box(-1, 1), B), (fbtn.Hinge(0.1), B[:5])]
        result = fbtn.solve(
            fbtn.Quadratic(H, q), fbtn.Box(-0.2, 0.2), terms=terms, warm_start=result
        )
        objective = cp.sum_squares(B @ x) / 2 + q @ x + 0.1 * cp.sum(cp.pos(1 - B[:5] @ x))
        best = minimise(objective, [cp.abs(B @ x) <= 1, cp.abs(x) <= 0.2])
        assert result.objective == pytest.approx(best, rel=1e-9)
        # One factor is that of H, and one that of the rows which are active at the start.
        assert result.iterations == 1 and result.counts["factorizations"] <= 2


@pytest.mark.parametrize("g", [Simplex(), None], ids=["kept", "rows"])
def test_an_infeasible_portfolio_is_told_in_about_the_work_of_a_solve(g, rng):
    returns, sectors = rng.standard_normal((400, 300)), np.arange(300) % 5 == np.c_[:5]
    f = fbtn.Quadratic(returns.T @ returns / 400)
    budget = [] if g else [(fbtn.Box(1, 1), np.ones(300)), (fbtn.NonNegative(), None)]
    feasible = fbtn.solve(f, g, terms=[(fbtn.Box(0.1999), sectors), *budget])
    with pytest.warns(fbtn.ConvergenceWarning, match="infeasible"):
        result = fbtn.solve(f, g, terms=[(fbtn.Box(0.21), sectors), *budget])
    assert result.counts["factorizations"] <= 3 * feasible.counts["factorizations"] + 5


@pytest.mark.parametrize("status", ["infeasible", "unbounded"])
@pytest.mark.parametrize("seed", range(6))
def test_hopeless_sparse_programs(status, seed):
    rng = np.random.default_rng(seed)
    C = scipy.sparse.random_array(
        (150, 200), density=0.04, rng=rng, data_sampler=rng.standard_normal
    )
    C, ray, q = C.toarray(), rng.random(200) * (rng.random(200) < 0.2), rng.random(200)
    j = ray.argmax()
    C[:, j] -= C @ ray / ray[j]
    b = C @ rng.random(200)
    if status == "infeasible":
        C, b = np.r_[C, C[:3].sum(axis=0, keepdims=True)], np.r_[b, b[:3].sum() + 0.1]
    else:
        q[j] -= (q @ ray + 1) / ray[j]
    with pytest.warns(fbtn.ConvergenceWarning, match=status):
        terms = [(fbtn.Box(b, b), scipy.sparse.csr_array(C))]
        result = fbtn.solve(fbtn.Linear(q), fbtn.NonNegative(), terms=terms)
    assert result.counts["factorizations"] <= 80


@pytest.mark.parametrize("ridge", [0.0, 1.0])
def test_a_wide_svm_is_factorised_by_its_rows(rng, ridge):
    A = np.c_[rng.standard_normal((20, 600)), np.ones(20)]
    C, penalised = rng.choice([-1, 1], (20, 1)) * A, np.r_[np.ones(600), 0]
    g = fbtn.ElasticNet(0.5 * penalised, ridge * penalised)
    result = fbtn.solve(None, g, terms=[(fbtn.Hinge(), C)])
    x = cp.Variable(601)
    penalty = 0.5 * cp.norm1(x[:-1]) + ridge * cp.sum_squares(x[:-1]) / 2
    assert result.objective == pytest.approx(minimise(cp.sum(cp.pos(1 - C @ x)) + penalty), 1e-6)
    assert result.counts["factorizations"] < 25 and "symbolic_analyses" not in result.counts


@pytest.mark.parametrize("seed", range(16))
def test_a_ridge_with_kinks_on_wide_data_is_solved_by_its_dual(seed):
    rng = np.random.default_rng(seed)
    dtype, tol = (np.float32, 2e-4) if seed % 4 == 3 else (np.float64, 1e-6)
    C = (rng.standard_normal((25, 220)) * (rng.random((25, 220)) < 0.4)).astype(dtype)
    C[0], C[:, :2] = 0, rng.standard_normal((25, 2)) + 3
    ridge = rng.uniform(0.1, 10, 220) * (np.arange(220) >= seed % 3)
    b, tilt, level = rng.standard_normal(25), 0.1 * rng.standard_normal(220) * (ridge > 0), 0.3
    f, g = fbtn.Linear(tilt.astype(dtype)), fbtn.SquaredL2(ridge)
    if seed % 2:
        f, g = fbtn.Quadratic(np.diag(ridge).astype(dtype), tilt.astype(dtype)), None
    stored = scipy.sparse.csr_array(C) if seed % 5 < 2 else C
    terms = [(fbtn.Shifted(fbtn.Pinball(level), b), stored)]
    result = fbtn.solve(f, g, terms=terms)
    x = cp.Variable(220)
    loss = cp.sum(cp.maximum(level * (C @ x - b), (level - 1) * (C @ x - b)))
    best = minimise(loss + tilt @ x + ridge @ cp.square(x) / 2)
    assert result.converged and result.x.dtype == dtype
    assert result.objective == pytest.approx(best, tol)
    assert result.counts["products"] < 150
    assert fbtn.solve(f, g, terms=terms, warm_start=result).iterations <= 1


def test_an_svm_of_texts_factorises_nothing_sparse():
    A, y = datasets.documents(600, 2000, 30)
    C = scipy.sparse.diags_array(y) @ scipy.sparse.hstack([A, np.ones((600, 1))])
    for g in fbtn.SquaredL2(np.r_[np.ones(2000), 0]), fbtn.L1(0.3):
        result = fbtn.solve(None, g, terms=[(fbtn.Hinge(), C)])
        assert result.converged and "symbolic_analyses" not in result.counts


@pytest.mark.parametrize("seed", range(3))
def test_fill_is_foreseen_in_a_random_pattern_and_not_in_a_mesh(seed):
    scattered = scipy.sparse.random_array((2000, 5000), density=0.002, rng=seed)
    line = scipy.sparse.eye_array(44, 45) - scipy.sparse.eye_array(44, 45, k=1)
    across = scipy.sparse.eye_array(45)
    mesh = scipy.sparse.vstack([scipy.sparse.kron(line, across), scipy.sparse.kron(across, line)])
    mesh = scipy.sparse.hstack([mesh, np.ones((mesh.shape[0], 1))]).tocsr()
    mesh = mesh[np.random.default_rng(seed).permutation(mesh.shape[0])]
    full = 2000**3 / 3
    assert elimination(as_linear_map("C", scattered))[1] > full / 2
    assert elimination(as_linear_map("C", mesh))[1] < full / 100


def test_a_large_sparse_svm_finds_its_bias_through_the_dual(rng):
    A = scipy.sparse.random_array((3000, 7000), density=0.0015, rng=rng)
    y = np.sign(A @ rng.standard_normal(7000) + 0.3)
    C = scipy.sparse.diags_array(y) @ scipy.sparse.hstack([A, np.ones((3000, 1))])
    result = fbtn.solve(None, fbtn.SquaredL2(np.r_[np.ones(7000), 0]), terms=[(fbtn.Hinge(), C)])
    assert result.converged and result.iterations <= 6
    assert "symbolic_analyses" not in result.counts


def test_a_projection_onto_a_few_correlated_slabs(rng):
    C, b = rng.standard_normal((20, 500)) + 3 * rng.standard_normal(500), rng.standard_normal(500)
    result = fbtn.solve(
        fbtn.LeastSquares(None, b), fbtn.NonNegative(), terms=[(fbtn.Box(-1, 1), C)]
    )
    x = cp.Variable(500, nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - b) / 2), [cp.abs(C @ x) <= 1])
    assert result.converged and result.objective == pytest.approx(problem.solve(cp.CLARABEL))
    assert result.counts["factorizations"] < 25 and not result.counts.get("pivots")


def test_an_entropy_is_smoothed_and_not_stepped_through(rng):
    C, inside = rng.standard_normal((30, 400)), rng.random(400)
    equalities = fbtn.Box(C @ inside, C @ inside)
    result = fbtn.solve(None, fbtn.get_prox("neg_entropy")(), terms=[(equalities, C)])
    assert result.converged and result.counts["prox"] < 300
    np.testing.assert_allclose(np.log(result.x) + 1, -result.duals[0] @ C, atol=1e-7)
    np.testing.assert_allclose(C @ result.x, C @ inside, atol=1e-7)


@pytest.mark.parametrize(("rows", "first", "products"), [(70, (), 60), (300, ("pdhg",), 250)])
def test_first_order_steps_are_few_or_none_if_x_is_sparse(rng, rows, first, products):
    A = rng.standard_normal((rows, 4000))
    b = A[:, :5].sum(axis=1) + rng.standard_normal(rows)
    g = fbtn.L1(0.7 * abs(A.T @ b).max() / np.linalg.norm(b))
    result = fbtn.solve(None, g, terms=[(fbtn.Shifted(fbtn.L2Norm(), b), A)])
    assert result.converged and result.solvers == (*first, "augmented_lagrangian")
    assert result.counts["products"] < products
    residual = b - A @ result.x  # its direction is the dual solution
    direction = residual / np.linalg.norm(residual)
    assert abs(A.T @ direction).max() == pytest.approx(g.weight, rel=1e-6)
    assert direction @ b == pytest.approx(result.objective, rel=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_a_few_nearly_dependent_rows_do_not_stall_a_long_x(seed):
    rng, size = np.random.default_rng(seed), 500
    moments = np.vander(np.linspace(0, 1, size), 7).T
    levels = moments @ rng.standard_normal(size)
    result = fbtn.solve(None, fbtn.L2Norm(), terms=[(fbtn.Box(levels, levels), moments)])
    assert result.converged
    assert result.x == pytest.approx(np.linalg.lstsq(moments, levels)[0], abs=1e-6)
