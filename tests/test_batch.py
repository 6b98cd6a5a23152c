"""`solve_batch`, and the columns of a matrix x as a batch."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp

import fbtn_core as fbtn
from fbtn_core import Box, Parameter, Problem
from fbtn_core.backends import compiled, small
from fbtn_core.backends.numpy_backend import NumpyBackend
from fbtn_prox_polyhedral import Simplex
from tests.changing_problems import MODELS, ROWS, SIZE, drawn, prepared

needs_kernels = pytest.mark.skipif(not compiled.AVAILABLE, reason="the C kernels are not built")


def stacked(members, key):
    values = [each[key] for each in members]
    return values if sp.issparse(values[0]) else np.array(values)


@pytest.mark.filterwarnings("ignore::fbtn_core.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", MODELS)
def test_each_member_is_what_a_fresh_solve_gives(name, seed):
    rng = np.random.default_rng([sum(map(ord, name)), seed])
    values, members = drawn(name, rng), [drawn(name, rng) for _ in range(6)]
    keys = [key for key in values if rng.random() < 0.6] or list(values)
    problem = prepared(
        name, values, **{"backend": NumpyBackend(kernels=False)} if seed == 2 else {}
    )
    own = problem.solve()
    batch = pickle.loads(
        pickle.dumps(problem.solve_batch(**{k: stacked(members, k) for k in keys}))
    )
    assert len(batch) == 6 and batch.x.shape == (6, SIZE)
    for k, result in enumerate(batch):
        f, g, terms = MODELS[name](**values | {key: members[k][key] for key in keys})
        fresh = fbtn.solve(f, g, terms=terms, linear_solver="cholesky")
        assert result.status == batch.status[k] == fresh.status
        if batch.converged[k]:
            assert batch.objective[k] == pytest.approx(fresh.objective, rel=1e-6, abs=1e-8)
            assert result.intercept == pytest.approx(fresh.intercept, abs=1e-5)
            assert fbtn.verify(f, g, result, terms=terms).error <= 1e-8
    assert problem.solve().objective == pytest.approx(own.objective, rel=1e-7, abs=1e-9)


def nnls_problem(rng, members, **keywords):
    A, b = rng.random((members, 12, 4)), rng.standard_normal((members, 12))
    f = fbtn.LeastSquares(Parameter("A", A[0]), Parameter("b", b[0]))
    return Problem(f, fbtn.NonNegative(), **keywords), A, b


def test_members_with_their_own_matrices_and_sizes_equal_scipy(rng):
    problem, A, b = nnls_problem(rng, 300)
    sizes = 10.0 ** rng.integers(-8, 9, (300, 1))
    expected = [scipy.optimize.nnls(*each)[0] for each in zip(A, b, strict=True)]
    np.testing.assert_allclose(problem.solve_batch(A=A, b=sizes * b).x / sizes, expected, atol=1e-9)


@needs_kernels
def test_threads_do_not_change_the_results(rng):
    problem, A, b = nnls_problem(rng, 5000)
    one, three = (problem.solve_batch(A=A, b=b, threads=k) for k in (1, 3))
    assert one.converged.all() and np.array_equal(one.x, three.x)


@needs_kernels
@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("controller", "H q low up C"),
        ("linear program", "q up cap"),
        ("elastic net", "A b w weight ridge"),
        ("logistic", "A w weight"),
        ("quantile", "A b weight"),
        ("unmixing", "b"),
    ],
)
def test_nearly_all_members_stay_in_the_kernel(name, keys, rng, monkeypatch):
    members, calls, solve = [drawn(name, rng) for _ in range(100)], [], Problem._solve
    monkeypatch.setattr(Problem, "_solve", lambda *given: calls.append(1) or solve(*given))
    batch = prepared(name, members[0]).solve_batch(**{k: stacked(members, k) for k in keys.split()})
    assert batch.converged.all() and len(calls) <= 5


def test_each_member_has_its_own_status(rng):
    values = drawn("controller", rng)
    shifts = np.array([0, 50, 0])[:, None]
    with pytest.warns(fbtn.ConvergenceWarning, match=r"1 of 3 .*\(1 infeasible\). Member 1: no x"):
        batch = prepared("controller", values).solve_batch(
            low=np.zeros(ROWS) + shifts, up=np.ones(ROWS) + shifts
        )
    assert batch.status.tolist() == ["converged", "infeasible", "converged"]
    assert batch[1].status is fbtn.Status.INFEASIBLE and batch[-1].converged


def test_errors_name_the_parameter_and_the_member(rng):
    problem, costs = prepared("controller", drawn("controller", rng)), np.ones((4, SIZE))
    broken, low = costs.copy(), np.full((4, ROWS), -1.0)
    broken[2, 1], low[3, 0] = np.nan, np.inf
    for values, message in [
        ({"q": broken}, "parameter 'q' of member 2 contains NaN"),
        ({"q": [costs[0], costs[0, :2]]}, "parameter 'q' of member 1 must have shape"),
        ({"q": costs, "low": low}, "parameter 'low' of member 3: the box is empty"),
        ({"q": costs[0]}, rf"parameter 'q' must have shape \(members, {SIZE}\)"),
        ({"q": costs, "low": low[:2]}, "different numbers of members"),
        ({"p": costs}, "no parameter 'p'"),
        ({}, "at least one parameter"),
    ]:
        with pytest.raises(ValueError, match=message):
            problem.solve_batch(**values)
    assert problem.solve_batch(q=costs).converged.all()
    assert problem.solve_batch(q=costs[:0]).x.shape == (0, SIZE)


@needs_kernels
@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_keeps_what_is_done(threads, rng, monkeypatch):
    (problem, A, b), calls, solve = nnls_problem(rng, 20_000), [], small.SmallKernel.solve

    def interrupted(*arguments):
        calls.append(1)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return solve(*arguments)

    monkeypatch.setattr(small.SmallKernel, "solve", interrupted)
    batch = problem.solve_batch(A=A, b=b, threads=threads)
    done = batch.converged
    assert 0 < done.sum() < len(batch) and (batch.status[~done] == "interrupted").all()
    assert np.isfinite(batch.x[done]).all() and np.isnan(batch.x[~done]).all()


def test_a_callback_can_end_the_plain_loop(rng):
    calls = []
    problem, A, b = nnls_problem(rng, 50, callback=lambda record: calls.append(1) or len(calls) > 9)
    batch = problem.solve_batch(A=A, b=b)
    assert batch.converged[0] and "before this member" in batch[-1].message


def test_progress_is_one_bar(rng, capsys):
    problem, A, b = nnls_problem(rng, 30, progress=True)
    problem.solve_batch(A=A, b=b)
    shown = capsys.readouterr().out
    assert shown.endswith("30/30 solved, 30 converged\n") and shown.count("\n") == 1


@needs_kernels
def test_memory_beyond_the_results_does_not_grow(rng):
    problem = Problem(
        fbtn.LeastSquares(rng.random((60, 3)), Parameter("b", np.ones(60))), Box(0, 1)
    )
    extra = []
    for members in (5000, 50_000):
        b = rng.integers(0, 9, (members, 60))
        tracemalloc.start()
        batch = problem.solve_batch(b=b, threads=1)
        held, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        extra.append(peak - held)
    assert batch.converged.all() and extra[1] < 1.2 * extra[0]


@pytest.mark.parametrize("backend", [None, NumpyBackend(kernels=False)])
@pytest.mark.parametrize("kind", ["row", "axis", "weights by column"])
def test_independent_columns_are_solved_apart(kind, backend, rng):
    A, B, weights = rng.random((30, 5)), rng.random((30, 7)), rng.uniform(0.1, 1, 7)
    f = 2 * fbtn.LeastSquares(A, B, intercept=True)
    budget = [(Box(1, 1), np.ones((1, 5)))]
    g, terms, own = {
        "row": (fbtn.NonNegative(), budget, lambda k: Simplex()),
        "axis": (Simplex(axis=0), [], lambda k: Simplex()),
        "weights by column": (fbtn.L1(weights), budget, lambda k: fbtn.L1(weights[k])),
    }[kind]
    result = fbtn.solve(f, g, terms=terms, backend=backend)
    alone = [
        fbtn.solve(2 * fbtn.LeastSquares(A, b, intercept=True), own(k), terms=terms)
        for k, b in enumerate(B.T)
    ]
    np.testing.assert_allclose(result.x.T, [each.x for each in alone], atol=1e-6)
    np.testing.assert_allclose(result.intercept, [each.intercept for each in alone], atol=1e-6)
    assert result.objective == pytest.approx(sum(each.objective for each in alone))
    assert fbtn.verify(f, g, result, terms=terms).error <= 1e-8
    assert fbtn.solve(f, g, terms=terms, warm_start=result, backend=backend).iterations <= 1


@pytest.mark.parametrize("shape", [(40, 10), (60, 1200)])
def test_a_large_column_does_not_blunt_the_others(shape, rng):
    A, B = rng.standard_normal(shape), rng.standard_normal((shape[0], 3))
    sizes = np.array([1, 1e6, 1])
    f, g = fbtn.LeastSquares(A, B * sizes), fbtn.L1(3 * sizes)
    result = fbtn.solve(f, g)
    expected = fbtn.solve(fbtn.LeastSquares(A, B), fbtn.L1(3), tol=1e-12).x
    np.testing.assert_allclose(result.x / sizes, expected, atol=1e-7)
    assert (
        fbtn.verify(f, g, result).error <= 1e-8 < fbtn.verify(f, g, result.x * [1.0001, 1, 1]).error
    )


def test_an_infeasible_column_is_named(rng):
    level = np.array([[1.0, -1, 1]])
    with pytest.warns(fbtn.ConvergenceWarning, match="column 1: no x satisfies"):
        result = fbtn.solve(
            fbtn.LeastSquares(rng.random((9, 4)), rng.random((9, 3))),
            fbtn.NonNegative(),
            terms=[(Box(level, level), np.ones((1, 4)))],
        )
    assert result.status == "infeasible"
    np.testing.assert_allclose(result.x.sum(axis=0)[::2], 1)
