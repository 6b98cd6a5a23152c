"""``python -m benchmarks.frameworks``: CPU arrays of PyTorch and JAX against NumPy's."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.sparse
import torch
from threadpoolctl import threadpool_limits

import fbtn_core as fbtn

_REPEATS = 15


def cases() -> dict[str, tuple[list[Any], Callable[..., fbtn.Result]]]:
    """The arrays to convert, and the whole call: building the terms, and solving."""
    rng = np.random.default_rng(0)
    wide, tall = rng.standard_normal((200, 2000)), rng.standard_normal((5000, 100))
    b, y = (A[:, :20].sum(axis=1) + rng.standard_normal(len(A)) for A in (wide, tall))
    sparse = scipy.sparse.random_array((5000, 20000), density=0.003, rng=rng, format="csc")
    H = np.cov(wide[:, :300].T) + 0.1 * np.eye(300)
    return {
        "lasso, 200 × 2,000": (
            [wide, b],
            lambda A, b: fbtn.solve(fbtn.LeastSquares(A, b), fbtn.L1(30)),
        ),
        "logistic, 5,000 × 100": (
            [tall, np.sign(y)],
            lambda A, y: fbtn.solve(fbtn.Logistic(A, y, intercept=True), fbtn.L1(20)),
        ),
        "beside a SciPy matrix": (
            [y],
            lambda y: fbtn.solve(fbtn.LeastSquares(sparse, y), fbtn.L1(25)),
        ),
        "portfolio of 300, with terms": (
            [H, b[:1] * wide[0, :300], np.ones(300)],
            lambda H, q, C: fbtn.solve(
                fbtn.Quadratic(H, q), fbtn.Box(0, 0.05), terms=[(fbtn.Box(1, 1), C)]
            ),
        ),
    }


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    kinds = np.asarray, torch.tensor, jax.numpy.array
    print("| case | NumPy, ms | PyTorch, times that | JAX, times that |\n|---|---|---|---|")
    for name, (arrays, solve) in cases().items():
        given, best = [list(map(kind, arrays)) for kind in kinds], np.full(len(kinds), np.inf)
        for _ in range(_REPEATS):
            for k, own in enumerate(given):
                started = time.perf_counter()
                assert solve(*own).converged
                best[k] = min(best[k], time.perf_counter() - started)
        print(
            f"| {name} | {1e3 * best[0]:.1f} | {best[1] / best[0]:.2f} | {best[2] / best[0]:.2f} |"
        )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
