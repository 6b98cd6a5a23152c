"""Time limits, Ctrl-C and memory. The clock is a fake that only heavy operations advance."""

import signal
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

import fbtn_core as fbtn
from fbtn_core.backends import compiled, compiled_models
from fbtn_core.extend import NUMPY, Pieces
from fbtn_core.support import memory, meter
from fbtn_prox_matrix import NuclearNorm, complete_matrix, graphical_lasso, nearest_correlation

_rng = np.random.default_rng(0)
A = _rng.standard_normal((40, 60)) + 3 * _rng.standard_normal((40, 1))
b, M = _rng.standard_normal(40), _rng.standard_normal((30, 30))
GROUPS, STEPS = fbtn.GroupL2(np.arange(60) // 3, 0.1), fbtn.finite_differences(60)


@pytest.fixture
def clock(monkeypatch):
    """Each decomposition, and each call of a function passed through `slow`, takes a second."""
    clock = SimpleNamespace(now=0.0)

    def slow(function):
        def call(*arguments, **keywords):
            clock.now += 1
            return function(*arguments, **keywords)

        return call

    monkeypatch.setattr(meter, "time", SimpleNamespace(perf_counter=lambda: clock.now))
    for name in ("eigh", "eigvalsh", "svd", "svdvals", "cholesky"):
        monkeypatch.setattr(np.linalg, name, slow(getattr(np.linalg, name)))
    clock.slow = slow
    return clock


def problems(clock):
    operator = LinearOperator(A.shape, clock.slow(A.dot), clock.slow(A.T.dot), dtype=float)
    f, stored = fbtn.Logistic(operator, b > 0), fbtn.Logistic(A, b > 0)
    own = fbtn.Smooth(clock.slow(stored), clock.slow(stored.gradient))
    gaps, squares = np.where(M > 0.5, M, np.nan), fbtn.LeastSquares(np.eye(30), M)
    return {
        "auto": (fbtn.solve, (f, GROUPS), {}),
        "fbtn": (fbtn.solve, (f, GROUPS), {"method": "fbtn"}),
        "fista": (fbtn.solve, (f, GROUPS), {"method": "fista"}),
        "minres": (fbtn.solve, (f, GROUPS), {"linear_solver": "minres"}),
        "nystrom": (fbtn.solve, (f, GROUPS), {"linear_solver": "nystrom_cg"}),
        "callables": (fbtn.solve, (own, GROUPS, np.zeros(60)), {}),
        "terms": (fbtn.solve, (f, fbtn.L1(0.1)), {"terms": [(fbtn.L1(0.1), STEPS)]}),
        "spectral terms": (fbtn.solve, (squares, fbtn.L1(0.1)), {"terms": [(NuclearNorm(), None)]}),
        "completion": (complete_matrix, (gaps, 0.01), {}),
        "graphical lasso": (graphical_lasso, (np.cov(A.T), 0.1), {}),
        "correlation": (nearest_correlation, (30 * (M + M.T),), {}),
    }


@pytest.mark.filterwarnings("ignore::fbtn_core.ConvergenceWarning")
@pytest.mark.parametrize("limit", [2.5, 6.5, 17.5, 40.5, 71.5])
@pytest.mark.parametrize("name", problems(SimpleNamespace(slow=lambda function: function)))
def test_no_operation_starts_after_the_limit(name, limit, clock):
    solve, arguments, keywords = problems(clock)[name]
    clock.now = 0.0
    result = solve(*arguments, **keywords, time_limit=limit)
    # The nearest correlation matrix takes one decomposition for its start.
    assert clock.now <= limit + 1 + (name == "correlation")
    assert result.status == "time_limit" or (result.converged and limit > 10)
    assert np.isfinite(result.x).all() and len(result.history) == result.iterations + 1


@pytest.fixture
def long_kernel(rng):
    if not compiled.AVAILABLE:
        pytest.skip("the C kernels are not built")
    root = rng.standard_normal((1500, 1500))
    hessian, slope = root.T @ root, rng.standard_normal(1500)
    return lambda: compiled_models.minimise_pieces(hessian, slope, 0 * slope, Pieces(), 1e-9, 0.0)


def test_the_pivoting_kernel_looks_at_the_clock_all_along(long_kernel, monkeypatch):
    looks = []
    monkeypatch.setattr(compiled_models, "check_time", lambda: looks.append(1))
    long_kernel()
    assert len(looks) > 15  # its factorisation alone takes 6e8 multiplications

    def tenth_is_late():
        looks.append(1)
        if len(looks) == 10:
            raise meter.OutOfTime

    looks.clear()
    monkeypatch.setattr(compiled_models, "check_time", tenth_is_late)
    with pytest.raises(meter.OutOfTime):
        long_kernel()
    assert len(looks) == 10


def test_ctrl_c_ends_the_kernels(long_kernel, monkeypatch, rng):
    for module in (compiled, compiled_models):
        monkeypatch.setattr(module, "check_time", lambda: signal.raise_signal(signal.SIGINT))
    full = compiled.CompiledSparseMap(NUMPY, scipy.sparse.csc_array(rng.random((500, 500))))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        for kernel in (long_kernel, lambda: full._gram_by_pairs(None)):
            with pytest.raises(KeyboardInterrupt):
                kernel()
    finally:
        signal.signal(signal.SIGINT, previous)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: complete_matrix(scipy.sparse.eye_array(100_000, 20_000), 1.0),
            "100,000 × 20,000 takes 16.0 GB.*holds 32.0 GB. Complete fewer rows",
        ),
        (
            lambda: fbtn.Multinomial(np.ones((100_000, 1)), np.arange(100_000)),
            "80.0 GB.*use LeastSquares",
        ),
        (
            lambda: fbtn.solve(fbtn.LeastSquares(np.ones((1, 100_000)), np.ones((1, 100_000)))),
            "x of shape 100,000 × 100,000",
        ),
    ],
)
def test_what_cannot_fit_is_refused_before_it_is_allocated(build, message, monkeypatch):
    assert 1e8 < memory.capacity() < np.inf
    monkeypatch.setattr(memory, "capacity", lambda: 32e9)
    tracemalloc.start()
    with pytest.raises(MemoryError, match=message):
        build()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e8
