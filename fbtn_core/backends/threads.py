"""Shares work out among as many threads as BLAS may use, so one limit governs both."""

import contextvars
import functools
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")

_LEAST_SHARE = 4e6  # nanoseconds of work that repay starting a thread


@functools.cache
def _blas_libraries() -> list[Any]:
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _limit_of_unseen_blas() -> int:
    """threadpoolctl cannot see Apple's Accelerate, which takes its limit from the environment."""
    for name in ("VECLIB_MAXIMUM_THREADS", "OMP_NUM_THREADS"):
        if (value := os.environ.get(name, "")).isdecimal():
            return max(int(value), 1)
    return os.cpu_count() or 1


def threads_for(work: float) -> int:
    """How many threads this much work is to have. Workers of a pool get no more threads."""
    most = int(work / _LEAST_SHARE)
    if most < 2 or threading.current_thread() is not threading.main_thread():
        return 1
    limits = [each.num_threads for each in _blas_libraries()]
    return min(most, *limits or [_limit_of_unseen_blas()])


def in_parallel(task: Callable[[int], T], threads: int) -> list[T]:
    """task(0), task(1), ... at once. Each sees the running solve, and so its time limit."""
    if threads == 1:
        return [task(0)]
    with ThreadPoolExecutor(threads - 1) as pool:
        others = [pool.submit(contextvars.copy_context().run, task, k) for k in range(1, threads)]
        return [task(0), *(each.result() for each in others)]
