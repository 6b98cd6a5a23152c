"""Checks users' arguments, and says which one is wrong and why."""

import math
import numbers
from typing import Any

import numpy as np

from fbtn_core.backends import NUMPY, Array, backend_of, frameworks, host_view, is_array
from fbtn_core.backends.lookup import owned


def is_sparse(value: object) -> bool:
    """Whether `value` is a sparse matrix of SciPy, pydata, CuPy, PyTorch or JAX."""
    # Asking SciPy would import scipy.sparse, which takes longer than many a solve.
    return hasattr(type(value), "nnz") or (
        type(value) is not np.ndarray and frameworks.is_sparse(value)
    )


def is_complex(value: object) -> bool:
    """Whether a number, a list, an array, a matrix or an operator is."""
    if type(value) is np.ndarray:
        return value.dtype.kind == "c"
    if type(value) in (list, tuple):
        return any(map(is_complex, value))  # type: ignore[call-overload]
    if value is None or isinstance(value, float | int | complex):
        return isinstance(value, complex)
    dtype = getattr(value, "dtype", "")
    return dtype.kind == "c" if isinstance(dtype, np.dtype) else "complex" in str(dtype)


def as_real(name: str, value: Any) -> Array:
    """`value` as a float32 or float64 array on its own device. Its entries are not checked."""
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value
    if is_sparse(value):
        raise TypeError(f"{name} must be a dense array, not a sparse one")
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill or drop them first")
    if isinstance(value, np.ndarray) or not is_array(value):
        value = host_array(name, value)
    backend = backend_of(value := owned(value))
    if backend.precision(value) is not None:
        return frameworks.detached(name, value)
    if backend.xp.isdtype(value.dtype, "complex floating"):
        raise TypeError(f"{name} is complex, but must be real")
    return backend.widened(value)


def host_array(name: str, value: Any) -> Array:
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O" and value is not None:
            if hasattr(value, "isna"):  # pandas, whose NA is no float
                array = np.where(np.asarray(value.isna()), np.nan, array)
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of numbers: {error}") from None
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, but is {value!r:.60}")
    return array


def real_array(
    name: str, value: Any, *, ndim: tuple[int, ...] | None = None, infinite: bool = False
) -> Array:
    """`value` as a non-empty real array with no NaN, and no infinity unless `infinite`."""
    array = as_real(name, value)
    check_dimensions(name, tuple(array.shape), ndim)
    seen = array if type(array) is np.ndarray else host_view(array)
    largest = (NUMPY if type(seen) is np.ndarray else backend_of(seen)).largest(seen)
    if math.isnan(largest):
        raise ValueError(f"{name} contains NaN")
    if math.isinf(largest) and not infinite:
        raise ValueError(f"{name} contains inf")
    return array


def check_dimensions(name: str, shape: tuple[int, ...], ndim: tuple[int, ...] | None) -> None:
    if 0 in shape:
        raise ValueError(f"{name} is empty: its shape is {shape}")
    if ndim is not None and len(shape) not in ndim:
        wanted = " or ".join(map(str, ndim))
        raise ValueError(f"{name} must have {wanted} dimensions, but its shape is {shape}")


def parameter(name: str, value: Any, *, infinite: bool = False) -> Array | float:
    """A Python float for a single number, else an array: a setting that may vary by entry."""
    if type(value) in (float, int) and (math.isfinite(value) or (infinite and value == value)):
        return float(value)
    array = real_array(name, value, infinite=infinite)
    return float(array) if array.ndim == 0 else array


def weights(name: str, value: Any, *, infinite: bool = False) -> Array | float:
    """A `parameter` with no negative entry."""
    checked = parameter(name, value, infinite=infinite)
    if smallest(checked) < 0:
        raise ValueError(f"{name} must not be negative, but has the value {smallest(checked):g}")
    return checked


def smallest(values: Array | float) -> float:
    if type(values) is np.ndarray:
        return NUMPY.least(values)
    return values if isinstance(values, float) else backend_of(v := host_view(values)).least(v)


def number(name: str, value: Any) -> float:
    """One finite number."""
    checked = parameter(name, value)
    if not isinstance(checked, float):
        raise ValueError(f"{name} must be a single number, but its shape is {tuple(checked.shape)}")
    return checked


def nonnegative(name: str, value: Any) -> float:
    return float(weights(name, number(name, value)))


def positive(name: str, value: Any) -> float:
    if type(value) is float and 0 < value < math.inf:
        return value
    checked = number(name, value)
    if checked <= 0:
        raise ValueError(f"{name} must be positive, but is {checked:g}")
    return checked


def whole_number(name: str, value: Any, lowest: int = 0) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 != 0:
        raise TypeError(f"{name} must be a whole number, but is {value!r}")
    if value < lowest:
        raise ValueError(f"{name} must be at least {lowest}, but is {value}")
    return int(float(value))


def host_labels(name: str, value: Any) -> tuple[Array, Array]:
    """The sorted distinct labels, and each entry's position among them, on the host."""
    labels = backend_of(value).to_host(value) if is_array(value) else np.asarray(value)
    labels = np.asarray(labels)
    check_dimensions(name, labels.shape or (0,), None)
    if labels.dtype.kind in "fc":
        real_array(name, labels)
    try:
        distinct, codes = np.unique(labels, return_inverse=True)
    except TypeError as error:
        raise TypeError(f"{name} has missing labels or labels of mixed kinds: {error}") from None
    return distinct, codes.reshape(labels.shape).astype(np.int64)
