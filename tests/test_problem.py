"""A `Problem` with parameters gives what a fresh solve gives, and keeps what has not changed."""

import dataclasses
import pickle
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import fbtn_core as fbtn
from fbtn_core import Box, Parameter, Problem
from fbtn_core.backends.numpy_backend import NumpyBackend
from fbtn_prox_cones import NegLog
from fbtn_prox_polyhedral import BoxHyperplane, Simplex, SumLargest
from tests.changing_problems import MODELS, ROWS, SIZE, drawn, prepared

pytestmark = pytest.mark.filterwarnings("ignore::fbtn_core.ConvergenceWarning")
WAYS = {
    "auto": {},
    "observed": {"callback": lambda record: None},
    "no kernels": {"backend": NumpyBackend(kernels=False)},
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", MODELS)
def test_any_sequence_of_updates_gives_what_a_fresh_solve_gives(name, way):
    rng = np.random.default_rng([sum(map(ord, name)), len(way)])
    values = drawn(name, rng)
    problem, kept = prepared(name, values, **WAYS[way]), []
    for step in range(14 if way == "auto" else 5):
        changes = {key: value for key, value in drawn(name, rng).items() if rng.random() < 0.4}
        if step % 5 == 3:
            problem = pickle.loads(pickle.dumps(problem)) if way != "observed" else problem
        result, values = problem.solve(**changes), values | changes
        f, g, terms = MODELS[name](**values)
        fresh = fbtn.solve(f, g, terms=terms, linear_solver="cholesky")
        assert result.status == fresh.status
        if result.converged:
            assert result.objective == pytest.approx(fresh.objective, rel=1e-6, abs=1e-8)
            assert fbtn.verify(f, g, result, terms=terms).error <= 1e-8
        kept.append((result, result.x.copy()))
    assert all(np.array_equal(result.x, x) for result, x in kept)


def test_a_controller_equals_cvxpy(rng):
    values = drawn("controller", rng)
    problem, x = prepared("controller", values), cp.Variable(SIZE)
    for _ in range(3):
        v = drawn("controller", rng)
        rows = [v["low"] <= v["C"] @ x, v["C"] @ x <= v["up"], cp.abs(x) <= 1]
        objective = cp.quad_form(x, cp.psd_wrap(v["H"])) / 2 + v["q"] @ x
        cp.Problem(cp.Minimize(objective), rows).solve(cp.CLARABEL)
        result = problem.solve(**v)
        np.testing.assert_allclose(result.x, x.value, atol=1e-5)
        duals = rows[1].dual_value - rows[0].dual_value
        np.testing.assert_allclose(result.duals[0], duals, atol=1e-4)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"qq": np.ones(SIZE)}, ValueError, "no parameter 'qq'; did you mean 'q'"),
        ({"q": np.ones(3)}, ValueError, rf"parameter 'q' must have shape \({SIZE},\), not \(3,\)"),
        ({"q": np.full(SIZE, np.nan)}, ValueError, "parameter 'q' contains NaN"),
        ({"q": np.full(SIZE, np.inf)}, ValueError, "parameter 'q': q contains inf"),
        ({"q": ["a"] * SIZE}, TypeError, "parameter 'q' must hold numbers"),
        ({"q": np.ones(SIZE), "low": np.full(ROWS, 9.0)}, ValueError, "parameter 'low': the box"),
        ({"H": -np.eye(SIZE)}, ValueError, "parameter 'H': H is not positive semidefinite"),
        ({"H": 1.5 * np.eye(SIZE) - 1}, ValueError, "parameter 'H': H is not positive"),
        ({"H": np.eye(SIZE) + np.tri(SIZE)}, ValueError, "parameter 'H': H is not symmetric"),
        ({"C": np.full((ROWS, SIZE), np.inf)}, ValueError, "parameter 'C': C of terms"),
        ({"C": sp.eye_array(ROWS, SIZE)}, TypeError, "parameter 'C' must be a dense array"),
    ],
)
def test_a_refused_value_is_named_and_changes_nothing(changes, error, message, rng):
    problem = prepared("controller", drawn("controller", rng))
    before = problem.solve()
    with pytest.raises(error, match=message):
        problem.solve(**changes)
    after = problem.solve()
    np.testing.assert_allclose(after.x, before.x, atol=1e-12)
    assert after.iterations == 0


