"""Reconstruction of images, beside short NumPy loops and the imaging libraries.

No peer has a stopping test, so each gets twice the steps for each digit of its tolerance.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.fft as fft
import scipy.sparse

import fbtn_core as fbtn
from benchmarks import data
from benchmarks.race import Contender, Race
from fbtn_prox_imaging import TotalVariation

norm = np.linalg.norm
FREE = (-np.inf, np.inf)
Map = Callable[[Any], Any]


def steps(tol: float) -> int:
    return 15 * 2 ** round(-math.log10(tol) - 2)


def photograph(top: int, left: int, size: int) -> Any:
    import matplotlib.image

    whole = matplotlib.image.imread(data.path("images/camera.png"))
    return whole[top : top + size, left : left + size].astype(float)


def gradient(x: Any) -> Any:
    p = np.zeros((2, *x.shape))
    np.subtract(x[1:], x[:-1], out=p[0, :-1])
    np.subtract(x[:, 1:], x[:, :-1], out=p[1, :, :-1])
    return p


def gradient_adjoint(p: Any) -> Any:
    x = np.zeros(p.shape[1:])
    x[1:] += p[0, :-1]
    x[:-1] -= p[0, :-1]
    x[:, 1:] += p[1, :, :-1]
    x[:, :-1] -= p[1, :, :-1]
    return x


def lengths(p: Any) -> Any:
    return np.sqrt(p[0] * p[0] + p[1] * p[1])


def in_ball(p: Any, radius: float) -> Any:
    return p / np.maximum(1, lengths(p) / radius)


def operator_norm(forward: Map, adjoint: Map, shape: tuple[int, ...]) -> float:
    v = np.random.default_rng(0).standard_normal(shape) + 1
    for _ in range(10):
        v = adjoint(forward(v / norm(v)))
    return 1.05 * float(norm(v)) ** 0.5


def primal_dual(prox: Any, blocks: list[Any], x: Any, tol: float) -> Any:
    """Relaxed PDHG with adaptive steps. A block is K, K' and the prox of its conjugate."""
    norms = np.array([operator_norm(K, Kt, x.shape) for K, Kt, _ in blocks])
    ys, done, weights = [0 * K(x) for K, _, _ in blocks], 0, 1 / norms
    while done < steps(tol):
        start, starts, tau = x, ys, 1 / (weights @ norms)
        for _ in range(epoch := min(max(3, done // 4), steps(tol) - done)):
            point = prox(x - tau * sum(b[1](y) for b, y in zip(blocks, ys, strict=True)), tau)
            ahead, each = 2 * point - x, zip(blocks, ys, weights / norms, strict=True)
            ys = [y + 1.8 * (dual(y + s * K(ahead), s) - y) for (K, _, dual), y, s in each]
            x = x + 1.8 * (point - x)
        done += epoch
        if move := norm(x - start):
            triples = zip(weights, ys, starts, strict=True)
            weights = np.array([(w * norm(y - old) / move) ** 0.5 or w for w, y, old in triples])
    return point


def _race(objective: Map, ours: Any, peers: dict[str, Contender]) -> Race:
    best = objective(ours(tol=1e-7))

    def error(x: Any) -> float:
        excess = (objective(x) - best) / abs(best)
        assert excess > -1e-7, "the reference is not the optimum"
        return float(abs(excess))

    return Race(error, ours, peers, accuracies=(1e-4, 1e-6), loosest=2, has_methods=False)


def _with_variation(
    loss: Map, smooth: Any, weight: float, bounds: Any, start: Any, loop: Any, **peers: Contender
) -> Race:
    """`loop` has the prox and the other blocks of the NumPy loop."""
    prox, blocks = loop
    blocks = [*blocks, (gradient, gradient_adjoint, lambda v, s: in_ball(v, weight))]

    def objective(x: Any) -> float:
        x = np.clip(x.reshape(start.shape), *bounds)
        return loss(x) + weight * lengths(gradient(x)).sum()

    def ours(**settings: Any) -> Any:
        g = TotalVariation(weight) + fbtn.Box(*bounds)
        return fbtn.solve(smooth(), g, start, **settings).x

    return _race(
        objective, ours, {"NumPy PDHG": partial(primal_dual, prox, blocks, start), **peers}
    )


def _by_pyproximal(fit: Any, A: Any, weight: float, bounds: Any, start: Any, tol: float) -> Any:
    """Its steps are set by hand, for images between 0 and 1."""
    import pylops
    import pyproximal

    K, size = pylops.Gradient(start.shape, kind="forward"), start.size
    prox, dual, tau = fit(pyproximal, pylops), pyproximal.L21(2, sigma=weight), 0.003 / weight
    if A is not None:
        flat = pylops.FunctionOperator(A.matvec, A.rmatvec, *A.shape)
        gain = 8**0.5 / operator_norm(A.forward, A.adjoint, start.shape)
        dual = pyproximal.VStack([dual, fit(pyproximal, pylops, gain)], nn=[2 * size, A.shape[0]])
        K, prox = pylops.VStack([K, gain * flat]), pyproximal.Box(*bounds)
    sigma = 1 / (tau * (8 if A is None else 16))
    solver = pyproximal.optimization.primaldual.PrimalDual
    return solver(prox, dual, K, start.ravel(), tau, sigma, niter=steps(tol))


def _squares(b: Any, mask: Any = None) -> Any:
    def build(pyproximal: Any, pylops: Any, gain: float = 1.0) -> Any:
        if mask is None:
            return pyproximal.L2(b=gain * b.ravel(), sigma=gain**-2)
        term = pyproximal.L2(b=b.ravel())
        term.prox = lambda v, t: (v + t * b.ravel()) / (1 + t * mask.ravel())
        return term

    return build


def _noise(shape: Any, seed: int) -> Any:
    return np.random.default_rng(seed).standard_normal(shape)


def denoising(size: int, weight: float) -> Race:
    from skimage.restoration import denoise_tv_chambolle

    b = photograph(40, 120, size) + 0.1 * _noise((size, size), 1)

    def admm(tol: float) -> Any:
        waves, rho = 2 - 2 * np.cos(np.pi * np.arange(size) / size), 2.0
        z = y = np.zeros((2, size, size))
        for _ in range(steps(tol)):
            spectrum = fft.dctn(b + gradient_adjoint(rho * z - y), norm="ortho")
            x = fft.idctn(spectrum / (1 + rho * (waves[:, None] + waves)), norm="ortho")
            v = y + rho * (1.8 * gradient(x) - 0.8 * z)
            y = in_ball(v, weight)
            z, rho = (v - y) / rho, min(1.03 * rho, 300)
        return x

    peers: dict[str, Contender] = {
        "NumPy ADMM": admm,
        "scikit-image": lambda tol: denoise_tv_chambolle(b, weight, 0.0, steps(tol)),
        "pyproximal": partial(_by_pyproximal, _squares(b), None, weight, FREE, b),
    }
    loop: Any = lambda v, t: (v + t * b) / (1 + t), []
    smooth = partial(fbtn.LeastSquares, None, b)
    return _with_variation(lambda x: norm(x - b) ** 2 / 2, smooth, weight, FREE, b, loop, **peers)


def inpainting(size: int, seen: float, weight: float) -> Race:
    mask = 1.0 * (np.random.default_rng(2).random((size, size)) < seen)
    b = mask * (photograph(40, 120, size) + 0.02 * _noise(mask.shape, 2))
    return _with_variation(
        lambda x: norm(mask * x - b) ** 2 / 2,
        partial(fbtn.LeastSquares, None, b, sample_weight=mask),
        *(weight, FREE, b),
        (lambda v, t: (v + t * b) / (1 + t * mask), []),
        pyproximal=partial(_by_pyproximal, _squares(b, mask), None, weight, FREE, b),
    )


def _through(A: fbtn.Operator, b: Any, weight: float, bounds: Any, start: Any) -> Race:
    fit = A.forward, A.adjoint, lambda v, s: (v - s * b) / (1 + s)
    return _with_variation(
        lambda x: norm(A @ x - b) ** 2 / 2,
        partial(fbtn.LeastSquares, A, b),
        *(weight, bounds, start),
        (lambda v, t: v.clip(*bounds), [fit]),
        pyproximal=partial(_by_pyproximal, _squares(b), A, weight, bounds, start),
    )


def _blur(size: int, width: float) -> fbtn.Operator:
    """By two callables, so that nobody knows its norm."""
    distance = np.minimum(np.arange(size), size - np.arange(size))
    kernel = np.exp(-(distance[:, None] ** 2 + distance**2) / (2 * width**2))
    gain, shape = fft.rfft2(kernel / kernel.sum()).real, (size, size)

    def blur(x: Any) -> Any:
        return fft.irfft2(gain * fft.rfft2(x), shape)

    return fbtn.Operator(blur, blur, shape, shape)


def deblurring(size: int, width: float, weight: float) -> Race:
    A = _blur(size, width)
    b = A @ photograph(40, 120, size) + 0.01 * _noise(A.out_shape, 3)
    return _through(A, b, weight, (0, 1), b.clip(0, 1))


def tomography(size: int, views: int, weight: float) -> Race:
    bins, (i, j) = int(1.42 * size) + 4, np.mgrid[:size, :size] - (size - 1) / 2
    pixels, blocks = np.tile(np.arange(size * size), 2), []
    for angle in np.arange(views) * np.pi / views:
        share, hit = np.modf((i * np.cos(angle) + j * np.sin(angle)).ravel() + bins / 2)
        entries = np.r_[1 - share, share], (np.r_[hit, hit + 1].astype(int), pixels)
        blocks.append(scipy.sparse.csr_array(entries, (bins, size * size)))
    R = scipy.sparse.vstack(blocks).tocsr()
    Rt, shape = R.T.tocsr(), (size, size)
    A = fbtn.Operator(lambda x: R @ x.ravel(), lambda y: (Rt @ y).reshape(shape), shape, R.shape[0])
    b = A @ photograph(80, 180, size) + 0.2 * _noise(R.shape[0], 4)
    return _through(A, b, weight, (0, np.inf), np.zeros(shape))


def photons(size: int, width: float, weight: float) -> Race:
    """Counts of a blurred image over a background of one."""
    A = _blur(size, width)
    y = np.random.default_rng(5).poisson(A @ (100 * photograph(80, 180, size)) + 1).astype(float)

    def loss(x: Any) -> float:
        rate = A @ x + 1
        return np.sum(rate - y - y * np.log(rate / np.maximum(y, 1)))

    fit = A.forward, A.adjoint, lambda v, s: (1 + v + s - np.sqrt((v + s - 1) ** 2 + 4 * s * y)) / 2
    smooth = partial(fbtn.Poisson, A, y, link="identity", offset=1.0)
    loop = (lambda v, t: np.maximum(v, 0), [fit])
    return _with_variation(loss, smooth, weight, (0, np.inf), A @ y, loop)


def magnetic_resonance(size: int, weight: float) -> Race:
    """A complex image from four coils and a quarter of its frequencies, with sparse wavelets."""
    import pywt
    import sigpy

    rng, shape, (i, j) = np.random.default_rng(6), (size, size), np.mgrid[:size, :size] / size - 0.5
    corners = [(a, c) for a in (-0.5, 0.5) for c in (-0.5, 0.5)]
    coils = np.exp([-2 * ((i - a) ** 2 + (j - c) ** 2) + 3j * (a * j - c * i) for a, c in corners])
    coils /= norm(coils, axis=0)
    mask = fft.ifftshift(rng.random(shape) < 0.18 + np.exp(-(i * i + j * j) / 0.02))

    def packed(x: Any) -> Any:
        return pywt.coeffs_to_array(pywt.wavedec2(x, "db4", "periodization", 3))

    layout = packed(i)[1]

    def unpacked(c: Any) -> Any:
        return pywt.waverec2(pywt.array_to_coeffs(c, layout, "wavedec2"), "db4", "periodization")

    W = fbtn.Operator(lambda x: packed(x)[0], unpacked, shape, shape, complex)
    A = fbtn.Operator(
        lambda x: mask * fft.fft2(coils * x, norm="ortho"),
        lambda y: (coils.conj() * fft.ifft2(mask * y, norm="ortho")).sum(0),
        *(shape, coils.shape, complex),
    )
    y = A @ (photograph(80, 180, size) * np.exp(2j * (i + j * j)))
    y += 0.01 * mask * (rng.standard_normal((*coils.shape, 2)) @ [1, 1j])

    def shrunk(x: Any) -> Any:
        c = W @ x
        return W.adjoint(c * np.maximum(0, 1 - weight / np.maximum(abs(c), 1e-300)))

    def fista(tol: float) -> Any:
        x = ahead = np.zeros(shape, complex)
        for k in range(steps(tol)):
            x, old = shrunk(ahead - A.adjoint(A @ ahead - y)), x
            ahead = x + k / (k + 3) * (x - old)
        return x

    def by_sigpy(tol: float) -> Any:
        method = sigpy.alg.GradientMethod(
            lambda x: A.adjoint(A @ x - y),
            np.zeros(shape, complex),
            1.0,
            lambda step, x: W.adjoint(sigpy.soft_thresh(step * weight, W @ x)),
            accelerate=True,
            max_iter=steps(tol),
        )
        while not method.done():
            method.update()
        return method.x

    def ours(**settings: Any) -> Any:
        return fbtn.solve(fbtn.LeastSquares(A, y), terms=[(fbtn.L1(weight), W)], **settings).x

    by_sigpy(1e-2)  # its JIT
    peers = {"NumPy FISTA": fista, "sigpy": by_sigpy}
    return _race(lambda x: norm(A @ x - y) ** 2 / 2 + weight * abs(W @ x).sum(), ours, peers)


IMAGING = {
    "denoising, 256 × 256": partial(denoising, 256, 0.1),
    "inpainting, 256 × 256": partial(inpainting, 256, 0.4, 0.02),
    "deblurring, 256 × 256": partial(deblurring, 256, 1.5, 0.002),
    "tomography, 128 × 128": partial(tomography, 128, 30, 1.0),
    "photon counts, 128 × 128": partial(photons, 128, 1.5, 0.03),
    "MRI, 128 × 128": partial(magnetic_resonance, 128, 0.005),
}
