"""Each C kernel agrees with the array route. CI also runs this file under the sanitizers."""

import numpy as np
import pytest
import scipy.sparse
from threadpoolctl import threadpool_limits

import fbtn_core as fbtn
from fbtn_core.backends import NUMPY, compiled, compiled_models, threads
from fbtn_core.backends.models import Entries, KeptFactor, Pieces, Task
from fbtn_core.backends.numpy_backend import NumpyBackend
from fbtn_core.support import meter

pytestmark = pytest.mark.skipif(not compiled.AVAILABLE, reason="the C kernels are not built")

ARRAYS = NumpyBackend(kernels=False)
ROWS, COLUMNS = 70, 14
STORAGES = {
    "rows": np.ascontiguousarray,
    "columns": np.asfortranarray,
    "sparse": scipy.sparse.csc_array,
}
LOSSES = {
    "squares": lambda A, Y, **more: fbtn.LeastSquares(A, Y[:, 0], **more),
    "logistic": lambda A, Y, **more: fbtn.Logistic(A, Y[:, 0] > 0, **more),
    "tasks": fbtn.LeastSquares,
    "robust tasks": lambda A, Y, **more: fbtn.Huber(A, Y, 1.5, **more),
    "classes": lambda A, Y, **more: fbtn.Multinomial(A, Y.argmax(axis=1), **more),
}
PENALTIES = {
    "elastic net": lambda labels: fbtn.ElasticNet(1.0, 0.2),
    "box": lambda labels: fbtn.Box(-0.1, 0.3),
    "groups": lambda labels: fbtn.GroupL2(labels, 2.0),
    "sparse groups": lambda labels: fbtn.Regularized(2 * fbtn.SparseGroup(labels, 0.3, 0.5), 0.1),
}


def task_of(g, slope, origin, goal=1e-10, damping=1e-3):
    if g.pieces() is not None:
        return Task(slope, origin, g.pieces(), goal, damping)
    pieces, weights = g.pieces_and_norms()
    return Task(slope, origin, pieces, goal, damping, g.blocks().labels, weights)


