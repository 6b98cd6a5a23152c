"""`TorchLayer` and `CvxpyLayer`, where PyTorch is installed: ``make test-frameworks``."""

import copy
import gc
import pickle
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse

import fbtn_core as fbtn
import fbtn_layers
from tests.layer_problems import N, elastic_net, library, portfolio

torch = library("torch")
pytestmark = pytest.mark.filterwarnings("ignore:Sparse .*:UserWarning")


def tensors(*shapes, low=-1.0, seed=0):
    rng = np.random.default_rng(seed)
    return [torch.tensor(rng.uniform(low, 1, shape), requires_grad=True) for shape in shapes]


def gradcheck(function, values):
    assert torch.autograd.gradcheck(function, values, eps=1e-5, atol=1e-5, nondet_tol=1e-9)


@pytest.mark.parametrize(("of_b", "of_weight"), [((), ()), ((3,), ()), ((1,), (1,)), ((), (2,))])
@pytest.mark.parametrize("grouped", [False, True])
def test_gradients_with_batches_and_shared_values(of_b, of_weight, grouped):
    layer = fbtn_layers.TorchLayer(elastic_net(grouped))
    values = *tensors((7, N), (*of_b, 7)), *tensors(of_weight, low=0.2)
    gradcheck(lambda A, b, weight: layer(A=A, b=b, weight=weight), values)


def test_values_that_are_not_given_are_the_problems_own():
    problem, (b,) = elastic_net(), tensors(7)
    layer, expected = fbtn_layers.TorchLayer(problem), problem.solve(b=b.detach()).x
    layer(b=b, weight=9.0)
    np.testing.assert_allclose(layer(b=b).detach(), expected, atol=1e-12)
    np.testing.assert_allclose(layer(b=torch.stack([b, b])).detach(), [expected] * 2, atol=1e-12)
    assert problem.parameters["weight"] == 0.3


def test_several_calls_before_backward():
    layer = fbtn_layers.TorchLayer(portfolio())
    gradcheck(lambda q, p: layer(q=-layer(q=q)) * layer(q=p), tensors((2, N), N))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
def test_dtype_and_no_grad(dtype):
    layer, (exact,) = fbtn_layers.TorchLayer(portfolio()), tensors((4, N))
    q = exact.detach().to(dtype).requires_grad_()
    same = q.detach().double().requires_grad_()
    for each in (q, same):
        x = layer(q=each, cap=torch.tensor(0.5, dtype=torch.float64))
        x[:, 0].sum().backward()
        assert x.dtype == each.grad.dtype == each.dtype
    np.testing.assert_allclose(q.grad.double(), same.grad, atol=1e-2)
    with torch.no_grad():
        assert not layer(q=q).requires_grad
    assert layer(q=q[:0]).shape == (0, N)


def test_function_transforms():
    layer, (Q,), cap = (
        fbtn_layers.TorchLayer(portfolio()),
        tensors((3, N)),
        torch.tensor(0.4).double(),
    )

    def loss(q, cap):
        return layer(q=q, cap=cap).square().sum()

    def by_autograd(q):
        return torch.autograd.functional.jacobian(loss, (q, cap))

    grad, vmap = torch.func.grad, torch.func.vmap
    expected = [torch.stack(each) for each in zip(*map(by_autograd, Q), strict=True)]
    torch.testing.assert_close(list(vmap(grad(loss, (0, 1)), (0, None))(Q, cap)), expected)
    summed = grad(lambda Q, cap: vmap(loss, (0, None))(Q, cap).sum(), (0, 1))(Q, cap)
    torch.testing.assert_close(summed, (expected[0], expected[1].sum()))
    jacobian = torch.autograd.functional.jacobian(lambda q: layer(q=q), Q)
    torch.testing.assert_close(torch.func.jacrev(lambda q: layer(q=q))(Q), jacobian)
    caps = torch.tensor([0.3, 0.6]).double()
    each = torch.stack([layer(q=Q, cap=cap) for cap in caps])
    torch.testing.assert_close(vmap(lambda cap: layer(q=Q, cap=cap))(caps), each)
    compiled = torch.compile(loss, backend="eager")
    torch.testing.assert_close(torch.autograd.grad(compiled(Q, cap), Q)[0], expected[0])


