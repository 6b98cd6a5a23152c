"""Explicit trips to the host, for algorithms that are sequential by nature."""

from typing import Any

import numpy as np
import scipy

from fbtn_core.extend import Array, as_linear_map, backend_of, real_array


def fetch(array: Array) -> Array:
    """The array on the host, in double precision."""
    return np.asarray(backend_of(array).to_host(array), dtype=np.float64)


def send(array: Array, like: Array) -> Array:
    """A host array on the device of `like`; in its precision too, if it holds real numbers."""
    backend = backend_of(like)
    return backend.from_host(
        array.astype(backend.precision(like), copy=False) if array.dtype.kind == "f" else array
    )


def unit_rows(
    names: tuple[str, str], matrix: Any, bounds: Any, *, infinite: bool = False
) -> tuple[Any, Array]:
    """A checked system of constraints on the host, with each nonzero row scaled to length one."""
    stored = as_linear_map(names[0], matrix)
    if not stored.stored:
        raise TypeError(
            f"{names[0]} must be a dense or sparse matrix; an operator can go in terms="
        )
    sparse = stored.sparse()
    rows = (
        fetch(stored.dense())
        if sparse is None
        else scipy.sparse.csr_array(sparse, dtype=np.float64)
    )
    lengths = np.sqrt((rows * rows).sum(axis=1))
    if not np.isfinite(lengths).all():
        raise ValueError(f"{names[0]} contains NaN or inf")
    right = np.atleast_1d(fetch(real_array(names[1], bounds, infinite=infinite)))
    if right.shape != lengths.shape:
        raise ValueError(
            f"{names[1]} has shape {right.shape}, but {names[0]} has {len(lengths)} rows"
        )
    lengths[lengths == 0] = 1
    return scipy.sparse.diags_array(1 / lengths) @ rows, right / lengths


def coarsest_eps(*arrays: Any) -> float:
    """The rounding with which data arrives: that of float32, if any of it is."""
    single = any(str(getattr(each, "dtype", "")).endswith("float32") for each in arrays)
    return float(np.finfo(np.float32 if single else float).eps)
