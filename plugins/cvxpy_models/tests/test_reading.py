"""What models become: the terms, the intercept, and the user's data as it is."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest

import fbtn_core as fbtn
import fbtn_cvxpy
from fbtn_cvxpy import atoms, explain, functions
from tests.cvxpy_models import disagreement

rng = np.random.default_rng(1)
A, b = rng.standard_normal((40, 6)), rng.standard_normal(40)
labels, classes, counts = np.sign(b), np.eye(3)[np.arange(40) % 3], rng.poisson(2, 40)

LOSSES = {
    "LeastSquares": lambda z: cp.sum_squares(b - z) / 80,
    "Huber": lambda z: cp.sum(cp.huber(z - b, 0.5)),
    "Logistic": lambda z: cp.sum(cp.logistic(-cp.multiply(labels, z))),
    "Logistic of 0 and 1": lambda z: -cp.sum(cp.multiply(b > 0, z) - cp.logistic(z)) / 40,
    "SquaredHinge": lambda z: cp.sum_squares(cp.pos(1 - cp.multiply(labels, z))),
    "Poisson": lambda z: cp.sum(cp.exp(z)) - counts @ z,
}


def lines(problem):
    return dict(line.partition(" = ")[::2] for line in explain(problem).splitlines())


@pytest.mark.parametrize("name", LOSSES)
def test_a_penalised_loss_is_f_and_g_with_an_intercept(name):
    w, c = cp.Variable(6, name="w"), cp.Variable(name="c")
    penalty = 0.05 * cp.norm1(w) + 0.1 * cp.sum_squares(w)
    problem = cp.Problem(cp.Minimize(LOSSES[name](A @ w + c) + penalty), [w <= 0.1])
    read = lines(problem)
    assert list(read) == ["x", "intercept", "f", "g"]
    assert f"{name.split()[0]}(<40 × 6>" in read["f"]
    assert "+" not in read["f"]
    assert disagreement(problem) == ""


@pytest.mark.parametrize("name", ["LeastSquares", "Multinomial"])
def test_a_matrix_of_coefficients_keeps_its_shape(name):
    W, c = cp.Variable((6, 3)), cp.Variable((1, 3))
    Z = A @ W + c
    loss = {
        "LeastSquares": cp.sum_squares(Z - classes),
        "Multinomial": cp.sum(cp.log_sum_exp(Z, axis=1)) - cp.sum(cp.multiply(classes, Z)),
    }[name]
    problem = cp.Problem(cp.Minimize(loss + cp.mixed_norm(W, 2, 1)))
    assert list(lines(problem)) == ["x", "intercept", "f", "g"]
    assert f"{name}(<40 × 6>" in lines(problem)["f"]
    assert disagreement(problem) == ""


def test_bounds_and_a_sum_make_a_simplex():
    x = cp.Variable(6)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b)), [x >= 0, cp.sum(x) == 1])
    assert list(lines(problem)) == ["x", "f", "g"]
    assert lines(problem)["g"].startswith("Simplex")


@pytest.mark.parametrize("p", [1, 2, "inf", "nuc"])
def test_a_norm_of_a_column_is_that_of_a_vector(p):
    x = cp.Variable((6, 1))
    loss = cp.sum_squares(A @ x - b[:, None])
    for problem in (
        cp.Problem(cp.Minimize(loss + 3 * cp.norm(x, p))),
        cp.Problem(cp.Minimize(loss), [cp.norm(x, p) <= 0.1]),
    ):
        assert list(lines(problem)) == ["x", "f", "g"] and "Spectral" not in lines(problem)["g"]
        assert disagreement(problem) == ""


@pytest.mark.parametrize("name", LOSSES)
def test_a_variable_that_names_the_predictions_is_substituted(name):
    w, c, z = cp.Variable(6), cp.Variable(), cp.Variable(40, name="z")
    objective = cp.Minimize(LOSSES[name](z) + 0.05 * cp.norm1(w))
    problem = cp.Problem(objective, [cp.multiply(2 + labels, z) == A @ w + c + 0.1])
    assert lines(problem)["substituted"] == "z <40>" and "terms" not in explain(problem)
    assert disagreement(problem) == ""


@pytest.mark.parametrize("by_root", [False, True])
def test_a_factor_model(by_root):
    w, f, root = cp.Variable(40), cp.Variable(6), A[:6]
    risk = cp.sum_squares(root @ f + 1) if by_root else cp.quad_form(f - 1, root.T @ root)
    objective = cp.Maximize(b @ w + cp.sum(root @ f) - risk - cp.sum_squares(w))
    problem = cp.Problem(objective, [f + 0.5 == A.T @ w, cp.sum(w) == 1, cp.norm1(w) <= 2])
    assert "LeastSquares(<6 × " in lines(problem)["f"]
    assert disagreement(problem) == ""


@pytest.mark.parametrize(
    "penalty", [cp.norm1, cp.norm2, cp.norm_inf, cp.tv, lambda z: cp.sum(cp.pos(z) + 3 * cp.neg(z))]
)
def test_a_name_under_a_penalty(penalty):
    w, z = cp.Variable(6), cp.Variable(40, name="z")
    equality = z == cp.multiply(labels > 0, A @ w) - b
    problem = cp.Problem(cp.Minimize(penalty(z) + cp.norm1(w) / 9), [equality])
    assert lines(problem)["substituted"] == "z <40>"
    assert disagreement(problem) == ""


def test_robust_pca_keeps_the_matrix_of_low_rank():
    sparse, low_rank = cp.Variable((8, 6), name="S"), cp.Variable((8, 6))
    objective = cp.Minimize(cp.normNuc(low_rank) + cp.sum(cp.abs(sparse)) / 3)
    problem = cp.Problem(objective, [sparse + low_rank == A[:8]])
    assert lines(problem)["substituted"] == "S <8 × 6>" and "Nuclear" in lines(problem)["g"]
    assert disagreement(problem) == ""


def test_a_name_in_another_constraint_or_under_a_logarithm_stays():
    w, z = cp.Variable(6), cp.Variable(40)
    for cost, bounds in [(cp.norm1(z), [z >= 2]), (-cp.sum(cp.log(z)), [])]:
        problem = cp.Problem(cp.Minimize(cost + cp.sum_squares(w)), [z == A @ w + 3, *bounds])
        assert "substituted" not in lines(problem)
        assert disagreement(problem) == ""


def test_only_the_unknown_atom_is_lifted():
    x = cp.Variable(6)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.logistic(A @ x)) + cp.pnorm(x, 3)))
    assert "Logistic" in lines(problem)["f"]
    assert explain(problem).count("in conic form: Pnorm") == 1


def completion():
    X, M = cp.Variable((6, 6)), A[:6]
    return cp.Problem(cp.Minimize(cp.sum_squares(cp.multiply(M > -1, X - M)) + cp.normNuc(X)))


def graphical_lasso(S=A.T @ A / 40):
    P = cp.Variable((6, 6), PSD=True)
    return cp.Problem(cp.Maximize(cp.log_det(P) - cp.trace(S @ P) - 0.1 * cp.sum(cp.abs(P))))


def correlation(G=A[:6], distance=cp.sum_squares):
    X = cp.Variable((6, 6), symmetric=True)
    return cp.Problem(cp.Minimize(3 * distance(G - X)), [X >> 0, 2 * cp.diag(X) == 2])


def unsquared_correlation(G=A[:6]):
    return correlation(G, lambda z: cp.norm(z, "fro"))


def test_a_valid_correlation_matrix_has_no_multipliers():
    assert disagreement(unsquared_correlation(np.corrcoef(A.T))) == ""


@pytest.mark.parametrize("build", [completion, graphical_lasso, correlation, unsquared_correlation])
def test_matrix_problems_go_to_their_own_solvers(build):
    problem = build()
    assert "solved by fbtn_prox_matrix" in explain(problem)
    assert disagreement(problem) == ""
    expected = problem.value
    assert problem.solve(method="fbtn") == pytest.approx(expected, rel=1e-6)  # from the last result
    twin = build()
    twin.variables()[0].value = problem.variables()[0].value
    assert twin.solve(method="fbtn") == pytest.approx(expected, rel=1e-6)


def test_a_matrix_that_is_no_covariance_is_still_solved():
    S = np.eye(6)
    S[0, 1] = S[1, 0] = 1.1
    assert disagreement(graphical_lasso(S)) == ""


@pytest.mark.parametrize("outputs", [(), (20,)])
def test_the_data_is_neither_copied_nor_expanded(outputs):
    data = np.random.default_rng(2).standard_normal((300, 6000))
    x, c = cp.Variable((6000, *outputs)), cp.Variable()
    targets = data[:, :20] if outputs else data[:, 0]
    predictions = data @ x if outputs else data @ x + c
    problem = cp.Problem(cp.Minimize(cp.sum_squares(predictions - targets) + 200 * cp.norm1(x)))
    tracemalloc.start()
    problem.solve(method="fbtn")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert problem.status == cp.OPTIMAL
    assert peak < data.nbytes / 2 + 40 * 8 * x.size


@pytest.fixture
def own_table(monkeypatch):
    monkeypatch.setattr(atoms, "_RULES", dict(atoms._RULES))


def test_a_plugin_adds_an_atom(own_table):
    def sorted_l1(atom, weight):
        z, weights = atom.args
        return fbtn.get_prox("sorted_l1")(weight * np.sort(weights.value)[::-1]), z.args[0]

    x = cp.Variable(6)
    penalty = 2 * cp.dotsort(cp.abs(x), np.arange(6.0))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + penalty))
    fbtn_cvxpy.add_atom(cp.dotsort, sorted_l1)
    assert list(lines(problem)) == ["x", "f", "g"]
    assert disagreement(problem) == ""


def test_a_bad_rule_is_named(own_table):
    with pytest.raises(TypeError, match="atom_class must be a class"):
        fbtn_cvxpy.add_atom("norm", print)
    fbtn_cvxpy.add_atom(cp.norm_inf, lambda atom, weight: 3)
    with pytest.raises(TypeError, match="the rule for norm_inf must return"):
        explain(cp.Problem(cp.Minimize(cp.norm_inf(cp.Variable(2)))))


def test_without_other_plugins_conic_forms_serve_or_the_plugin_is_named(monkeypatch):
    def missing(name):
        raise ValueError(f"{name} needs a plugin")

    monkeypatch.setattr(functions.fbtn, "get_prox", missing)
    x = cp.Variable(6)
    assert disagreement(cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + cp.tv(x)))) == ""
    with pytest.raises(cp.SolverError, match="exponential_cone needs a plugin"):
        cp.Problem(cp.Maximize(cp.sum(cp.entr(x)))).solve(method="fbtn")
