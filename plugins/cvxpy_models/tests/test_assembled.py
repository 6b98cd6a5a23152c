"""Data beside other columns, or on each column of a matrix, is used where it lies."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest

from fbtn_cvxpy import assembled, layout
from fbtn_cvxpy.model import Model
from tests.cvxpy_models import Maker, disagreement

rng = np.random.default_rng(3)
A, B = rng.standard_normal((30, 6)), rng.standard_normal((30, 2))
signs = np.sign(rng.standard_normal((30, 3)))

EXPRESSIONS = {
    "an intercept": lambda: cp.multiply(signs[:, 0], A @ cp.Variable(6) - cp.Variable()),
    "two matrices": lambda: A @ cp.Variable(6) - 2 * (B @ cp.Variable(2)) + cp.Variable(),
    "a slice": lambda: A @ cp.Variable(9)[7:1:-1],
    "some rows": lambda: (A @ cp.Variable(6))[[3, 1, 1, *range(9, 25)]],
    "outputs": lambda: cp.multiply(signs, A @ cp.Variable((6, 3)) + cp.Variable((1, 3))),
    "from the right": lambda: cp.Variable((3, 6)) @ A.T + cp.Variable((3, 2)) @ B.T,
}


@pytest.fixture
def all_data_is_large(monkeypatch):
    monkeypatch.setattr(layout, "SLAB", 20)
    monkeypatch.setattr(layout, "SMALL", 20)
    monkeypatch.setattr(assembled, "SLAB", 50)


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_it_is_the_matrix_of_the_expression(name, all_data_is_large):
    expression, model = EXPRESSIONS[name](), Model()
    affine = model.affine(expression)
    places = layout.Layout(model.variables.values(), ())
    matrix = places.matrix(affine)
    assert isinstance(matrix, assembled.Assembled)

    def value(x):
        for leaf in model.variables.values():
            leaf.expression.value = places.values(x)(leaf).reshape(leaf.expression.shape)
        return np.ravel(expression.value)

    truth = np.column_stack([value(x) for x in np.eye(places.size)])
    weights = rng.random(len(truth)) * (rng.random(len(truth)) < 0.8)
    x, index = rng.random(places.size), np.array([0, 2, places.size - 1])
    centre = weights @ truth / weights.sum()
    for found, expected in [
        (matrix.dense(), truth),
        (matrix.apply(x), truth @ x),
        (matrix.apply(truth.T), truth @ truth.T),
        (matrix.adjoint(weights), weights @ truth),
        (matrix.adjoint(truth), matrix.gram()),
        (matrix.gram(weights, centre), (truth - centre).T * weights @ (truth - centre)),
        (matrix.squared_column_norms(weights), weights @ truth**2),
        (matrix.squared_row_norms(x), truth**2 @ x),
        (matrix.columns(index, x[:3]).dense(), truth[:, index] * x[:3]),
    ]:
        np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("name", EXPRESSIONS)
@pytest.mark.parametrize("atom", [cp.pos, cp.huber, cp.logistic, lambda z: cp.norm(z, "fro")])
def test_a_model_of_it(name, atom, all_data_is_large):
    z = EXPRESSIONS[name]()
    penalty = sum(cp.sum(cp.abs(each)) for each in z.variables())
    problem = cp.Problem(cp.Minimize(cp.sum(atom(z + 1)) + penalty / 10), [z <= 0.4])
    assert disagreement(problem) == ""


def test_another_backend(all_data_is_large, backend):
    for name in ("an intercept", "outputs"):
        problem = cp.Problem(cp.Minimize(cp.sum(cp.huber(EXPRESSIONS[name]() - 1))))
        expected = problem.solve(cp.CLARABEL)
        assert problem.solve(method="fbtn", backend=backend) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("seed", range(100, 112))
def test_random_model(seed, all_data_is_large):
    assert not disagreement(Maker(seed).problem())


def test_a_hinge_loss_with_an_intercept_copies_no_data():
    data = np.random.default_rng(2).standard_normal((8000, 300))
    w, c = cp.Variable(300), cp.Variable()
    hinges = cp.pos(1 - cp.multiply(np.sign(data[:, 0] + data[::-1, 0]), data @ w + c))
    problem = cp.Problem(cp.Minimize(cp.sum(hinges) + cp.sum_squares(w)))
    tracemalloc.start()
    problem.solve(method="fbtn")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert problem.status == cp.OPTIMAL
    assert peak < 0.8 * data.nbytes
