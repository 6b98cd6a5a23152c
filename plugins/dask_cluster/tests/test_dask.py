"""Against a real cluster of worker processes, on loopback."""

import os
import pickle
import signal

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas
import pytest
import scipy.sparse
from sklearn.base import clone, is_classifier

import fbtn_core as fbtn
import fbtn_sklearn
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


@pytest.fixture
def largest_fetch(client, monkeypatch):
    """The bytes of the largest result that has come to the driver."""
    sizes, gather = [0], type(client)._gather

    async def watched(self, *arguments, **keywords):
        sizes.append(dask.sizeof.sizeof(found := await gather(self, *arguments, **keywords)))
        return found

    monkeypatch.setattr(type(client), "_gather", watched)
    return lambda: max(sizes)


_rng = np.random.default_rng(5)
TALL = _rng.standard_normal((600, 30))
TARGETS = TALL[:, :3].sum(axis=1) + _rng.standard_normal(600)


def test_blocks_report_their_size(client):
    before = client.nbytes(summary=False)
    f = fbtn.LeastSquares(da.from_array(TALL + 0.5, chunks=(300, -1)), TARGETS)
    sizes = sorted(size for key, size in client.nbytes(summary=False).items() if key not in before)
    assert f.shape == (30,) and TALL.nbytes / 2 < sizes[-1] < 0.6 * TALL.nbytes


@pytest.mark.parametrize("built", ["here", "in the task"])
def test_solves_that_fill_every_thread_do_not_hang(built, client):
    f = fbtn.Logistic(spread(), SIGNS)
    given = f if built == "here" else lambda: fbtn.Logistic(da.from_array(A, (9, -1)), SIGNS)
    weights = [0.2, 0.5, 1.0]

    def objective(weight):
        return fbtn.solve(given if built == "here" else given(), fbtn.L1(weight)).objective

    found = [each.result(timeout=120) for each in client.map(objective, weights, pure=False)]
    expected = [fbtn.solve(fbtn.Logistic(A, SIGNS), fbtn.L1(each)).objective for each in weights]
    assert found == pytest.approx(expected)


def test_a_pickled_term_outlives_its_blocks(client):
    stored = pickle.dumps(fbtn.Logistic(spread().map_blocks(lambda block: block + 0), SIGNS))
    g = fbtn.L1(0.5)
    assert_same(fbtn.solve(pickle.loads(stored), g), fbtn.solve(fbtn.Logistic(A, SIGNS), g))


def test_a_pickled_term_says_when_its_data_is_gone(client):
    [part] = client.scatter([A + 1], hash=False)
    stored = pickle.dumps(fbtn.Logistic(da.from_delayed(part, A.shape, float), SIGNS))
    client.cancel(part, force=True)
    with pytest.raises(ValueError, match="cannot rebuild the blocks"):
        fbtn.solve(pickle.loads(stored), fbtn.L1())


def table():
    frame = pandas.DataFrame(TALL).add_prefix("x").assign(y=TARGETS)
    return dd.from_pandas(frame, npartitions=2)


def test_a_table_stays_on_the_workers(largest_fetch):
    rows, g = table(), fbtn.L1(30)
    remote = fbtn.solve(fbtn.LeastSquares(rows.drop(columns="y"), rows["y"], intercept=True), g)
    assert_same(remote, fbtn.solve(fbtn.LeastSquares(TALL, TARGETS, intercept=True), g))
    assert 0 < largest_fetch() < TALL.nbytes / 4


def test_terms_beside_remote_data_and_in_it(largest_fetch):
    def solved(X):
        pinball = fbtn.Shifted(fbtn.Pinball(0.3), TARGETS)
        yield fbtn.solve(fbtn.LeastSquares(X, TARGETS), terms=[(fbtn.Box(0, 0), np.ones(30))])
        yield fbtn.solve(None, fbtn.L1(5), terms=[(pinball, X)], tol=1e-6)

    for remote, local in zip(solved(da.from_array(TALL, (300, -1))), solved(TALL), strict=True):
        assert remote.converged and remote.objective == pytest.approx(local.objective, rel=1e-6)
    assert 0 < largest_fetch() < TALL.nbytes / 4


def test_a_path(client):
    paths = [fbtn.solve_path(fbtn.LeastSquares(X, B[:, 0]), fbtn.L1, 4) for X in (spread(), A)]
    for remote, local in zip(*paths, strict=True):
        assert_same(remote, local)


@pytest.mark.parametrize(
    "model",
    [
        fbtn_sklearn.LassoCV(alphas=2, eps=0.1, cv=2),
        fbtn_sklearn.LogisticRegression(l1_ratio=1, C=0.1),
        fbtn_sklearn.Lasso(0.1, standardize=True),
    ],
    ids=type,
)
def test_estimators_leave_x_on_the_workers(model, largest_fetch):
    rows = table()
    X, y = rows.drop(columns="y"), rows["y"] > 0 if is_classifier(model) else rows["y"]
    remote, local = clone(model).fit(X, y), clone(model).fit(TALL, np.asarray(y))
    np.testing.assert_allclose(remote.coef_, local.coef_, atol=1e-6)
    np.testing.assert_allclose(remote.predict(X), local.predict(TALL), atol=1e-5)
    assert remote.feature_names_in_[0] == "x0"
    assert 0 < largest_fetch() < TALL.nbytes / 4


def test_the_traffic_between_workers_is_within_the_formula(client):
    def received():
        return sum(
            client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total).values()
        )

    blocks, (rows, n) = 4, (10_000, 10)
    X = da.random.default_rng(0).standard_normal((blocks * rows, n), chunks=(rows, -1))
    f = fbtn.Logistic(X, X[:, 0] + X[:, 1] ** 2 > 1)
    holders, before = client.who_has(), received()
    result = fbtn.solve(f, fbtn.L1(100))
    now = client.who_has()
    moved = sum(len(set(now.get(key, ())) - set(own)) for key, own in holders.items())
    envelopes = 1000 * blocks * result.counts["round_trips"]  # Python's objects around the numbers
    numbers = (result.iterations + 1) * blocks * (4 * n + n**2) + moved * rows * (n + 2)
    assert 0 < received() - before <= 8 * numbers + envelopes