def assert_minimises(x, task, hessian, g):
    """By the term's own prox, and the Hessian's own products."""
    move = x - task.origin
    gradient = task.slope + hessian.apply(move) + task.damping * move
    np.testing.assert_allclose(g.proximal(x - gradient / 100, 0.01).point, x, atol=1e-9)


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("loss", LOSSES)
def test_sweeps_minimise_the_model(loss, storage, intercept, penalty, rng):
    A = (1 + rng.standard_normal((ROWS, COLUMNS))) * (rng.random((ROWS, COLUMNS)) < 0.5)
    A[:, 3] = 0
    more = {"intercept": intercept, "sample_weight": rng.integers(0, 3, ROWS)}
    f = LOSSES[loss](STORAGES[storage](A), rng.standard_normal((ROWS, 3)), **more)
    x = rng.uniform(0, 0.1, f.shape).ravel()
    whole = PENALTIES[penalty](np.arange(COLUMNS) % 5).for_shape(f.shape, x)
    index = np.flatnonzero(np.arange(x.size) * COLUMNS // x.size % 5 != 1)
    point, g = f.at(x), whole.restrict(index)
    hessian = point.hessian.restrict(index, rng.choice([0.5, 1.0], len(index)))
    task, columns = task_of(g, point.gradient[index], x[index]), hessian.by_columns()
    for stored, entries in ((columns, columns.entries), (hessian.dense(), Entries())):
        found, reached = compiled_models.sweep(stored, entries, task, 1e10)
        assert reached
        assert_minimises(found, task, hessian, g)


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize("loss", LOSSES)
def test_a_solve_ends_where_the_array_route_does(loss, precision, penalty, rng):
    A = scipy.sparse.random_array((300, 700), density=0.03, rng=rng).astype(precision)
    f = LOSSES[loss](A, rng.standard_normal((300, 3)).astype(precision), intercept=True)
    g = PENALTIES[penalty](np.arange(700) // 3)
    ours, theirs = fbtn.solve(f, g), fbtn.solve(f, g, backend=ARRAYS)
    assert ours.converged and ours.counts["sweeps"] and "sweeps" not in theirs.counts
    assert ours.objective == pytest.approx(
        theirs.objective, rel=2e-8 if "64" in precision else 1e-4
    )


def test_sweeps_that_run_out_of_work_still_descend(rng):
    A = rng.standard_normal((40, 1)) + 1e-3 * rng.standard_normal((40, 30))
    b = rng.standard_normal(40)
    task = Task(-A.T @ b, np.zeros(30), Pieces(), 1e-12, 0.0)
    x, reached = compiled_models.sweep(A.T @ A, Entries(), task, 1e4)
    assert not reached and np.linalg.norm(A @ x - b) < np.linalg.norm(b)


def test_sweeps_look_at_the_clock(rng, monkeypatch):
    def late():
        raise meter.OutOfTime

    monkeypatch.setattr(compiled_models, "check_time", late)
    A = rng.standard_normal((400, 400))
    with pytest.raises(meter.OutOfTime):
        compiled_models.sweep(A.T @ A, Entries(), Task(A[0], 0 * A[0], Pieces(), 0.0, 0.0), np.inf)


@pytest.fixture(params=[1, 3])
def thread_count(request, monkeypatch):
    for module in (compiled, compiled_models):
        monkeypatch.setattr(module, "threads_for", lambda work: request.param)


def test_outputs_that_share_a_hessian_are_each_solved(rng, thread_count):
    A, outputs = rng.random((20, 6)), 7
    index = np.flatnonzero(
        (rng.random(6 * outputs) < 0.7) & (np.arange(6 * outputs) % outputs != 2)
    )
    entries = Entries(outputs, index, rng.choice([1.0, 2.0], len(index)))
    task = Task(rng.standard_normal(len(index)), np.zeros(len(index)), Pieces(0.0), 1e-12, 0.0)
    x, reached = compiled_models.pivot(A.T @ A, entries, task, KeptFactor())
    whole = np.kron(A.T @ A, np.eye(outputs))[np.ix_(index, index)]
    gradient = task.slope + entries.scale * (whole @ (entries.scale * x))
    assert reached and np.abs(np.minimum(x, gradient)).max() < 1e-10


def test_a_kept_factor_follows_the_working_set(rng):
    A = rng.standard_normal((120, 1)) + 0.1 * rng.standard_normal((120, 80))
    gram, pull, x = A.T @ A, A.T @ rng.standard_normal(120), np.zeros(80)
    kept, earlier = KeptFactor(), None
    with meter.Meter() as counted:
        for weight in np.geomspace(0.1, 0.01, 40):
            index = np.flatnonzero((x != 0) | (rng.random(80) < 0.8))
            kept.follow(earlier, index, True)
            task = Task(
                (gram @ x - pull)[index], x[index], Pieces(left=-weight, right=weight), 1e-10, 0.0
            )
            block, earlier = gram[np.ix_(index, index)], index
            x[index] = compiled_models.pivot(block, Entries(), task, kept)[0]
            anew = compiled_models.minimise_pieces(block, *task[:5])[0]
            np.testing.assert_allclose(x[index], anew, atol=1e-8)
    assert counted.counts["factorizations"] <= 40 + 8


@pytest.mark.parametrize("density", [0.0, 0.2])
def test_sparse_products_equal_scipys(density, rng, thread_count):
    A = scipy.sparse.random_array((31, 23), density=density, format="csc", rng=rng)
    ours, x, y = NUMPY.sparse_map(A), rng.integers(-1, 2, 46)[::2] * 0.3, rng.random(31)
    np.testing.assert_allclose(ours.apply(x), A @ x, atol=1e-14)
    np.testing.assert_allclose(ours.adjoint(y), A.T @ y, atol=1e-14)
    np.testing.assert_allclose(ours._gram_by_pairs(y), (A.T * y @ A).toarray(), atol=1e-14)


@pytest.mark.parametrize("entry", [-7.0, -np.inf, np.nan, -0.0])
def test_the_largest_magnitude_is_numpys(entry, rng):
    values = rng.random((5, 9))
    values[3, 4] = entry
    for array in (values, values.T, values[:, ::2], values.astype("float32"), values[3, 4]):
        np.testing.assert_equal(NUMPY.largest(array), np.abs(array).max())
    assert NUMPY.largest(values[:0]) == 0


def test_threads_follow_the_limit_on_blas():
    for limit in (1, 2):
        with threadpool_limits(limit):
            allowed = [each.num_threads for each in threads._blas_libraries()]
            assert not allowed or threads.threads_for(1e12) == min(allowed) <= limit
            assert threads.threads_for(1e3) == 1


def test_threads_follow_the_environment_where_no_blas_is_seen(monkeypatch):
    monkeypatch.setattr(threads, "_blas_libraries", list)
    monkeypatch.setattr(threads.os, "cpu_count", lambda: 8)
    for name in ("VECLIB_MAXIMUM_THREADS", "OMP_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    assert threads.threads_for(1e12) == 8
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    assert threads.threads_for(1e12) == 3


@pytest.mark.parametrize("ridge", [0, 0.1])
def test_an_output_starts_from_its_neighbours_solution_if_that_is_the_better(ridge, rng):
    A = rng.standard_normal((60, 30)) + rng.standard_normal((60, 1))
    b, weights = A @ rng.standard_normal(30), np.geomspace(50, 0.1, 40)
    f, g = fbtn.LeastSquares(A, np.tile(b[:, None], 40)), fbtn.ElasticNet(weights, ridge * weights)
    result = fbtn.solve(f, g + fbtn.Box(-1, 0.5 + 1 / weights))
    assert result.counts["pivots"] < 10 * 40
    for x, weight in zip(result.x.T, weights, strict=True):
        own = fbtn.ElasticNet(weight, ridge * weight) + fbtn.Box(-1, 0.5 + 1 / weight)
        np.testing.assert_allclose(x, fbtn.solve(fbtn.LeastSquares(A, b), own).x, atol=1e-7)