def test_a_sparse_value_keeps_its_pattern(rng):
    C = sp.csr_array(np.tri(3))
    problem = Problem(fbtn.LeastSquares(None, np.ones(3)), terms=[(Box(0, 1), Parameter("C", C))])
    with pytest.raises(ValueError, match="'C' must keep the sparsity pattern"):
        problem.solve(C=C.T)
    C.data[1:] = 0
    np.testing.assert_allclose(problem.solve(C=2 * C).x, [0.5, 1, 1])


def test_values_and_results_are_copies():
    b = np.array([1.0, -2])
    problem = Problem(fbtn.LeastSquares(None, Parameter("b", b)), fbtn.NonNegative())
    b[:] = 5
    problem.solve().x[:] = 7
    np.testing.assert_allclose(problem.solve().x, [1, 0])
    problem.solve(b=b)
    b[:] = problem.parameters["b"][:] = -1
    np.testing.assert_allclose(problem.solve().x, [5, 5])


class Plain(fbtn.Proximable):
    """A third party's term, whose constructor computes with its argument."""

    def __init__(self, centre):
        self.twice = 2 * np.asarray(centre, float)

    def __call__(self, x):
        return float(np.sum((x - self.twice / 2) ** 2)) / 2

    def prox(self, v, gamma):
        point = (v + gamma * self.twice / 2) / (1 + gamma)
        return fbtn.Prox(point, self(point), lambda d: d / (1 + gamma))


@dataclasses.dataclass
class Declared(Plain):
    centre: object

    @property
    def twice(self):
        return 2 * self.centre


@pytest.mark.parametrize("kind", [Plain, Declared])
def test_a_third_partys_term_takes_parameters(kind):
    problem = Problem(fbtn.LeastSquares(None, np.zeros(2)), kind(Parameter("c", np.ones(2))))
    np.testing.assert_allclose(problem.solve().x, 0.5, atol=1e-7)
    np.testing.assert_allclose(problem.solve(c=[2, 4]).x, [1, 2], atol=1e-7)


@pytest.mark.parametrize(
    "build",
    [
        lambda p: (fbtn.Huber(np.tri(4), np.arange(4.0), p), fbtn.L1()),
        lambda p: (fbtn.LeastSquares(None, np.arange(4.0)) / p + p * fbtn.Linear(np.ones(4)), None),
        lambda p: (fbtn.LeastSquares(None, np.arange(4.0)), SumLargest(p)),
        lambda p: (fbtn.LeastSquares(None, np.arange(4.0)), NegLog() * p),
        lambda p: (fbtn.LeastSquares(None, np.arange(4.0)), BoxHyperplane(np.ones(4), p, 0, p)),
        lambda p: (fbtn.LeastSquares(None, np.arange(4.0)), sum([Simplex(p), fbtn.SquaredL2(p)])),
        lambda p: (
            fbtn.LeastSquares(None, np.arange(4.0)),
            fbtn.SeparableSum((fbtn.L2Ball(radius=p), [k, k + 2]) for k in range(2)),
        ),
    ],
)
def test_a_number_may_be_a_parameter_anywhere(build):
    problem = Problem(*build(Parameter("p", 1)))
    for value in (1, 3, 2):
        np.testing.assert_allclose(problem.solve(p=value).x, fbtn.solve(*build(value)).x, atol=1e-6)


def test_misuse_of_a_parameter_is_explained():
    p = Parameter("p", np.ones(2))
    for misuse in (lambda: -p, lambda: 2 * p, lambda: np.ones(2) @ p, lambda: np.asarray(p)):
        with pytest.raises(TypeError, match="parameter 'p' can only be an argument of a term"):
            misuse()
    with pytest.raises(AttributeError, match=r"problem.solve\(p=...\)"):
        p.value = np.zeros(2)
    with pytest.raises(ValueError, match="two parameters with different values are named 'p'"):
        Problem(fbtn.Linear(p), Box(Parameter("p", np.zeros(2))))
    with pytest.raises(ValueError, match="keyword of solve_batch"):
        Parameter("threads", 1)


