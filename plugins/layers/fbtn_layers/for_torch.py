"""A problem as a module of PyTorch."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

import fbtn_core as fbtn
from fbtn_core.extend import Array, is_sparse
from fbtn_layers.batches import Batches
from fbtn_layers.problem_solver import ProblemSolver


class TorchLayer(torch.nn.Module):  # type: ignore[misc]
    """``layer(q=tensor)`` is the solution x for these values of the problem's parameters.

    A value with one more axis in front is a batch, and all its members share the other values.
    Parameters that are not given keep the values that they had when the layer was built.

    Parameters
    ----------
    on_failure : {"raise", "zero"}
        For a member that does not converge: raise a `LayerError`; or warn, return its best point,
        and give it a gradient of zero.
    """

    def __init__(self, problem: fbtn.Problem, *, on_failure: str = "raise") -> None:
        super().__init__()
        self._solver = ProblemSolver(problem)
        self._batches = Batches(self._solver, on_failure)

    def forward(self, /, **values: Any) -> Any:
        """x has the device of the first tensor, and the dtype that they promote to."""
        for name in values.keys() & self._solver.patterns.keys():
            shape = self._solver.defaults[name].shape
            values[name] = _on_pattern(name, values[name], shape, *self._solver.patterns[name])
        return solved(self._batches, values)


def _on_pattern(name: str, matrix: Any, shape: tuple[int, int], rows: Array, columns: Array) -> Any:
    if tuple(matrix.shape[-2:]) != shape:
        raise ValueError(f"parameter {name!r} must have shape {shape}, not {tuple(matrix.shape)}")
    if is_sparse(matrix) and not torch.is_tensor(matrix):
        return matrix.tocsr()[rows, columns].reshape(-1)
    if not is_sparse(matrix):
        return _as_tensor(name, matrix)[..., torch.as_tensor(rows), torch.as_tensor(columns)]
    entries = matrix.to_sparse_coo().coalesce()
    if not np.array_equal(entries.indices().cpu(), [rows, columns]):
        raise ValueError(f"parameter {name!r} must keep the sparsity pattern of its first value")
    return entries.values()


class _Call(NamedTuple):
    batches: Batches
    names: Sequence[str]
    dtype: Any
    device: Any
    depth: int = 0
    wanted: Sequence[str] = ()

    def on_host(self, tensors: Sequence[Any]) -> dict[str, Array]:
        return dict(zip(self.names, map(_on_host, tensors), strict=True))


@torch.compiler.disable  # type: ignore[untyped-decorator]
def solved(batches: Batches, values: Mapping[str, Any]) -> Any:
    if not values:
        raise ValueError("a layer needs the value of at least one parameter")
    tensors = {name: _as_tensor(name, each) for name, each in values.items()}
    batches.batch_shape({name: tuple(each.shape) for name, each in tensors.items()})
    # As in PyTorch's own arithmetic, single numbers follow the arrays.
    reals = [each for each in values.values() if torch.is_tensor(each) and each.is_floating_point()]
    leading = (
        [each for each in reals if each.ndim] or reals or [torch.empty(0, dtype=torch.float64)]
    )
    dtype = functools.reduce(torch.promote_types, [each.dtype for each in leading])
    call = _Call(batches, list(tensors), dtype, leading[0].device)
    return _Solve.apply(lambda: call, *tensors.values())[0]


def _as_tensor(name: str, value: Any) -> Any:
    tensor = value if torch.is_tensor(value) else torch.tensor(np.asarray(value))
    if tensor.is_complex():
        raise TypeError(f"parameter {name!r} is complex; only real numbers are supported")
    return tensor if tensor.layout is torch.strided else tensor.to_dense()


def _on_host(tensor: Any) -> Array:
    is_plain = tensor.dtype in (torch.float32, torch.float64)
    return (tensor if is_plain else tensor.cpu().double()).numpy(force=True)


def _mapped(call: _Call, axes: Sequence[int | None], tensors: Sequence[Any]) -> list[Any]:
    """The arguments for one level of ``vmap`` more."""
    pairs, deeper = zip(tensors, axes, strict=True), call._replace(depth=call.depth + 1)
    return [lambda: deeper, *(e[None] if k is None else e.movedim(k, 0) for e, k in pairs)]


class _Solve(torch.autograd.Function):  # type: ignore[misc]
    """The first argument gives the `_Call`. As a function, PyTorch does not take it apart."""

    @staticmethod
    def forward(described: Any, *values: Any) -> tuple[Any, Any]:
        call = described()
        x, evidence = call.batches.forward(call.on_host(values), call.depth)
        return torch.from_numpy(x).to(call.device, call.dtype), torch.from_numpy(evidence)

    @staticmethod
    def setup_context(context: Any, arguments: Any, outputs: Any) -> None:
        context.call = arguments[0]()
        context.mark_non_differentiable(outputs[1])
        context.save_for_backward(outputs[1], *arguments[1:])

    @staticmethod
    def backward(context: Any, v: Any, _: Any) -> tuple[Any, ...]:
        names = context.call.names
        wanted = [
            n for n, needed in zip(names, context.needs_input_grad[1:], strict=True) if needed
        ]
        call = context.call._replace(wanted=wanted)
        gradients = _Backward.apply(lambda: call, v, *context.saved_tensors)
        return None, *map(dict(zip(wanted, gradients, strict=True)).get, names)

    @staticmethod
    def vmap(_: Any, axes: Any, described: Any, *values: Any) -> tuple[Any, Any]:
        return _Solve.apply(*_mapped(described(), axes[1:], values)), (0, 0)


class _Backward(torch.autograd.Function):  # type: ignore[misc]
    @staticmethod
    def forward(described: Any, v: Any, evidence: Any, *values: Any) -> tuple[Any, ...]:
        call = described()
        arrays = call.on_host(values), _on_host(evidence), _on_host(v)
        gradients = call.batches.backward(*arrays, call.wanted, call.depth)
        likes = (values[call.names.index(name)] for name in call.wanted)
        return tuple(torch.from_numpy(e).to(like) for e, like in zip(gradients, likes, strict=True))

    @staticmethod
    def setup_context(context: Any, arguments: Any, outputs: Any) -> None:
        """Nothing is needed, since it has no derivative of its own."""

    @staticmethod
    def backward(context: Any, *gradients: Any) -> None:
        raise NotImplementedError("a layer of FBTN has first derivatives only")

    @staticmethod
    def vmap(info: Any, axes: Any, described: Any, *tensors: Any) -> tuple[Any, Any]:
        deeper, *tensors = _mapped(call := described(), axes[1:], tensors)  # type: ignore[assignment]
        # Each member has its own gradient, also in a value that is not mapped.
        pairs = zip(["", "", *call.names], tensors, strict=True)
        own = (e.expand(info.batch_size, *e.shape[1:]) if n in call.wanted else e for n, e in pairs)
        return _Backward.apply(deeper, *own), (0,) * len(call.wanted)
