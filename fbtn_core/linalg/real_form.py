"""Complex arrays and matrices as real ones: the real parts on top of the imaginary ones.

An x of shape (n, ...) becomes one of shape (2n, ...), and A becomes [[Re A, -Im A], [Im A, Re A]].
Inner products then are Re x*y.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy

from fbtn_core import inputs
from fbtn_core.backends import NUMPY, Array, LinearMap, backend_of, is_array, namespace
from fbtn_core.backends.lookup import owned
from fbtn_core.linalg.maps import OperatorMap
from fbtn_core.linalg.operator import Operator, Shape, from_other_library, shapes_of


def doubled(shape: Shape) -> Shape:
    return (2 * shape[0], *shape[1:])


def halved(shape: Shape) -> Shape:
    return (shape[0] // 2, *shape[1:])


def real_parts(name: str, value: Any, shape: Shape | None = None) -> Array:
    """Of a real or a complex array, which is first broadcast to `shape`."""
    array = _as_array(name, value)
    xp = namespace(array)
    if shape is not None:
        array = _broadcast(name, array, shape)
    inputs.check_dimensions(name, tuple(array.shape) or (0,), None)
    if inputs.is_complex(array):
        return xp.concat([xp.real(array), xp.imag(array)])
    return xp.concat([array, xp.zeros_like(array)])


def complex_array(parts: Array, axis: int = 0) -> Array:
    """The other way."""
    xp, half = namespace(parts), parts.shape[axis] // 2
    front = (slice(None),) * axis
    real, imaginary = parts[(*front, slice(half), ...)], parts[(*front, slice(half, None), ...)]
    if xp is np:
        joined = np.empty(real.shape, np.result_type(parts, np.complex64))
        joined.real, joined.imag = real, imaginary
        return joined
    dtype = xp.complex64 if parts.dtype == xp.float32 else xp.complex128
    return xp.astype(real, dtype) + xp.astype(imaginary, dtype) * 1j


def for_both_parts(name: str, weights: Array | float | None, shape: Shape) -> Any:
    """Real numbers for each entry of that shape, which its two parts share."""
    if weights is None or isinstance(weights, float):
        return weights
    whole = _broadcast(name, weights, shape)
    return namespace(whole).concat([whole, whole])


def _as_array(name: str, value: Any) -> Array:
    array = value if is_array(value) or inputs.is_sparse(value) else inputs.host_array(name, value)
    if not inputs.is_complex(array):
        return inputs.as_real(name, array)
    return owned(array) if is_array(array) else array


def _broadcast(name: str, array: Array, shape: Shape) -> Array:
    try:
        fits = np.broadcast_shapes(tuple(array.shape), shape) == shape
    except ValueError:
        fits = False
    if not fits:
        raise ValueError(f"{name} has shape {tuple(array.shape)}, which does not fit {shape}")
    return namespace(array).broadcast_to(array, shape)


def is_complex_matrix(matrix: Any) -> bool:
    return inputs.is_complex(from_other_library(matrix))


def real_matrix(name: str, matrix: Any) -> Any:
    """Of anything that stands for a matrix, real or complex."""
    matrix = from_other_library(matrix)
    if isinstance(matrix, OperatorMap):
        matrix = matrix.operator
    elif isinstance(matrix, LinearMap):
        matrix = matrix.dense() if (entries := matrix.sparse()) is None else entries
    if hasattr(matrix, "matvec"):
        return _real_operator(matrix)
    if scipy.sparse.issparse(matrix):
        re, im = (part.reshape((-1, matrix.shape[-1])) for part in (matrix.real, matrix.imag))
        whole = scipy.sparse.block_array([[re, -im], [im, re]], format="csc")
        whole.eliminate_zeros()
        return whole
    if inputs.is_sparse(matrix):
        raise TypeError(f"with complex data, a sparse {name} must be SciPy's")
    array = _as_array(name, matrix)
    inputs.check_dimensions(name, tuple(array.shape), (1, 2))
    xp, array = namespace(array), array[None, :] if array.ndim == 1 else array
    rows, columns = array.shape
    if xp is not np:
        left = real_parts(name, array)
        return xp.concat([left, xp.concat([-left[rows:, :], left[:rows, :]])], axis=1)
    whole = np.empty((2 * rows, 2 * columns), array.real.dtype)  # temporaries would cost as much
    top, bottom = whole[:rows], whole[rows:]
    top[:, :columns] = bottom[:, columns:] = array.real
    bottom[:, :columns] = array.imag
    np.negative(array.imag, out=top[:, columns:])
    return whole


def _real_operator(operator: Any) -> Operator:
    rows, columns = operator.shape
    takes, gives = shapes_of(operator) or ((columns,), (rows,))
    on_host = isinstance(operator, scipy.sparse.linalg.LinearOperator)
    is_complex, single = inputs.is_complex(operator), ("float32", "complex64")
    real = Operator(
        partial(_on_parts, operator.matvec, doubled(gives), is_complex, on_host),
        partial(_on_parts, operator.rmatvec, doubled(takes), is_complex, on_host),
        doubled(takes),
        doubled(gives),
        "float32" if str(getattr(operator, "dtype", "")).endswith(single) else float,
        *((operator.norm, operator.check) if isinstance(operator, Operator) else ()),
    )
    real._keeps_shapes, real._gives_new_arrays = isinstance(operator, Operator), True
    return real


def _on_parts(
    product: Callable[[Array], Array], shape: Shape, is_complex: bool, on_host: bool, x: Array
) -> Array:
    home = backend_of(x)
    backend, x = (NUMPY, home.to_host(x)) if on_host else (home, x)
    xp = backend.xp
    x = xp.reshape(x, (-1,))
    if is_complex:
        image = real_parts("the operator's result", product(complex_array(x)))
    else:
        half = x.shape[0] // 2
        image = xp.concat([+product(x[:half]), product(x[half:])])
    image = xp.reshape(image, shape)
    return home.from_host(image) if on_host else image
