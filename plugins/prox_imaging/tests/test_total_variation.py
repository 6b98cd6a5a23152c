"""Total variation against CVXPY, by every solver that takes it."""

import pickle
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.ndimage
import scipy.sparse

import fbtn_core as fbtn
from fbtn_core.testing import check_prox
from fbtn_prox_imaging import Convolution, TotalVariation, fused

needs_kernel = pytest.mark.skipif(fused._compiled is None, reason="the C kernel is not built")


def blocks(rng, shape, noise=0.1):
    coarse = rng.random([-(-n // 4) for n in shape])
    clean = np.kron(coarse, np.ones([4] * len(shape)))[tuple(map(slice, shape))]
    return clean + noise * rng.standard_normal(shape)


def variation(x, shape, isotropic=True, channel_axis=None):
    """Of a flat CVXPY variable, from NumPy's own differences."""
    index = np.arange(x.size).reshape(shape)
    layers = []
    for channel in [index] if channel_axis is None else np.moveaxis(index, channel_axis, 0):
        for axis in range(channel.ndim):
            ahead = np.take(channel, np.r_[1 : channel.shape[axis], -1], axis)
            layers.append(x[ahead.ravel()] - x[channel.ravel()])
    table = cp.abs(cp.vstack(layers)) if x.is_complex() else cp.vstack(layers)
    return cp.sum(cp.norm(table, 2, axis=0) if isotropic else cp.abs(table))


def optimum(objective, *constraints):
    return cp.Problem(cp.Minimize(objective), constraints).solve(solver="CLARABEL")


def assert_certified(f, g, best, tol, terms=(), **keywords):
    result = fbtn.solve(f, g, terms=terms, tol=tol, **keywords)
    assert result.converged and -1e-6 < (result.objective - best) / abs(best) < tol + 1e-7
    assert fbtn.verify(f, g, pickle.loads(pickle.dumps(result)), terms=terms).error <= tol
    again = fbtn.solve(f, g, terms=terms, tol=tol, warm_start=result, max_iter=0, **keywords)
    assert again.converged
    return result


GRIDS = [((40,), None), ((9, 12), None), ((1, 17), None), ((4, 5, 6), None), ((3, 4, 2, 3), None)]
GRIDS += [((7, 8, 3), -1), ((2, 7, 8), 0), ((6, 2, 5), 1)]


@pytest.mark.parametrize("method", ["auto", "pdhg", "fused_pdhg"])
@pytest.mark.parametrize("isotropic", [True, False])
@pytest.mark.parametrize(("shape", "axis"), GRIDS)
def test_denoising(shape, axis, isotropic, method, rng):
    b, x = blocks(rng, shape), cp.Variable(np.prod(shape))
    model = cp.sum_squares(x - b.ravel()) / 2 + 0.1 * variation(x, shape, isotropic, axis)
    f, g = fbtn.LeastSquares(None, b), TotalVariation(0.1, isotropic, axis)
    result = assert_certified(f, g, optimum(model), 1e-6, method=method)
    assert result.x.shape == shape and result.duals == []
    x.value = result.x.ravel()
    assert f(result.x) + g(result.x) == pytest.approx(model.value, rel=1e-12)


@pytest.mark.parametrize("method", ["auto", "fused_pdhg"])
@pytest.mark.parametrize(
    ("isotropic", "axis"), [(True, None), (False, None), (False, 2), (True, 0)]
)
def test_a_complex_image(isotropic, axis, method, rng):
    shape = (4, 6, 3)
    b, x = blocks(rng, shape) + 1j * blocks(rng, shape), cp.Variable(72, complex=True)
    best = optimum(cp.sum_squares(x - b.ravel()) / 2 + 0.1 * variation(x, shape, isotropic, axis))
    g = TotalVariation(0.1, isotropic, axis)
    result = assert_certified(fbtn.LeastSquares(None, b), g, best, 1e-6, method=method)
    assert result.x.dtype == complex and result.x.shape == shape


def matrix_of(operator):
    units = np.eye(operator.shape[1])
    return scipy.sparse.csr_array(np.round([operator.matvec(each) for each in units], 14).T)


BOUNDS = {"free": (-np.inf, np.inf), "positive": (0, np.inf), "box": (0.2, 0.8)}


@pytest.mark.parametrize("method", ["pdhg", "fused_pdhg"])
@pytest.mark.parametrize("bounds", BOUNDS)
@pytest.mark.parametrize("kind", ["blur", "colour", "mask", "photons", "weighted", "huber"])
def test_a_loose_tol_means_what_it_says(kind, bounds, method, rng):
    shape, axis = ((8, 9, 2), 2) if kind == "colour" else ((14, 12), None)
    clean, (lower, upper) = blocks(rng, shape, 0.0) - 0.2, BOUNDS[bounds]
    A, x = Convolution(rng.random((3, 3)) / 4, shape), cp.Variable(clean.size)
    b, z = A @ clean + 0.05 * rng.standard_normal(shape), matrix_of(A) @ x
    weights = rng.random(shape) * (rng.random(shape) < 0.6)
    if kind == "mask":
        f, loss = fbtn.LeastSquares(None, b, sample_weight=weights), (x - b.ravel()) ** 2 / 2
    elif kind == "photons":
        counts, lower = rng.poisson(9 * np.maximum(b, 0)), max(lower, 0)
        f = fbtn.Poisson(A, counts, link="identity", offset=0.1)
        loss = z + 0.1 - cp.multiply(counts.ravel(), cp.log(z + 0.1))
    elif kind == "huber":
        f, loss = fbtn.Huber(A, b, 0.05), cp.huber(z - b.ravel(), 0.05) / 2
    else:
        f = fbtn.LeastSquares(A, b, sample_weight=weights if kind == "weighted" else None)
        loss = (z - b.ravel()) ** 2 / 2
    loss = weights.ravel() @ loss if kind in ("mask", "weighted") else cp.sum(loss)
    limits = [x >= max(lower, -1e3), x <= min(upper, 1e3)]
    best = optimum(loss + 0.02 * variation(x, shape, True, axis), *limits)
    g = TotalVariation(0.02, channel_axis=axis) + fbtn.Box(lower, upper)
    for tol in (1e-2, 1e-4):
        result = assert_certified(f, g, best, tol, method=method)
        assert (result.objective - best) / abs(best) <= result.gap + 1e-7 <= tol + 1e-7


@pytest.mark.parametrize(("unit", "offset"), [(1e-6, 0), (255, 0), (1e8, 0), (1, 1000)])
@pytest.mark.parametrize("blurred", [False, True])
def test_units_do_not_change_the_work(unit, offset, blurred, rng):
    b = blocks(rng, (48, 40))
    A = Convolution(np.ones((3, 3)) / 9, b.shape) if blurred else None
    plain = fbtn.solve(fbtn.LeastSquares(A, b), TotalVariation(0.1), tol=1e-4)
    result = fbtn.solve(
        fbtn.LeastSquares(A, unit * b + offset), TotalVariation(unit / 10), tol=1e-4
    )
    assert result.objective == pytest.approx(unit**2 * plain.objective, rel=2e-4)
    assert result.counts["prox"] < 4 * plain.counts["prox"] and len(result.solvers) == 1


@pytest.mark.parametrize("method", ["auto", "pdhg", "fused_pdhg"])
def test_beside_other_terms(method, rng):
    shape = (10, 9)
    b, prior, x = blocks(rng, shape), blocks(rng, shape), cp.Variable(90)
    tv, misfit = variation(x, shape), x - b.ravel()
    fit, f, lower = cp.sum_squares(misfit) / 2, fbtn.LeastSquares(None, b), prior - 0.3
    cases = [
        (None, fbtn.Shifted(fbtn.L1(), b) + TotalVariation(0.6), cp.norm1(misfit) + 0.6 * tv),
        (f, TotalVariation(0.1) + fbtn.L1(0.1), fit + 0.1 * tv + 0.1 * cp.norm1(x)),
        (f, 2 * TotalVariation(0.1) + fbtn.SquaredL2(), fit + 0.2 * tv + cp.sum_squares(x) / 2),
        (
            f,
            fbtn.Shifted(TotalVariation(0.1), prior),
            fit + 0.1 * variation(x - prior.ravel(), shape),
        ),
        (
            f,
            TotalVariation(0.1) + TotalVariation(0.1, False),
            fit + (tv + variation(x, shape, False)) / 10,
        ),
    ]
    for smooth, g, model in cases:
        assert_certified(smooth, g, optimum(model), 1e-5, method=method)
    best = optimum(fit + 0.1 * tv, x >= lower.ravel())
    assert_certified(f, TotalVariation(0.1) + fbtn.Box(lower), best, 1e-5, method=method)


@pytest.mark.parametrize("method", ["auto", "pdhg"])
def test_in_terms_its_multiplier_has_the_shape_of_its_argument(method, rng):
    b, W = blocks(rng, (8, 9)), Convolution([[1.0, 0.5]], (8, 9))
    x = cp.Variable(72)
    for C, image in ((None, x), (W, matrix_of(W) @ x)):
        best = optimum(cp.sum_squares(x - b.ravel()) / 2 + 0.1 * variation(image, b.shape))
        f, terms = fbtn.LeastSquares(None, b), [(TotalVariation(0.1), C)]
        result = assert_certified(f, None, best, 1e-8, terms, method=method)
        (y,) = result.duals
        np.testing.assert_allclose(b - result.x, y if C is None else C.H @ y, atol=1e-4)


def test_its_own_prox_and_the_gradient_in_its_weight(rng):
    check_prox(TotalVariation(0.3), (3, 4))
    b, v = blocks(rng, (6, 7)), rng.standard_normal((6, 7))
    g = TotalVariation(fbtn.Parameter("w", 0.05)) + fbtn.Box(0.3, 2)
    problem = fbtn.Problem(fbtn.LeastSquares(None, b), g, tol=1e-12)
    gradient = problem.vjp(problem.solve(), v)["w"]
    ahead, behind = (np.sum(v * problem.solve(w=0.05 + step).x) for step in (1e-5, -1e-5))
    assert gradient == pytest.approx((ahead - behind) / 2e-5, rel=1e-3)


def test_a_flat_image_and_extreme_weights(rng):
    b = blocks(rng, (40, 40))
    for image, weight, answer in [(0 * b + 3, 1, 3), (0 * b, 1, 0), (b, 0, b), (b, 1e4, b.mean())]:
        result = fbtn.solve(fbtn.LeastSquares(None, image), TotalVariation(weight), tol=1e-6)
        np.testing.assert_allclose(result.x, answer, atol=1e-3)


def test_on_another_backend(strict, rng):
    b = blocks(rng, (40, 36))
    f, g = fbtn.LeastSquares(Convolution(np.ones((3, 3)) / 9, b.shape), b), TotalVariation(0.05)
    result = fbtn.solve(f, g, backend=strict, tol=1e-2, method="pdhg")
    assert result.objective == pytest.approx(fbtn.solve(f, g, tol=1e-5).objective, rel=1e-2)


@needs_kernel
@pytest.mark.parametrize("shape", [(512, 512), (64, 64, 64)])
def test_float32_takes_25_times_the_memory_of_the_image(shape, rng):
    b = blocks(rng, shape).astype(np.float32)
    fbtn.solve(fbtn.LeastSquares(None, b[:9]), TotalVariation(0.1), tol=1e-2)  # imports
    tracemalloc.start()
    result = fbtn.solve(fbtn.LeastSquares(None, b), TotalVariation(0.1))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.converged and result.x.dtype == np.float32 and peak < 24 * b.nbytes


@pytest.mark.parametrize("kernel", [(3,), (4, 2), (3, 3, 3), (9, 1)])
@pytest.mark.parametrize("dtype", [float, np.float32, complex])
def test_convolution_is_that_of_scipy(kernel, dtype, rng):
    taps = (rng.random(kernel) * (1 + 1j if dtype is complex else 1)).astype(dtype)
    x, y = rng.standard_normal((2, 6, 5, 4)).astype(dtype)
    A, whole = Convolution(taps, x.shape), taps.reshape(kernel + (1,) * (3 - len(kernel)))
    np.testing.assert_allclose(A @ x, scipy.ndimage.convolve(x, whole, mode="wrap"), atol=1e-5)
    assert np.vdot(y, A @ x) == pytest.approx(np.vdot(A.H @ y, x), rel=1e-4)
    assert (A @ x).dtype == dtype and np.array_equal(pickle.loads(pickle.dumps(A)) @ x, A @ x)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: TotalVariation(-1), "weight must not be negative"),
        (lambda: TotalVariation(1, 2), "isotropic must be True or False"),
        (lambda: TotalVariation(channel_axis=2)(np.ones((3, 3))), "channel_axis is 2"),
        (lambda: Convolution(np.ones((2, 2)), 5), "does not fit"),
        (lambda: Convolution([np.nan], 5), "kernel contains NaN"),
        (lambda: fbtn.LeastSquares(Convolution([1], (4, 5)), np.ones((5, 4))), "A gives the shape"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
