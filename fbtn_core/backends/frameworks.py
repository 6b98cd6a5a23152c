"""PyTorch and JAX: memory shared with NumPy, sparse formats and automatic derivatives.

Neither is a dependency. Whoever passes their arrays has imported them.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import array_api_compat
import numpy as np
import scipy

from fbtn_core import cost
from fbtn_core.backends.base import Backend, Derivatives
from fbtn_core.backends.linear_map import Array


def _is_host(platform: str) -> bool:
    return platform == "cpu"


class TorchBackend(Backend):
    def __init__(self, xp: Any, device: Any) -> None:
        super().__init__(xp, device)
        self.on_host = _is_host(device.type)
        self.costs = None if self.on_host else cost.TYPICAL_GPU

    def to_host(self, array: Array) -> Array:
        return array.numpy(force=True)

    def derivatives(self, value: Callable[[Array], Any]) -> Derivatives:
        torch = sys.modules["torch"]
        kept: list[Array] = []  # a point and its gradient's graph, which serves many products

        def pulled(output: Array, x: Array, weights: Array | None, **keywords: bool) -> Array:
            if not output.requires_grad:
                return torch.zeros_like(x)
            return torch.autograd.grad(output, x, weights, materialize_grads=True, **keywords)[0]

        def gradient(x: Array, create_graph: bool = False) -> Array:
            with torch.enable_grad():
                output = value(x.requires_grad_().clone())
                if not getattr(output, "requires_grad", False):
                    raise TypeError(
                        "PyTorch cannot differentiate value: it must return a tensor that "
                        "comes from x by PyTorch's operations. Else pass a gradient"
                    )
                return pulled(output, x, None, create_graph=create_graph)

        def hvp(x: Array, d: Array) -> Array:
            if not (kept and torch.equal(kept[0], x)):
                kept[:] = x, gradient(x, create_graph=True)
            return pulled(kept[1], kept[0], d, retain_graph=True)

        return gradient, hvp


class JaxBackend(Backend):
    """One device, or all those of a sharding, each of which then gets a copy of a new array."""

    def __init__(self, xp: Any, device: Any) -> None:
        devices = getattr(device, "device_set", {device})
        if len(devices) > 1:
            shardings = sys.modules["jax"].sharding
            device = shardings.NamedSharding(device.mesh, shardings.PartitionSpec())
        super().__init__(xp, device)
        self.on_host = all(_is_host(each.platform) for each in devices)
        self.costs = None if self.on_host else cost.TYPICAL_GPU

    def defaults_to_float32(self) -> bool:
        return not sys.modules["jax"].config.jax_enable_x64

    def in_precision(self, precision: str | None) -> AbstractContextManager[Any]:
        if precision != "float64":
            return super().in_precision(precision)
        jax = sys.modules["jax"]
        return (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64(True)

    def owns(self, array: Array) -> bool:
        if not isinstance(array, sys.modules["jax"].Array):
            return False
        mesh = getattr(self.device, "mesh", None)
        if mesh is None or getattr(mesh, "explicit_axes", None):  # products would need annotations
            return array.device == self.device
        return getattr(array.device, "mesh", None) == mesh

    def from_host(self, array: Array) -> Array:
        array = self._narrowed(array)
        with self.in_precision(array.real.dtype.name):
            return sys.modules["jax"].device_put(array, self.device)

    def to_host(self, array: Array) -> Array:
        return np.asarray(array)

    # JAX compiles each operation anew for each shape, and the portable forms of these take dozens.

    def put(self, array: Array, index: Array, values: Array) -> Array:
        return array.at[index].set(values) if index.shape[0] else array

    def segment_sum(self, values: Array, labels: Array, segments: int) -> Array:
        whole = sys.modules["jax"].jit(Backend.segment_sum, static_argnums=(0, 3))
        return whole(self, values, labels, segments)

    def derivatives(self, value: Callable[[Array], Any]) -> Derivatives:
        jax = sys.modules["jax"]
        gradient = jax.grad(value)
        return _compiled(gradient), _compiled(lambda x, d: jax.jvp(gradient, (x,), (d,))[1])


def _compiled(function: Callable[..., Array]) -> Callable[..., Array]:
    """By JAX, unless the function branches on the values of its arguments."""
    jax = sys.modules["jax"]
    chosen = jax.jit(function)

    def call(*arrays: Array) -> Array:
        nonlocal chosen
        try:
            return chosen(*arrays)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
            chosen = function
            return function(*arrays)

    return call


def backend_class(array: Array) -> type[Backend]:
    if array_api_compat.is_torch_array(array):
        return TorchBackend
    return JaxBackend if array_api_compat.is_jax_array(array) else Backend


def detached(name: str, array: Any) -> Any:
    """A solve does not track gradients, and whoever expects that is told."""
    if not getattr(array, "requires_grad", False):
        return array
    if sys.modules["torch"].is_grad_enabled():
        advice = "Use fbtn_layers.TorchLayer to get them, or pass the tensor's detach()"
        message = f"{name} requires gradients, but none flow through a solve. {advice}"
        warnings.warn(message, UserWarning, stacklevel=4)
    return array.detach()


def is_sparse(value: Any) -> bool:
    if array_api_compat.is_torch_array(value):
        return "sparse" in str(value.layout)
    return type(value).__module__.startswith("jax.experimental.sparse")


def sparse_on_host(name: str, matrix: Any) -> tuple[Any, Array]:
    """As a SciPy array; and the stored values, which tell where the matrix lives."""
    matrix = detached(name, matrix)
    read = _from_torch if array_api_compat.is_torch_array(matrix) else _from_jax
    try:
        return read(matrix)
    except (ValueError, TypeError) as error:
        raise TypeError(f"{name} is a sparse matrix that FBTN cannot read: {error}") from None


def _from_torch(matrix: Any) -> tuple[Any, Array]:
    layout = str(matrix.layout)[-3:]
    if matrix.dense_dim():
        raise ValueError("it has dense dimensions")
    if layout == "csr":
        parts = matrix.values(), matrix.col_indices(), matrix.crow_indices()
    elif layout == "csc":
        parts = matrix.values(), matrix.row_indices(), matrix.ccol_indices()
    else:
        layout, matrix = "coo", matrix.to_sparse_coo().coalesce()
        parts = matrix.values(), *matrix.indices()
    values, *index = (each.numpy(force=True) for each in parts)
    source = (values, tuple(index)) if layout == "coo" else (values, *index)
    return getattr(scipy.sparse, f"{layout}_array")(source, tuple(matrix.shape)), parts[0]


def _from_jax(matrix: Any) -> tuple[Any, Array]:
    kind = type(matrix).__name__
    if kind in ("CSR", "CSC"):
        parts = tuple(map(np.asarray, (matrix.data, matrix.indices, matrix.indptr)))
        return getattr(scipy.sparse, f"{kind.lower()}_array")(parts, matrix.shape), matrix.data
    if kind == "COO":
        index = np.array([matrix.row, matrix.col])
    else:
        matrix = matrix.to_bcoo() if kind == "BCSR" else matrix
        if matrix.n_batch or matrix.n_dense:
            matrix = matrix.update_layout(n_batch=0, n_dense=0)
        index = np.asarray(matrix.indices).T
    used = np.all(index < np.c_[list(matrix.shape)], axis=0)  # the others are padding
    source = np.asarray(matrix.data)[used], tuple(index[:, used])
    return scipy.sparse.coo_array(source, matrix.shape), matrix.data
