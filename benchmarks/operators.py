"""Problems whose smooth term is known by its products alone: an operator, or two callables."""

from functools import partial
from typing import Any

import numpy as np
import scipy.fft
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from scipy.special import expit

import fbtn_core as fbtn
from benchmarks import data, peers
from benchmarks.race import Race, by_objective


def _lasso(A: LinearOperator, b: Any, share: float, norm: float = 1.0) -> Race:
    """The peer is a bare FISTA that is told the operator's norm."""
    weight, gamma = share * np.abs(A.T @ b).max(), norm**-2

    def step(x: Any) -> Any:
        forward = x - gamma * A.rmatvec(A.matvec(x) - b)
        return forward - forward.clip(-gamma * weight, gamma * weight)

    return by_objective(
        lambda x: np.sum((A @ x - b) ** 2) / 2 + weight * np.abs(x).sum(),
        lambda **settings: fbtn.solve(fbtn.LeastSquares(A, b), fbtn.L1(weight), **settings).x,
        {"fista": partial(peers.fista, step, np.zeros(A.shape[1]))},
    )


def deblurring(size: int, width: float, share: float) -> Race:
    """Point sources behind a Gaussian blur."""
    rng, pixels = np.random.default_rng(0), size * size
    frequencies = scipy.fft.fftfreq(size)[:, None] ** 2 + scipy.fft.rfftfreq(size) ** 2
    gain = np.exp(-2 * (np.pi * width) ** 2 * frequencies)

    def blur(x: Any) -> Any:
        return scipy.fft.irfft2(gain * scipy.fft.rfft2(x.reshape(size, size))).ravel()

    sources = rng.exponential(size=pixels) * (rng.random(pixels) < 0.01)
    A = LinearOperator((pixels, pixels), blur, blur, dtype=float)
    return _lasso(A, blur(sources) + rng.normal(0, 0.002, pixels), share)


def compressed_sensing(size: int, rows: int, support: int, share: float) -> Race:
    """Some coefficients of a cosine transform."""
    rng = np.random.default_rng(0)
    seen, signal = rng.choice(size, rows, replace=False), np.zeros(size)
    signal[rng.choice(size, support)] = rng.standard_normal(support)

    def adjoint(y: Any) -> Any:
        return scipy.fft.idct(np.bincount(seen, y.ravel(), size), norm="ortho")

    A = LinearOperator(
        (rows, size), lambda x: scipy.fft.dct(x.ravel(), norm="ortho")[seen], adjoint, dtype=float
    )
    return _lasso(A, A @ signal + rng.normal(0, 0.01, rows), share)


def hidden_matrix(name: str, share: float) -> Race:
    A, b = data.wide(name)
    return _lasso(aslinearoperator(A), b, share, np.linalg.norm(A, 2))


def own_logistic(rows: int, columns: int, g: fbtn.Proximable) -> Race:
    """The loss is given as a value and a gradient."""
    A, score = data.gaussian(rows, columns, 0.5, 30)
    signed = A * np.sign(score)[:, None]

    def value(x: Any) -> float:
        return np.logaddexp(0, -signed @ x).sum()

    def ours(**settings: Any) -> Any:
        f = fbtn.Smooth(value, lambda x: -expit(-signed @ x) @ signed)
        return fbtn.solve(f, g, np.zeros(columns), **settings).x

    return by_objective(lambda x: value(x) + g(x), ours, {})


OPERATORS = {
    "deblurring, 96 × 96": partial(deblurring, 96, 1.0, 0.03),
    "a wider blur": partial(deblurring, 96, 2.0, 0.02),
    "compressed sensing, 8,192 of 32,768": partial(compressed_sensing, 2**15, 2**13, 500, 0.01),
    "riboflavin as an operator": partial(hidden_matrix, "riboflavin", 0.05),
    "Smooth with ℓ1, 200 × 2,000": partial(own_logistic, 200, 2000, fbtn.L1(2.0)),
    "Smooth in a box, 1,000 × 200": partial(own_logistic, 1000, 200, fbtn.Box(-0.1, 0.1)),
}
