"""Finds the backend that an array belongs to."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import array_api_compat
import numpy as np

from fbtn_core.backends import frameworks
from fbtn_core.backends.base import Backend
from fbtn_core.backends.linear_map import Array, LinearMap
from fbtn_core.backends.numpy_backend import NUMPY
from fbtn_core.errors import BackendError
from fbtn_core.registry import installed

_ACTIVE: ContextVar[Backend] = ContextVar("fbtn_backend", default=NUMPY)
_SCALARS = float, int, str, np.generic, type(None)
_BY_HOME: dict[tuple[type, str], Backend] = {}


@contextmanager
def use_backend(backend: Backend) -> Iterator[None]:
    """Make `backend` the one that `backend_of` finds for its arrays inside the block."""
    token = _ACTIVE.set(backend)
    try:
        with backend.activate():
            yield
    finally:
        _ACTIVE.reset(token)


active_backend = _ACTIVE.get

_SMALL = 1000  # entries; beyond, the one pass of NumPy's own clip repays its overhead


def backend_of(array: Array) -> Backend:
    """The backend that holds an array."""
    active = _ACTIVE.get()
    if (active is NUMPY and type(array) is np.ndarray) or active.owns(array):
        return active
    if NUMPY.owns(array):
        return NUMPY
    home = (type(array), str(array.device))
    if home not in _BY_HOME:
        _BY_HOME[home] = _backend_for(array)
    return _BY_HOME[home]


def _backend_for(array: Array) -> Backend:
    for entry in installed().entries["backend"].values():
        claim = getattr(entry.factory, "for_array", None)
        claimed: Backend | None = claim(array) if claim else None
        if claimed is not None:
            return claimed
    if array_api_compat.is_cupy_array(array):
        raise BackendError(
            "CuPy arrays need the plugin fbtn-gpu-cupy: pip install ./plugins/gpu_cupy"
        )
    return frameworks.backend_class(array)(array_api_compat.array_namespace(array), array.device)


def owned(array: Array) -> Array:
    """The array, or a copy that its backend can work on, as JAX's explicit shardings need."""
    backend = backend_of(array)
    return array if backend.owns(array) else backend.from_host(backend.to_host(array))


def namespace(array: Array) -> Any:
    """The array API namespace for working on `array`."""
    return backend_of(array).xp


def is_array(value: object) -> bool:
    """Whether `value` is a dense array of some array API library."""
    return isinstance(value, np.ndarray) or (
        not isinstance(value, _SCALARS)
        and array_api_compat.is_array_api_obj(value)
        and not array_api_compat.is_pydata_sparse_array(value)
        and not array_api_compat.is_dask_array(value)
    )


def host_view(value: Any) -> Any:
    """An array or a stored matrix as NumPy's, if that takes no copy. Anything else as it is."""
    if value is None or type(value) is np.ndarray:
        return value
    if isinstance(value, LinearMap):
        shared = (home := value.home()) is not None and home.on_host
        return value.to(NUMPY, value.precision or "float64") if shared else value
    if not is_array(value) or frameworks.is_sparse(value):
        return value
    backend, value = backend_of(value), frameworks.detached("an array", value)
    # NumPy has no type for the shortest floating-point numbers.
    known = backend.on_host and (backend.precision(value) or "float" not in str(value.dtype))
    return backend.to_host(value) if known else value


def all_zero(*settings: Array | float) -> bool:
    return all(
        (each if isinstance(each, float) else backend_of(each).largest(each)) == 0
        for each in settings
    )


def clip(x: Array, lower: Array | float, upper: Array | float) -> Array:
    """Faster than ``clip`` on small arrays, and never waits for a GPU."""
    if type(x) is np.ndarray and x.size > _SMALL:
        return x.clip(lower, upper)
    xp = np if type(x) is np.ndarray else namespace(x)
    return xp.minimum(xp.maximum(x, lower), upper)
