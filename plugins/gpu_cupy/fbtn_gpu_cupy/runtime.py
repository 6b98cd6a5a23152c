"""Imports CuPy and finds a GPU, or says what is missing and how to get it."""

import functools
import importlib
from typing import Any, NamedTuple

from fbtn_core import BackendError

_INSTALL = (
    'from a clone of the FBTN repository run `pip install "./plugins/gpu_cupy[cuda12]"`, or '
    "[cuda13], whichever CUDA version `nvidia-smi` shows"
)
_OR_CPU = 'To run on the CPU instead, set backend="numpy"'


class Libraries(NamedTuple):
    cupy: Any
    cupyx: Any
    xp: Any
    sparse: Any
    linalg: Any


@functools.cache
def load() -> Libraries:
    """The modules that the backend needs, once a GPU has answered."""
    try:
        cupy = importlib.import_module("cupy")
    except ImportError as error:
        raise BackendError(
            f"the backend 'cupy' cannot import CuPy ({error}): {_INSTALL}. {_OR_CPU}"
        ) from error
    try:
        devices = cupy.cuda.runtime.getDeviceCount()
    except RuntimeError as error:
        raise BackendError(
            f"the backend 'cupy' found no usable GPU ({error}). Check that `nvidia-smi` lists one, "
            f"and install or update the NVIDIA driver if it does not. {_OR_CPU}"
        ) from error
    if devices == 0:
        raise BackendError(
            f"the backend 'cupy' found no GPU; check CUDA_VISIBLE_DEVICES. {_OR_CPU}"
        )
    names = ("cupyx", "array_api_compat.cupy", "cupyx.scipy.sparse", "cupyx.scipy.linalg")
    try:
        return Libraries(cupy, *map(importlib.import_module, names))
    except (ImportError, RuntimeError) as error:
        raise BackendError(
            f"CuPy cannot load the CUDA libraries ({error}): {_INSTALL}. {_OR_CPU}"
        ) from error
