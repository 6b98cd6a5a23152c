"""Growth of time and memory, passes over the data, inner solvers, and start-up."""

import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from scipy.spatial.distance import cdist

import fbtn_core as fbtn
from benchmarks import data, sparse_models
from fbtn_prox_imaging import TotalVariation

_SUPPORT = 50


def best_time(run: Callable[[], Any], repeats: int = 3) -> float:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        run()
        times.append(time.perf_counter() - started)
    return min(times)


def _with_peak(run: Callable[[], fbtn.Result]) -> tuple[fbtn.Result, int]:
    tracemalloc.start()
    result = run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return result, peak


def _lasso_row(name: str, A: Any, b: Any, share: float) -> float:
    weight = share * np.abs(A.T @ b).max()

    def run() -> fbtn.Result:
        return fbtn.solve(fbtn.LeastSquares(A, b), fbtn.L1(weight))

    seconds = best_time(run)
    result, peak = _with_peak(run)
    size = (
        A.data.nbytes + A.indices.nbytes + A.indptr.nbytes if scipy.sparse.issparse(A) else A.nbytes
    )
    cells = (
        f"{result.status} | {np.count_nonzero(result.x)} | {seconds:.3g} | {size / 1e6:.0f} | "
        f"{peak / 1e6:.0f}"
    )
    print(f"| {name} | {cells} |", flush=True)
    return seconds


def _planted(A: Any, support: int = _SUPPORT) -> Any:
    rng = np.random.default_rng(1)
    signal = A[:, :support] @ rng.choice([-1.0, 1.0], support)
    return signal + 0.05 * signal.std() * rng.standard_normal(A.shape[0])


def _random_sparse(rows: int, columns: int, nonzeros: int) -> Any:
    rng = np.random.default_rng(0)
    return scipy.sparse.random_array(
        (rows, columns),
        density=nonzeros / rows / columns,
        format="csc",
        rng=rng,
        data_sampler=rng.standard_normal,
    )


def _growth() -> None:
    print(
        "| lasso | status | nonzeros | seconds | A, MB | peak beyond A, MB |\n"
        "|---|---|---|---|---|---|"
    )
    for columns in (10_000, 100_000):
        A = np.random.default_rng(0).standard_normal((1000, columns))
        for order in "CF":
            _lasso_row(
                f"dense 1,000 × {columns:,}, {order} order",
                np.asarray(A, order=order),
                _planted(A),
                0.1,
            )
    for columns in (100_000, 1_000_000):
        A = _random_sparse(100_000, columns, 10 * columns)
        _lasso_row(f"sparse 100,000 × {columns:,}, 10 per column", A, _planted(A), 0.1)
    _lasso_row("the same, with a large support", A, _planted(A, 10_000), 0.1)


def _denoising() -> None:
    print(
        "\n| denoising | status | steps | seconds | ns per pixel and step | peak, in images |\n"
        "|---|---|---|---|---|---|"
    )
    for shape in ((512, 512), (2048, 2048), (128, 128, 128)):
        rng = np.random.default_rng(0)
        blocks = np.kron(rng.random([8] * len(shape)), np.ones([side // 8 for side in shape]))
        noisy = (blocks + 0.1 * rng.standard_normal(shape)).astype(np.float32)
        run = partial(fbtn.solve, fbtn.LeastSquares(None, noisy), TotalVariation(0.1))
        seconds = best_time(run, 2)
        result, peak = _with_peak(run)
        steps = result.counts["prox"]
        print(
            f"| {' × '.join(f'{side:,}' for side in shape)} | {result.status} | "
            f"{steps} | {seconds:.2g} | "
            f"{1e9 * seconds / steps / noisy.size:.1f} | {peak / noisy.nbytes:.0f} |",
            flush=True,
        )


def _inner_solvers() -> None:
    points = np.random.default_rng(0).standard_normal((3000, 4))
    f = fbtn.Quadratic(
        np.exp(-cdist(points, points, "sqeuclidean") / 8), -np.sin(points.sum(axis=1))
    )
    print(
        "\n| kernel ridge, n = 3,000 | status | Krylov steps | sketch products | seconds |\n"
        "|---|---|---|---|---|"
    )
    for name in ("cg", "minres", "nystrom_cg"):
        result = fbtn.solve(f, fbtn.SquaredL2(1e-2), linear_solver=name)
        counts = f"{result.counts['cg_steps']} | {result.counts.get('sketch_products', 0)}"
        print(
            f"| {name} | {result.status} | {counts} | {result.history[-1].seconds:.2f} |",
            flush=True,
        )


def _import_time(module: str) -> float:
    code = (
        f"import time; started = time.perf_counter(); import {module}; print(time.perf_counter() "
        f"- started)"
    )
    return min(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(5))


def report() -> None:
    print(
        f"Importing fbtn_core takes {_import_time('fbtn_core'):.2f} s, of which NumPy "
        f"{_import_time('numpy'):.2f} s.\n"
    )
    _growth()
    _denoising()
    _inner_solvers()
    A, b = sparse_models.housing7()
    print(
        "\n| lasso | status | nonzeros | seconds | A, MB | peak beyond A, MB |\n"
        "|---|---|---|---|---|---|"
    )
    ratios = []
    for order in "CF":
        matrix = np.asarray(A, order=order)
        seconds = _lasso_row(f"housing7 1e-3, {order} order", matrix, b, 1e-3)
        ratios.append(f"{seconds / best_time(lambda matrix=matrix: matrix.T @ b, 10):.1f}")  # type: ignore[misc]
    print(
        f"\nThat is the time of {ratios[0]} products A'r in C order, and of {ratios[1]} in "
        f"Fortran order."
    )
    A, b = data.least_squares("illc1850")
    for name in ("sparse_direct", "cholesky", "auto"):
        seconds = best_time(
            lambda name=name: fbtn.solve(
                fbtn.LeastSquares(A, b), fbtn.NonNegative(), linear_solver=name
            )
        )  # type: ignore[misc]
        print(f"NNLS on illc1850 through {name}: {seconds:.3f} s.")
