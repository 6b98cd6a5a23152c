"""The same solver on other arrays and devices, and how often it crosses to the host."""

from collections import Counter

import array_api_strict
import numpy as np
import pytest
import scipy.sparse
import sparse

import fbtn_core as fbtn
from fbtn_core.backends.numpy_backend import NumpyBackend
from fbtn_core.extend import NUMPY, Backend
from fbtn_core.testing import check_backend

STRICT_PLUGIN = """
import array_api_strict as xp
from fbtn_core.extend import Backend

@fbtn.hookimpl
def fbtn_backends():
    return {"strict": lambda: Backend(xp, xp.Device("device1"))}
"""


@pytest.fixture
def regression(rng):
    A = rng.standard_normal((60, 300)) * (rng.random((60, 300)) < 0.3)
    return A, rng.standard_normal(60)


def test_conformance(backend):
    check_backend(backend)


def test_conformance_without_the_compiled_kernels():
    check_backend(NumpyBackend(kernels=False))


def test_the_suite_catches_a_lossy_segment_sum():
    class Lossy(NumpyBackend):
        def segment_sum(self, values, labels, segments):
            order = np.argsort(labels)
            running = np.cumulative_sum(values[order], axis=0, include_initial=True)
            return np.diff(running[np.searchsorted(labels[order], np.arange(segments + 1))], axis=0)

    with pytest.raises(AssertionError, match="segment_sum"):
        check_backend(Lossy())


def test_config_moves_a_strangers_term_and_the_result_comes_back(
    install_plugin, monkeypatch, regression
):
    devices = set()

    class Offset(fbtn.Proximable):
        def __init__(self, centre):
            self.data = {"centre": [centre]}

        def __call__(self, x):
            return float((x - self.data["centre"][0]) @ (x - self.data["centre"][0])) / 2

        def prox(self, v, gamma):
            devices.add(str(v.device))
            point = (v + gamma * self.data["centre"][0]) / (1 + gamma)
            return fbtn.Prox(point, self(point), lambda d: d / (1 + gamma))

    (A, b), g = regression, Offset(np.ones(300))
    install_plugin("strict", STRICT_PLUGIN)
    monkeypatch.setenv("FBTN_BACKEND", "strict")
    result = fbtn.solve(fbtn.LeastSquares(A, b), g)
    assert len(devices) == 1 and "device1" in devices.pop()
    assert type(result.x) is type(g.data["centre"][0]) is np.ndarray
    np.testing.assert_allclose(
        result.x, np.linalg.solve(A.T @ A + np.eye(300), A.T @ b + 1), atol=1e-6
    )


@pytest.mark.parametrize("where", [None, "numpy"])
def test_device_arrays_come_back_on_their_device(strict, regression, where):
    A, b = regression
    f = fbtn.LeastSquares(strict.from_host(A), strict.from_host(b), intercept=True)
    result = fbtn.solve(f, fbtn.L1(np.full(300, 2.0)), backend=where)
    assert result.x.device == strict.device
    expected = fbtn.solve(fbtn.LeastSquares(A, b, intercept=True), fbtn.L1(2))
    np.testing.assert_allclose(strict.to_host(result.x), expected.x, atol=1e-7)


@pytest.fixture
def counted(monkeypatch):
    """The strict device, with a count of its transfers and of every wait for a value."""
    traffic = Counter()

    class Counting(Backend):
        def from_host(self, array):
            traffic.update(uploads=1, entries_up=array.size)
            return super().from_host(array)

        def to_host(self, array):
            traffic.update(syncs=1, entries_down=array.size)
            return super().to_host(array)

    array_type = type(array_api_strict.zeros(1))
    waits = [(array_type, name) for name in ("__float__", "__int__", "__bool__")] + [
        (array_api_strict, "nonzero")
    ]
    for owner, name in waits:
        real = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, real=real: traffic.update(syncs=1) or real(*a))
    return Counting(array_api_strict, array_api_strict.Device("device1")), traffic


@pytest.mark.parametrize(
    "g", [fbtn.L1(0.5), fbtn.GroupL2(np.arange(300) // 5, 1.0)], ids=["l1", "groups"]
)
def test_data_is_sent_once_and_cg_waits_once_a_step(counted, regression, g):
    (backend, traffic), (A, b) = counted, regression
    result = fbtn.solve(fbtn.LeastSquares(A, b), g, backend=backend, linear_solver="cg")
    steps = result.counts["cg_steps"]
    assert result.converged and steps > 5 * result.counts["prox"]
    assert traffic["uploads"] <= 8 and traffic["entries_up"] <= A.size + 5 * A.shape[1]
    assert traffic["entries_down"] <= A.shape[1] + 2 * steps
    assert traffic["syncs"] <= steps + 15 * result.counts["prox"]


SCIPY_FORMATS = [
    getattr(scipy.sparse, f"{name}_{kind}")
    for name in ("csr", "csc", "coo", "bsr", "dia", "dok", "lil")
    for kind in ("array", "matrix")
]


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
@pytest.mark.parametrize(
    "convert",
    [*SCIPY_FORMATS, sparse.COO.from_numpy, sparse.GCXS.from_numpy, sparse.DOK.from_numpy],
)
def test_every_sparse_format(convert, regression):
    A, b = regression
    result = fbtn.solve(fbtn.LeastSquares(convert(A), b), fbtn.L1(2))
    np.testing.assert_allclose(
        result.x, fbtn.solve(fbtn.LeastSquares(A, b), fbtn.L1(2)).x, atol=1e-7
    )


@pytest.mark.parametrize("convert", [scipy.sparse.csr_array, sparse.COO.from_scipy_sparse])
def test_sparse_data_is_never_densified(convert, rng):
    size = 200_000  # dense, this would take 320 GB
    A = scipy.sparse.random_array((size, size), density=2 / size, rng=rng)
    b = rng.standard_normal(size) + 5
    weight = 0.6 * np.abs(A.T @ (b - b.mean())).max()
    assert fbtn.solve(fbtn.LeastSquares(convert(A), b, intercept=True), fbtn.L1(weight)).converged


@pytest.mark.parametrize("size", [5, 100_000])
@pytest.mark.parametrize("entry", [-3.0, 3.0, -np.inf, np.nan])
def test_the_largest_magnitude_of_short_and_long_arrays(size, entry):
    array = np.ones(size)
    array[2] = entry
    np.testing.assert_equal(NUMPY.largest(array), abs(entry))
