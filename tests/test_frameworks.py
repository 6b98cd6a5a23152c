"""Real PyTorch and JAX, where they are installed: ``make test-frameworks``."""

import pickle
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse

import fbtn_core as fbtn
import fbtn_prox_matrix as matrices
from fbtn_core.extend import Backend, StructuredTerm
from fbtn_core.testing import check_backend
from tests.layer_problems import library

pytestmark = pytest.mark.filterwarnings("ignore:Sparse .*:UserWarning")
_rng = np.random.default_rng(0)
A = _rng.standard_normal((60, 300)) * (_rng.random((60, 300)) < 0.3)
b = _rng.standard_normal(60)
LASSO = fbtn.solve(fbtn.LeastSquares(A, b), fbtn.L1(2))


@pytest.fixture
def torch():
    return library("torch")


@pytest.fixture
def jax():
    return library("jax")


@pytest.fixture(params=["torch", "jax"])
def kind(request):
    module = library(request.param)
    if request.param == "torch":
        yield SimpleNamespace(xp=module, array=module.tensor, type=module.Tensor)
    else:
        with module.enable_x64(True):
            yield SimpleNamespace(xp=module.numpy, array=module.numpy.array, type=module.Array)


def assert_solves(result, expected, kind):
    assert result.converged and isinstance(result.x, kind)
    np.testing.assert_allclose(np.asarray(result.x), expected.x, atol=1e-6)


