"""Registers the backend with FBTN. CuPy itself is imported only when the backend is chosen."""

import functools
import sys
from typing import Any

import fbtn_core as fbtn
from fbtn_core.extend import Array, Backend
from fbtn_gpu_cupy import runtime
from fbtn_gpu_cupy.backend import CupyBackend

# One instance per device lets terms that are on it already be recognised, and not sent again.
_on_device = functools.cache(CupyBackend)


class _Factory:
    def __call__(self, device: int | None = None) -> Backend:
        return _on_device(runtime.load().cupy.cuda.Device().id if device is None else device)

    def for_array(self, array: Array) -> Backend | None:
        cupy = sys.modules.get("cupy")
        return _on_device(array.device.id) if cupy and isinstance(array, cupy.ndarray) else None


@fbtn.hookimpl
def fbtn_backends() -> dict[str, Any]:
    return {"cupy": _Factory()}
