"""Against a real cluster of worker processes, on loopback."""

import os
import signal

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse

import fbtn_core as fbtn
from benchmarks import data as datasets
from benchmarks.cluster import loopback_client
from fbtn_core import registry
from fbtn_prox_polyhedral import Simplex
from tests.test_smooth import CLASSES, COUNTS, SIGNS, WEIGHTS, A, B

pytestmark = pytest.mark.xdist_group("dask")
CHUNKS = (3, 14, 0, 8)
LOSSES = {
    "least squares": (fbtn.LeastSquares, B[:, 0]),
    "two outputs": (fbtn.LeastSquares, B),
    "huber": (fbtn.Huber, B[:, 0]),
    "logistic": (fbtn.Logistic, np.sort(SIGNS)),  # so that some blocks hold one class only
    "squared hinge": (fbtn.SquaredHinge, SIGNS),
    "poisson": (fbtn.Poisson, COUNTS),
    "gamma": (fbtn.Gamma, COUNTS + 0.3),
    "tweedie": (fbtn.Tweedie, COUNTS),
    "multinomial": (fbtn.Multinomial, np.sort(CLASSES)),
}


@pytest.fixture(scope="module")
def client():
    with loopback_client(2) as client:
        yield client


def spread(matrix=A):
    return da.from_array(matrix, chunks=(CHUNKS, 4))


def assert_same(remote, local):
    assert remote.converged and remote.objective == pytest.approx(local.objective, rel=1e-8)
    np.testing.assert_allclose(remote.x, local.x, atol=1e-7)
    assert local.intercept is None or np.allclose(remote.intercept, local.intercept, atol=1e-7)


@pytest.mark.parametrize("name", LOSSES)
def test_every_loss_with_weights_and_intercept(name, client):
    loss, y = LOSSES[name]
    f = loss(
        spread(), da.from_array(y, chunks=10), sample_weight=da.from_array(WEIGHTS), intercept=True
    )
    g = fbtn.ElasticNet(0.5, 0.2)
    assert_same(fbtn.solve(f, g), fbtn.solve(loss(A, y, sample_weight=WEIGHTS, intercept=True), g))


@pytest.mark.parametrize("name", ["huber", "poisson", "multinomial"])
def test_offsets(name, client):
    (loss, y), g = LOSSES[name], fbtn.L1(0.5)
    remote = fbtn.solve(loss(spread(), y, offset=da.from_array(B[:, 1], chunks=7)), g)
    assert_same(remote, fbtn.solve(loss(A, y, offset=B[:, 1]), g))


def test_risk_sets_span_the_blocks(client):
    time, g = da.from_array(COUNTS, chunks=10), fbtn.ElasticNet(2, 5)
    remote = fbtn.solve(fbtn.Cox(spread(), time, SIGNS > 0), g)
    assert_same(remote, fbtn.solve(fbtn.Cox(A, COUNTS, SIGNS > 0), g))


@pytest.mark.parametrize(
    "g", [Simplex(), fbtn.GroupL2([0, 0, 1, 1, 2, 2]), None], ids=["simplex", "groups", "none"]
)
def test_any_penalty_on_sparse_blocks(g, client):
    blocks = da.from_array(A, chunks=(CHUNKS, -1)).map_blocks(scipy.sparse.csr_matrix)
    assert_same(fbtn.solve(fbtn.Logistic(blocks, SIGNS), g), fbtn.solve(fbtn.Logistic(A, SIGNS), g))


def test_a9a_takes_few_round_trips(client, data):
    features, y = datasets.libsvm("classification/a9a.gz")
    g = fbtn.L1(1e-3 * np.abs(features.T @ y).max() / 2)
    blocks = da.from_array(features.tocsr(), chunks=(9000, -1), asarray=False)
    result = fbtn.solve(fbtn.Logistic(blocks, y, intercept=True), g)
    assert result.converged and result.counts["round_trips"] <= 100
    assert result.objective == pytest.approx(
        fbtn.solve(fbtn.Logistic(features, y, intercept=True), g).objective, rel=1e-8
    )


def test_blocks_are_made_once_and_nothing_long_comes_back(client, tmp_path, monkeypatch):
    def make(number):
        with (tmp_path / "made").open("a") as log:
            log.write("x")
        return np.random.default_rng(number).standard_normal((5000, 6))

    fetched, future = [], type(client.submit(int))
    monkeypatch.setattr(
        future, "result", lambda self, real=future.result: fetched.append(real(self)) or fetched[-1]
    )
    blocks = da.concatenate(
        [da.from_delayed(dask.delayed(make)(k), (5000, 6), float) for k in range(10)]
    )
    assert fbtn.solve(
        fbtn.Logistic(blocks, blocks[:, 0] + blocks[:, 1] ** 2 > 1), fbtn.L1(100)
    ).converged
    assert (tmp_path / "made").read_text() == "x" * 10
    assert 0 < max(map(dask.sizeof.sizeof, fetched)) < 5000


@pytest.mark.parametrize("spoiled", ["A", "y"])
def test_a_nan_names_its_block(spoiled, client):
    features, y = A.copy(), SIGNS.astype(float)
    (features if spoiled == "A" else y)[20] = np.nan
    with pytest.raises(ValueError, match=rf"block 3 \(rows 17 to 24\): {spoiled} contains NaN"):
        fbtn.Logistic(spread(features), y)


def test_without_the_plugin_the_data_is_not_gathered(monkeypatch):
    monkeypatch.setattr(registry.metadata, "entry_points", lambda group: [])
    monkeypatch.setattr(registry, "_installed", None)
    with pytest.raises(ValueError, match=r"pip install \./plugins/dask_cluster"):
        fbtn.Logistic(spread(), SIGNS)


def test_a_killed_worker_costs_time_and_not_the_answer(client):
    def kill_one(record):
        if record.iteration == 1:
            holder = max(client.has_what().items(), key=lambda item: len(item[1]))[0]
            os.kill(client.run(os.getpid)[holder], signal.SIGKILL)

    result = fbtn.solve(fbtn.Logistic(spread(), SIGNS), fbtn.L1(0.5), callback=kill_one)
    assert result.iterations > 1
    assert_same(result, fbtn.solve(fbtn.Logistic(A, SIGNS), fbtn.L1(0.5)))


@pytest.mark.parametrize("intercept", [True, False])
def test_far_columns_and_fill_values_stay_on_the_workers(intercept, client):
    offsets, y = np.array([1e9, 0, -1e8, 0, 0, 0]), B[:, 0].copy()
    far = A + offsets
    features = (
        (far, far - offsets)
        if intercept
        else (np.c_[far, [1] * 25], np.c_[far - offsets, [1] * 25])
    )
    g = fbtn.L1(np.r_[np.full(6, 0.5), 0][: 7 - intercept])
    y[3] = 100
    local = fbtn.solve(fbtn.Huber(features[1], y, intercept=intercept), g)
    y[3] = 9.97e36
    remote = fbtn.solve(fbtn.Huber(spread(features[0]), y, intercept=intercept), g)
    assert remote.converged
    np.testing.assert_allclose(remote.x[:6], local.x[:6], atol=1e-7)
    constants = (remote.intercept, local.intercept) if intercept else (remote.x[6], local.x[6])
    assert constants[0] + offsets @ remote.x[:6] == pytest.approx(constants[1], abs=1e-5)