def test_an_infeasible_step_does_not_spoil_the_next(rng):
    values = drawn("controller", rng)
    problem = prepared("controller", values)
    first = problem.solve()
    assert problem.solve(low=values["low"] + 50, up=values["up"] + 50).status == "infeasible"
    again = problem.solve(low=values["low"], up=values["up"])
    np.testing.assert_allclose(again.x, first.x, atol=1e-9)


def test_precision_and_backend_follow_the_first_value(rng, strict):
    A, b = rng.standard_normal((20, 4)), rng.standard_normal((2, 20))
    expected = fbtn.solve(fbtn.LeastSquares(A, b[1]), fbtn.L1()).x
    single = fbtn.LeastSquares(A.astype("f"), Parameter("b", b[0].astype("f")))
    x = Problem(single, fbtn.L1()).solve(b=b[1]).x
    assert x.dtype == np.float32 and x == pytest.approx(expected, abs=1e-5)
    elsewhere = fbtn.LeastSquares(strict.from_host(A), Parameter("b", strict.from_host(b[0])))
    problem = Problem(elsewhere, fbtn.L1())
    np.testing.assert_allclose(strict.to_host(problem.solve(b=b[1]).x), expected, atol=1e-6)
    batch = problem.solve_batch(b=strict.from_host(b))
    np.testing.assert_allclose(strict.to_host(batch[1].x), expected, atol=1e-6)


def test_a_large_controller_keeps_its_ordering_and_saves_factorisations(rng):
    size = 1500
    chain = sp.eye_array(size, 2 * size) - sp.eye_array(size, 2 * size, k=-1) * 0.99
    C, b = chain - sp.eye_array(size, 2 * size, k=size), rng.standard_normal(size)
    f, g = fbtn.Quadratic(sp.eye_array(2 * size)), Box(np.repeat([-50, -0.5], size), None)
    level = Parameter("b", b)
    problem = Problem(f, g, terms=[(Box(level, level), C)], method="interior_point")
    cold, warm = problem.solve(), problem.solve(b=b + 0.01 * rng.standard_normal(size))
    assert warm.converged and "symbolic_analyses" not in warm.counts
    assert warm.counts["factorizations"] < 0.8 * cold.counts["factorizations"]


def test_a_large_fit_keeps_its_gram_matrix(rng, monkeypatch):
    A, B = rng.standard_normal((6000, 150)), rng.standard_normal((3, 6000))
    problem = Problem(fbtn.LeastSquares(A, Parameter("b", B[0])), fbtn.NonNegative())
    problem.solve()
    monkeypatch.setattr("fbtn_core.backends.dense.DenseMap.gram", None)
    assert all(problem.solve(b=b).converged for b in B[1:])


def test_threads_may_share_a_problem(rng):
    values = drawn("controller", rng)
    problem, costs = prepared("controller", values), rng.standard_normal((40, SIZE))
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda q: problem.solve(q=q), costs))
    np.testing.assert_allclose(
        [each.x for each in results], problem.solve_batch(q=costs).x, atol=1e-9
    )


def test_a_result_tells_of_its_own_solve_when_it_is_read_after_others(rng):
    problem = prepared("controller", drawn("controller", rng))
    first, *_ = results = [problem.solve(q=q) for q in rng.standard_normal((3, SIZE))]
    assert first.solvers == ("active_set",)
    for each in [*results, pickle.loads(pickle.dumps(first)), dataclasses.replace(first)]:
        assert each.history[-1].objective == each.objective and "within tol" in each.message
        assert len(each.history) == each.iterations + 1 and each.counts is each.counts
    assert b"_Account" not in pickle.dumps(problem.solve())
