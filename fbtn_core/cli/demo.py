"""``fbtn demo``: a seeded lasso, solved by proximal Newton and by FISTA."""

import time
import warnings

import numpy as np

import fbtn_core as fbtn

_SAMPLES, _FEATURES, _SUPPORT = 200, 2000, 20
_NEIGHBOUR_CORRELATION = 0.9


def run() -> int:
    rng = np.random.default_rng(0)
    A = rng.standard_normal((_SAMPLES, _FEATURES))
    for j in range(1, _FEATURES):
        fresh = np.sqrt(1 - _NEIGHBOUR_CORRELATION**2) * A[:, j]
        A[:, j] = _NEIGHBOUR_CORRELATION * A[:, j - 1] + fresh
    truth = np.zeros(_FEATURES)
    truth[rng.choice(_FEATURES, _SUPPORT, replace=False)] = rng.standard_normal(_SUPPORT)
    b = A @ truth + 0.5 * rng.standard_normal(_SAMPLES)
    f, g = fbtn.LeastSquares(A, b), fbtn.L1(0.01 * np.abs(A.T @ b).max())

    print(f"Lasso with {_SAMPLES} samples and {_FEATURES} correlated features\n")
    result = fbtn.solve(f, g, progress=True)
    print(f"\n{result}\n")
    print(f"{'method':<8}{'status':<12}{'gap':>9}{'iterations':>12}{'products':>10}{'seconds':>9}")
    for method in ("auto", "fista"):
        started = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=fbtn.ConvergenceWarning):
            timed = fbtn.solve(f, g, method=method)
        label = "FISTA" if method == "fista" else method
        print(
            f"{label:<8}{timed.status:<12}{timed.history[-1].error:>9.1e}{timed.iterations:>12}"
            f"{timed.counts['products']:>10}{time.perf_counter() - started:>9.3f}"
        )
    return 0 if result.converged else 1
