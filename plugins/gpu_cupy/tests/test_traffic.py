"""What a solve asks of the device, counted on the strict stand-in for CuPy."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse

import fbtn_core as fbtn
from benchmarks import device
from fbtn_prox_imaging import Convolution, TotalVariation
from tests import cupy_stand_in, device_problems
from tests.cupy_stand_in import CUPY, SPARSE, traffic

_rng = np.random.default_rng(0)
A = _rng.standard_normal((200, 2000))
b = A[:, :20] @ _rng.standard_normal(20) + _rng.standard_normal(200)
WEIGHT = 0.1 * abs(b @ A).max()

PROBLEMS = {
    "lasso": lambda a: (fbtn.LeastSquares(a(A), a(b)), fbtn.L1(WEIGHT), []),
    "logistic": lambda a: (fbtn.Logistic(a(A), a(b > 0), intercept=True), fbtn.L1(5), []),
    "small terms": lambda a: (
        fbtn.LeastSquares(a(A[:60, :30]), a(b[:60])),
        fbtn.L1(2),
        [(fbtn.Box(-0.1, 0.1), a(A[60:70, :30]))],
    ),
    "far groups": lambda a: (
        fbtn.LeastSquares(a(A + 50), a(b), intercept=True),
        fbtn.GroupL2(np.arange(2000) // 5, 2 * WEIGHT),
        [],
    ),
    "multinomial": lambda a: (fbtn.Multinomial(a(A), a(np.arange(200) % 3)), fbtn.L1(15), []),
    "gamma": lambda a: (fbtn.Gamma(a(A), a(np.exp(b / 5))), fbtn.L1(40), []),
    "cox": lambda a: (fbtn.Cox(a(A), a(np.exp(b / 5)), a(b < 4)), fbtn.L1(20), []),
    "quadratic": lambda a: (
        fbtn.Quadratic(a(A[:, :600].T @ A[:, :600]), a(-b @ A[:, :600])),
        fbtn.L1(2 * WEIGHT),
        [],
    ),
    "quantile": lambda a: (None, None, [(fbtn.Shifted(fbtn.Pinball(0.3), a(A[0])), a(A[1:51].T))]),
}


@pytest.fixture
def backend(monkeypatch):
    return cupy_stand_in.install(monkeypatch)


def solved(name, send, **keywords):
    f, g, terms = PROBLEMS[name](send)
    return fbtn.solve(f, g, terms=terms, **keywords)


def assert_agrees(result, expected):
    assert result.converged and result.objective == pytest.approx(expected.objective, rel=1e-7)


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_host_steers_short_vectors(name, backend):
    result = solved(name, CUPY.asarray)
    launches, waits = (800, 400) if name == "quantile" else (250, 50)
    assert traffic["launches"] <= launches and traffic["waits"] <= waits
    assert backend.owns(result.x)
    assert_agrees(result, solved(name, np.asarray))


@pytest.mark.parametrize("steered", [True, False], ids=["steered", "whole"])
@pytest.mark.parametrize("name", device_problems.PROBLEMS)
def test_each_kind_of_problem(name, steered, backend):
    backend.costs = backend.costs if steered else None
    result = device_problems.PROBLEMS[name](CUPY.asarray)
    device_problems.assert_solved(name, result)
    assert backend.owns(result.x)
    assert traffic["waits"] <= (20 if steered else 200 * (result.iterations + 1))


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("blurred", [False, True])
def test_the_primal_dual_method_waits_once_a_step_at_most(blurred, kind, backend):
    backend.costs = None
    image = np.kron(device_problems.IMAGE, np.ones((3, 3))) * (1 if kind is float else 1 + 1j)
    blur = Convolution(np.ones((3, 3)) / 9, image.shape) if blurred else None
    f = fbtn.LeastSquares(blur, CUPY.asarray(image))
    result = fbtn.solve(f, TotalVariation(0.2), method="pdhg", tol=1e-3 if blurred else 1e-6)
    steps, tests = result.counts["prox"], result.iterations + 1
    assert result.converged and steps > 100 and traffic["waits"] <= steps + 30 * tests


def test_a_problem_sends_only_what_has_changed(backend):
    f = fbtn.LeastSquares(CUPY.asarray(A), fbtn.Parameter("b", CUPY.asarray(b)))
    problem = fbtn.Problem(f, fbtn.L1(WEIGHT))
    problem.solve()
    target = CUPY.asarray(b + 0.01 * A[:, 0])
    traffic.clear()
    result = problem.solve(b=target)
    assert traffic["sent"] < A.size / 20 and traffic["waits"] <= 10 + 4 * result.iterations
    assert_agrees(result, fbtn.solve(fbtn.LeastSquares(A, b + 0.01 * A[:, 0]), fbtn.L1(WEIGHT)))


def test_the_data_is_sent_once_and_stays(backend):
    assert type(solved("lasso", np.asarray, backend="cupy").x) is np.ndarray
    assert A.size <= traffic["sent"] < 1.1 * A.size and traffic["fetched"] < A.size / 3


@pytest.mark.parametrize(
    ("name", "launches", "waits"), [("lasso", 400, 80), ("small terms", 4800, 800)]
)
def test_with_all_vectors_on_the_device_small_models_go_to_the_host(name, launches, waits, backend):
    backend.costs = None
    result = solved(name, CUPY.asarray)
    assert traffic["launches"] <= launches and traffic["waits"] <= waits
    assert not traffic["copied_factors"]
    assert_agrees(result, solved(name, np.asarray))


def test_long_vectors_stay_on_the_device(backend):
    tall = CUPY.asarray(np.random.default_rng(1).standard_normal((70_000, 3)))
    assert fbtn.solve(fbtn.Huber(tall[:, 1:], tall[:, 0]), fbtn.L1(10)).converged
    assert traffic["fetched"] < 1000


@pytest.mark.parametrize("steered", [True, False])
@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
def test_a_sparse_matrix_stays_and_is_never_multiplied_by_columns(layout, steered, backend):
    backend.costs = backend.costs if steered else None
    host = scipy.sparse.random_array((200, 20_000), density=0.03, rng=np.random.default_rng(2))
    matrix, g = getattr(SPARSE, f"{layout}_matrix")(host), fbtn.L1(0.6 * abs(b @ host).max())
    traffic.clear()
    f = fbtn.LeastSquares(matrix, CUPY.asarray(b))
    assert traffic["fetched"] < 10
    assert_agrees(fbtn.solve(f, g), fbtn.solve(fbtn.LeastSquares(host, b), g))
    assert traffic["sent"] < host.nnz and not traffic["transposed_products"]
    assert "on_host" not in vars(f._composition.matrix)


@pytest.mark.parametrize("send", [CUPY.asarray, np.asarray], ids=["device", "host"])
def test_an_operator_on_device_arrays(send, backend):
    def operator(matrix):
        there = CUPY.asarray(matrix)
        return SimpleNamespace(
            shape=matrix.shape, matvec=there.__matmul__, rmatvec=there.__rmatmul__
        )

    def solve(wrap, send, **keywords):
        X = A[:30, :10]
        f = fbtn.LeastSquares(wrap(X), send(b[:30]), intercept=True)
        f += fbtn.Quadratic(wrap(X.T @ X), send(b[:10]))
        return fbtn.solve(f, fbtn.L1(), terms=[(fbtn.Box(-1, 1), wrap(X[:3]))], **keywords)

    assert_agrees(solve(operator, send, backend="cupy"), solve(np.asarray, np.asarray))


def test_bounds_are_exact_although_pow_is_not(backend):
    backend.costs, backend.minimise_pieces = None, None
    f = fbtn.LeastSquares(A[:, :30] * np.geomspace(0.01, 100, 30), 100 * b)
    x = fbtn.solve(f, fbtn.Box(-0.3, 0.7), backend="cupy").x
    assert (x.min(), x.max()) == (-0.3, 0.7)


def test_the_table_for_the_owner_of_a_gpu(backend, capsys):
    device.report(backend, unit=2)
    assert capsys.readouterr().out.count("| converged |") == 6