def test_a_sparse_matrix():
    rng = np.random.default_rng(0)
    first = scipy.sparse.random_array((7, N), density=0.5, rng=rng)
    f = fbtn.LeastSquares(fbtn.Parameter("A", first), rng.standard_normal(7))
    layer = fbtn_layers.TorchLayer(fbtn.Problem(f, fbtn.ElasticNet(0.1, 0.5), tol=1e-12))
    gradcheck(lambda A: layer(A=A), tensors((2, 7, N)))
    dense = torch.tensor(first.toarray(), requires_grad=True)
    sparse = dense.detach().to_sparse().requires_grad_()
    for each in (dense, sparse):
        layer(A=each).sum().backward()
    torch.testing.assert_close(sparse.grad.to_dense(), dense.grad)
    torch.testing.assert_close(layer(A=first), layer(A=dense))
    with pytest.raises(ValueError, match="pattern"):
        layer(A=torch.ones(7, N).to_sparse())


def test_a_member_that_fails():
    (q,), caps = tensors((3, N)), torch.tensor([0.5, 0.01, 0.5])
    with pytest.raises(fbtn_layers.LayerError, match=r"member 1 .* infeasible") as caught:
        fbtn_layers.TorchLayer(portfolio())(q=q, cap=caps)
    assert caught.value.members == [1]
    with pytest.warns(fbtn.ConvergenceWarning, match="member 1"):
        x = fbtn_layers.TorchLayer(portfolio(), on_failure="zero")(q=q, cap=caps)
    x.square().sum().backward()
    assert q.grad.abs().sum(1).bool().tolist() == [True, False, True]


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({}, "at least one"),
        ({"p": torch.ones(N)}, "no parameter 'p'"),
        ({"q": torch.ones(2, 2, N)}, "'q' must have shape"),
        ({"q": torch.ones(2, N), "cap": torch.ones(3)}, "numbers of members"),
        ({"q": torch.full((2, N), torch.nan)}, "'q' of member 0 contains NaN"),
        ({"q": torch.ones(N) * 1j}, "complex"),
    ],
)
def test_refusals(values, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        fbtn_layers.TorchLayer(portfolio())(**values)


def test_a_plain_solve_warns_that_it_tracks_no_gradients():
    A, b = tensors((7, N), 7)
    with pytest.warns(UserWarning, match="requires gradients.*TorchLayer"):
        fbtn.solve(fbtn.LeastSquares(A.detach(), b))


@pytest.mark.parametrize("shape", [(N,), (4, N)])
def test_memory_stays_flat(shape):
    layer, (q,), cap = fbtn_layers.TorchLayer(portfolio()), tensors(shape), torch.tensor(0.5)

    def used_after(steps):
        for step in range(steps):
            layer(q=q, cap=cap + step / 1e4).square().sum().backward()
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        assert -used_after(20) + used_after(200) < 100_000  # Python's own caches fill up
    finally:
        tracemalloc.stop()


def regression():
    x, c, A, b = cp.Variable(3), cp.Variable(), cp.Parameter((6, 3)), cp.Parameter(6)
    weight = cp.Parameter(nonneg=True)
    loss = cp.sum_squares(A @ x + c - b) + weight * cp.norm1(x)
    return cp.Problem(cp.Minimize(loss)), [A, b, weight], [c, x]


def readme_of_cvxpylayers():
    x, A, b = cp.Variable(2), cp.Parameter((3, 2)), cp.Parameter(3)
    return cp.Problem(cp.Minimize(0.5 * cp.pnorm(A @ x - b, p=1)), [x >= 0]), [A, b], [x]


def markowitz():
    w, z, mu, root = cp.Variable(4), cp.Variable(4), cp.Parameter(4), cp.Parameter((4, 4))
    held, risk = cp.Parameter(4), cp.Parameter(nonneg=True)
    limits = [z == w - held, cp.sum(w) == 1, cp.sum_squares(root @ w) <= 9 * risk]
    return (
        cp.Problem(cp.Maximize(mu @ w - 0.1 * cp.norm1(z)), limits),
        [mu, root, held, risk],
        [w, z],
    )


def program():
    x, u, G, h, q = cp.Variable(3), cp.Variable(3), *map(cp.Parameter, [(4, 3), 4, 3])
    objective = cp.Minimize(cp.sum_squares(x - 3 * q) + cp.sum(u))
    return cp.Problem(objective, [G @ x <= h, u >= x - 1, u >= 0]), [G, h, q], [x, u]


def softmax():
    y, scores, heat = cp.Variable(4), cp.Parameter(4), cp.Parameter(nonneg=True)
    objective = cp.Maximize(heat * scores @ y + cp.sum(cp.entr(y)))
    return cp.Problem(objective, [cp.sum(y) == 1, y <= 0.3]), [scores, heat], [y]


def semidefinite():
    X, M = cp.Variable((3, 3), PSD=True), cp.Parameter((3, 3))
    return cp.Problem(cp.Minimize(cp.sum_squares(X - M)), [cp.trace(X) == 1]), [M], [X]


MODELS = [regression, readme_of_cvxpylayers, markowitz, program, softmax, semidefinite]


@pytest.mark.parametrize("build", MODELS)
def test_a_cvxpy_model(build):
    problem, parameters, variables = build()
    layer = fbtn_layers.CvxpyLayer(problem, parameters, variables, solver_args={"tol": 1e-11})
    shapes = [(2, *parameters[0].shape), *(each.shape for each in parameters[1:])]
    values = tensors(*shapes, low=0.1, seed=1)
    found = layer(*values)
    assert all(each.value is None for each in [*parameters, *variables])
    for parameter, value in zip(parameters, [values[0][1], *values[1:]], strict=True):
        parameter.value = value.detach().numpy()
    problem.solve(cp.CLARABEL, ignore_dpp=True)
    for variable, x in zip(variables, found, strict=True):
        np.testing.assert_allclose(x[1].detach(), variable.value, atol=2e-3)
    assert torch.autograd.gradcheck(
        layer, values, eps=1e-4, atol=1e-4, nondet_tol=1e-6, fast_mode=True
    )


def test_values_that_change_how_a_model_is_read():
    x, target, floor = cp.Variable(2), cp.Parameter(2), cp.Parameter()
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(x - target)), [cp.norm(x) + floor <= 1 + x[0] * 0]
    )
    layer = fbtn_layers.CvxpyLayer(problem, [target, floor], [x], on_failure="zero")
    floors = torch.tensor([0.5, 0.0, 2.0], requires_grad=True)
    with pytest.warns(fbtn.ConvergenceWarning, match="member 2"):
        (found,) = layer(torch.tensor([3.0, 4.0]), floors)
    np.testing.assert_allclose(found[:2].detach(), [[0.3, 0.4], [0.6, 0.8]], atol=1e-6)
    found[:, 0].sum().backward()
    np.testing.assert_allclose(floors.grad, [-0.6, -0.6, 0], atol=1e-5)


def test_refusals_of_a_cvxpy_layer():
    problem, parameters, variables = regression()
    with pytest.raises(ValueError, match="exactly those"):
        fbtn_layers.CvxpyLayer(problem, parameters[1:], variables)
    with pytest.raises(ValueError, match="some of those"):
        fbtn_layers.CvxpyLayer(problem, parameters, [cp.Variable()])
    layer, (A, b) = fbtn_layers.CvxpyLayer(problem, parameters, variables), tensors((6, 3), 6)
    with pytest.raises(ValueError, match="takes 3 tensors"):
        layer(A, b)
    with pytest.raises(ValueError, match="wrong sign"):
        layer(A, b, torch.tensor(-1.0))


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
def test_layers_can_be_copied(clone):
    own, model = fbtn_layers.TorchLayer(portfolio()), fbtn_layers.CvxpyLayer(*softmax())
    q, scores, heat = tensors(N, 4, (), low=0.1)
    own(q=q).sum().backward()
    torch.testing.assert_close(clone(own)(q=q), own(q=q))
    torch.testing.assert_close(clone(model)(scores, heat), model(scores, heat))
