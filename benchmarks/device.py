"""``python -m benchmarks.device``: a table of what a GPU costs and gains, for its owner to send."""

import platform
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse

import fbtn_core as fbtn
from fbtn_core.extend import Backend
from fbtn_gpu_cupy import runtime
from fbtn_prox_matrix import NuclearNorm

Send = Callable[[Any], Any]
Case = Callable[[Send], tuple[Any, Any, list[Any]]]


def _seconds(work: Callable[[], Any], repeats: int = 3) -> float:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def measured_costs(backend: Backend, order: int) -> fbtn.cost.Device:
    """Each timing ends by fetching a number, which waits for all the work before it."""
    square, one = np.ones((order, order)), backend.from_host(np.ones(1))
    sent = backend.from_host(square)
    wait = _seconds(lambda: backend.to_host(one), 20)
    launch = (_seconds(lambda: backend.to_host(sum([one] * 1000, one))) - wait) / 1000
    transfer = _seconds(lambda: backend.to_host(sent)) / square.size
    there = _seconds(lambda: backend.to_host(sent @ sent[0]))
    speedup = _seconds(lambda: square @ square[0]) / there
    return fbtn.cost.Device(1e9 * launch, 1e9 * wait, 1e9 * transfer, speedup)


def _regression(loss: Any, rows: int, columns: int, terms: list[Any]) -> Case:
    rng = np.random.default_rng(0)
    A = rng.standard_normal((rows, columns))
    y = np.sign(A[:, :20].sum(axis=1) + rng.standard_normal(rows))
    return lambda send: (loss(send(A), send(y)), fbtn.L1(0.1 * abs(y @ A).max()), terms)


def cases(unit: int) -> Iterator[tuple[str, Case]]:
    """All sizes are multiples of the unit."""
    rng, sum_zero = np.random.default_rng(1), [(fbtn.Box(0, 0), np.ones(20 * unit))]
    yield "small lasso", _regression(fbtn.LeastSquares, 2 * unit, 20 * unit, [])
    yield "with sum zero", _regression(fbtn.LeastSquares, 2 * unit, 20 * unit, sum_zero)
    yield "large lasso", _regression(fbtn.LeastSquares, 20 * unit, 200 * unit, [])
    yield "tall logistic", _regression(fbtn.Logistic, 2000 * unit, unit, [])
    A = scipy.sparse.random_array((200 * unit, 400 * unit), density=0.5 / unit, rng=rng)
    b = rng.standard_normal(A.shape[0])
    weight = 0.5 * abs(b @ A).max()
    yield "sparse lasso", lambda send: (fbtn.LeastSquares(A, send(b)), fbtn.L1(weight), [])
    M = rng.standard_normal((10 * unit, 10 * unit))
    yield "nuclear norm", lambda send: (fbtn.Huber(None, send(M)), NuclearNorm(unit**0.5), [])


def _solved(case: Case, send: Send) -> tuple[fbtn.Result, float]:
    f, g, terms = case(send)
    first = fbtn.solve(f, g, terms=terms)  # which also compiles the device's kernels
    return first, _seconds(lambda: fbtn.solve(f, g, terms=terms), 1)


def report(backend: Backend, unit: int = 100) -> None:
    print("| cost, ns | stated | measured |\n|---|---|---|")
    measured = measured_costs(backend, 40 * unit)
    for name, stated, found in zip(measured._fields, backend.costs or (), measured, strict=True):
        print(f"| {name} | {stated:g} | {found:.3g} |")
    print("\n| case | status | objectives differ by | CPU, s | GPU, s |\n|---|---|---|---|---|")
    for name, case in cases(unit):
        (here, host), (there, device) = (_solved(case, s) for s in (np.asarray, backend.from_host))
        difference = abs(there.objective / here.objective - 1)
        print(f"| {name} | {there.status} | {difference:.0e} | {host:.3g} | {device:.3g} |")


if __name__ == "__main__":
    cupy = runtime.load().cupy
    card = cupy.cuda.runtime.getDeviceProperties(cupy.cuda.Device().id)["name"].decode()
    print(f"{card}, CuPy {cupy.__version__}, {platform.platform()}\n")
    report(fbtn.extend.backend_of(cupy.zeros(1)))