PROBLEMS = {
    "logistic": lambda a: fbtn.solve(
        fbtn.Logistic(a(A), a(b > 0), intercept=True, sample_weight=a(abs(b)), offset=a(b / 9)),
        fbtn.GroupL2(a(np.arange(300) // 5), 1.0),
    ),
    "beside SciPy": lambda a: fbtn.solve(
        fbtn.LeastSquares(scipy.sparse.csr_array(A), a(b)), fbtn.L1(a(np.full(300, 2.0)))
    ),
    "terms": lambda a: fbtn.solve(
        fbtn.Quadratic(a(A @ A.T), a(b)), fbtn.Box(0, 1), terms=[(fbtn.Box(1, 1), a(np.ones(60)))]
    ),
    "identity": lambda a: fbtn.solve(fbtn.LeastSquares(None, a(A[:9, :9])), matrices.NuclearNorm()),
    "path": lambda a: fbtn.solve_path(fbtn.LeastSquares(a(A.T), a(A[0] + 1)), fbtn.L1, 3)[-1],
    "cox": lambda a: fbtn.solve(fbtn.Cox(a(A), a(abs(b)), a(b > -1)), fbtn.L1(3)),
    "completion": lambda a: matrices.complete_matrix(a(np.where(A, A, np.nan)[:20, :30]), 1.0),
    "correlation": lambda a: matrices.nearest_correlation(a(A[:9, :9] + A[:9, :9].T)),
    "graphical lasso": lambda a: matrices.graphical_lasso(a(np.cov(A[:8])), 0.01),
    "robust PCA": lambda a: matrices.robust_pca(a(A[:8, :9] + 1)),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_solve_is_numpys_and_the_arrays_come_back(name, kind):
    result, expected = PROBLEMS[name](kind.array), PROBLEMS[name](np.array)
    assert_solves(result, expected, kind.type)
    assert result.iterations == expected.iterations
    assert all(isinstance(dual, kind.type) for dual in result.duals)
    assert_solves(pickle.loads(pickle.dumps(result)), expected, kind.type)


def test_the_data_is_not_copied(kind):
    data = kind.array(_rng.standard_normal((300, 6000)))
    tracemalloc.start()
    result = fbtn.solve(fbtn.LeastSquares(data, data[:, 0]), fbtn.L1(100))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.converged and peak < 300 * 6000 * 8 / 4


def test_a_users_own_code_receives_its_own_arrays(kind):
    seen, matrix, target = set(), kind.array(A), kind.array(b)

    def noted(x):
        seen.add(isinstance(x, kind.type))
        return x

    class Absolute(fbtn.Proximable):
        def __call__(self, x):
            return 2 * float(abs(noted(x)).sum())

        def prox(self, v, gamma):
            free = abs(noted(v)) > 2 * gamma
            point = (v - 2 * gamma * kind.xp.sign(v)) * free
            return fbtn.Prox(point, self(point), lambda d: noted(d) * free)

    operator = SimpleNamespace(
        shape=A.shape, matvec=lambda x: matrix @ noted(x), rmatvec=lambda y: noted(y) @ matrix
    )
    by_hand = fbtn.Smooth(
        lambda x: ((matrix @ noted(x) - target) ** 2).sum() / 2,
        lambda x: (matrix @ noted(x) - target) @ matrix,
    )
    start = kind.array(np.zeros(300))
    for f, g in [
        (fbtn.LeastSquares(matrix, target), 1.0 * Absolute()),
        (fbtn.LeastSquares(operator, target), fbtn.L1(2)),
        (by_hand, fbtn.L1(2)),
    ]:
        result = fbtn.solve(f, g, start, callback=lambda record: noted(record.x) is None)
        assert_solves(result, LASSO, kind.type)
    assert seen == {True}


def test_a_strangers_structured_term_has_the_whole_solve_on_its_arrays(kind):
    class Ridge(StructuredTerm):
        def value(self, x):
            return float(x @ x) / 2

        def proximal(self, v, gamma):
            assert isinstance(v, kind.type)
            return fbtn.Prox(
                v / (1 + gamma), self.value(v / (1 + gamma)), lambda d: d / (1 + gamma)
            )

    result = fbtn.solve(fbtn.LeastSquares(kind.array(A[:, :4]), kind.array(b)), Ridge())
    assert_solves(result, fbtn.solve(fbtn.LeastSquares(A[:, :4], b), fbtn.SquaredL2()), kind.type)


@pytest.mark.parametrize("branches", [False, True])
def test_a_value_alone_is_differentiated(branches, kind):
    matrix, signs = kind.array(A), kind.array(np.sign(b))

    def value(x):
        if branches and x[0] > 1e6:
            return np.inf
        return kind.xp.log1p(kind.xp.exp(-signs * (matrix @ x))).sum()

    f, exact, x = fbtn.Smooth(value), fbtn.Logistic(A, np.sign(b)), A[0] / 9
    np.testing.assert_allclose(np.asarray(f.gradient(kind.array(x))), exact.gradient(x))
    product = f.hessian(kind.array(x))(kind.array(A[1]))
    np.testing.assert_allclose(np.asarray(product), exact.hessian(x)(A[1]))
    result = fbtn.solve(f, fbtn.L1(3), kind.array(np.zeros(300)))
    assert_solves(result, fbtn.solve(exact, fbtn.L1(3)), kind.type)


def test_a_linear_value_has_no_curvature(kind):
    result = fbtn.solve(fbtn.Smooth(lambda x: x.sum()), fbtn.Box(-1, 1), kind.array(np.zeros(3)))
    np.testing.assert_array_equal(np.asarray(result.x), -1)


def test_other_arrays_need_a_gradient():
    with pytest.raises(TypeError, match="needs a gradient, unless x0 is a PyTorch"):
        fbtn.solve(fbtn.Smooth(lambda x: x @ x), None, np.ones(2))


def test_a_value_that_leaves_pytorch_is_refused(torch):
    with pytest.raises(TypeError, match="cannot differentiate"):
        fbtn.solve(fbtn.Smooth(lambda x: (x @ x).item()), None, torch.ones(2))


@pytest.mark.parametrize("layout", ["coo", "csr", "csc", "bsr"])
def test_pytorchs_sparse_formats(layout, torch):
    convert = getattr(torch.tensor(A), f"to_sparse_{layout}")
    matrix = convert((2, 2)) if layout == "bsr" else convert()
    assert_solves(fbtn.solve(fbtn.LeastSquares(matrix, b), fbtn.L1(2)), LASSO, torch.Tensor)
    squares = fbtn.Shifted(fbtn.SquaredL2(), b)
    assert_solves(fbtn.solve(None, fbtn.L1(2), terms=[(squares, matrix)]), LASSO, torch.Tensor)


@pytest.mark.parametrize("layout", ["BCOO", "BCSR", "COO", "CSR", "CSC"])
def test_jaxs_sparse_formats(layout, jax):
    with jax.enable_x64(True):
        padded = np.count_nonzero(A) + 5
        matrix = getattr(library("jax.experimental.sparse"), layout).fromdense(A, nse=padded)
        assert_solves(fbtn.solve(fbtn.LeastSquares(matrix, b), fbtn.L1(2)), LASSO, jax.Array)


def test_a_jax_start_leaves_float64_data_in_float64(jax):
    start, squares = jax.numpy.zeros(300), fbtn.Shifted(fbtn.SquaredL2(), b)
    assert start.dtype == np.float32
    for f, terms in [(fbtn.LeastSquares(A, b), []), (None, [(squares, A)])]:
        result = fbtn.solve(f, fbtn.L1(2), start, terms=terms)
        assert result.x.dtype == np.float64
        assert result.objective == pytest.approx(LASSO.objective, rel=1e-8)
    single = fbtn.LeastSquares(jax.numpy.array(A), jax.numpy.array(b > 0))
    assert fbtn.solve(single, fbtn.L1(2)).x.dtype == np.float32


def test_tensors_that_track_gradients_or_are_short(torch):
    with pytest.warns(UserWarning, match="requires gradients"):
        f = fbtn.LeastSquares(torch.tensor(A, requires_grad=True), torch.tensor(b))
    assert_solves(fbtn.solve(f, fbtn.L1(2)), LASSO, torch.Tensor)
    short = fbtn.LeastSquares(torch.eye(2, dtype=torch.bfloat16), torch.ones(2, dtype=torch.half))
    np.testing.assert_allclose(fbtn.solve(short).x, 1)


def test_pytorch_conforms_as_a_plain_backend(torch):
    check_backend(Backend(library("array_api_compat.torch"), torch.device("cpu")))
