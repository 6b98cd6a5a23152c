"""Round trips, time and the driver's memory on a Dask cluster on this machine."""

import time
import tracemalloc
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import dask.array as da
import numpy as np
from distributed import Client, LocalCluster

import fbtn_core as fbtn
from benchmarks import data

_FEATURES, _BLOCK_ROWS = 200, 125_000


@contextmanager
def loopback_client(workers: int) -> Iterator[Any]:
    """Worker processes that listen on 127.0.0.1 alone; the defaults would bind every interface."""
    addresses = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            protocol="tcp://",
            scheduler_kwargs={"dashboard": False},
            **addresses,
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


def _generated(rows: int) -> tuple[Any, Any]:
    rng = da.random.default_rng(0)
    A = rng.standard_normal((rows, _FEATURES), chunks=(_BLOCK_ROWS, -1))
    truth = np.r_[np.linspace(-1, 1, 20), np.zeros(_FEATURES - 20)]
    return A, A @ truth + rng.logistic(size=rows, chunks=_BLOCK_ROWS) > 0


def _row(name: str, workers: int, A: Any, y: Any, weight: float) -> None:
    f = fbtn.Logistic(A, y)
    tracemalloc.start()
    started = time.perf_counter()
    result = fbtn.solve(f, fbtn.L1(weight))
    seconds, peak = time.perf_counter() - started, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    trips = result.counts["round_trips"]
    cells = [name, workers, result.status, trips, f"{seconds:.1f}", f"{peak / 1e6:.1f}"]
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def report() -> None:
    print(
        "| ℓ1 logistic | workers | status | round trips | seconds | driver's peak, MB |\n"
        "|---|---|---|---|---|---|"
    )
    for workers, sizes in ((2, [250_000, 2_000_000]), (1, [2_000_000])):
        with loopback_client(workers):
            for rows in sizes:
                _row(f"generated {rows:,} × {_FEATURES}", workers, *_generated(rows), 1e-3 * rows)
    A, y = data.libsvm("classification/a9a.gz")
    with loopback_client(2):
        blocks = da.from_array(A.tocsr(), chunks=(8200, -1), asarray=False)
        _row("a9a 1e-3", 2, blocks, y, 1e-3 * np.abs(A.T @ y).max() / 2)
