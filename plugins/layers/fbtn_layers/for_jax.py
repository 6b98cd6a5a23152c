"""A problem as a function that JAX can compile, differentiate and map."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import fbtn_core as fbtn
from fbtn_core.extend import Array
from fbtn_layers.batches import Batches
from fbtn_layers.problem_solver import ProblemSolver

_on_host = functools.partial(jax.pure_callback, vmap_method="expand_dims")


def jax_layer(problem: fbtn.Problem, *, on_failure: str = "raise") -> Callable[..., Any]:
    """The function ``solve(q=array)`` that gives x. The arguments are those of `TorchLayer`.

    Under ``jit``, JAX wraps a `LayerError` in an error of its own, with the same message.
    """
    solver = ProblemSolver(problem)
    batches = Batches(solver, on_failure)

    def solve(**values: Any) -> Any:
        if not values:
            raise ValueError("a layer needs the value of at least one parameter")
        arrays = {name: _as_array(solver, name, each) for name, each in values.items()}
        return _solved(batches, tuple(arrays), *arrays.values())

    return solve


def _as_array(solver: ProblemSolver, name: str, value: Any) -> Any:
    array = jnp.asarray(value.todense() if hasattr(value, "todense") else value)
    if jnp.iscomplexobj(array):
        raise TypeError(f"parameter {name!r} is complex; only real numbers are supported")
    if name not in solver.patterns:
        return array
    if array.shape[-2:] != (shape := solver.defaults[name].shape):
        raise ValueError(f"parameter {name!r} must have shape {shape}, not {array.shape}")
    return array[..., *solver.patterns[name]]


def _numpy(array: Any) -> Array:
    array = np.asarray(array)
    return array if array.dtype in (np.float32, np.float64) else array.astype(float)


def _call(function: Callable[..., Any], shapes: Any, *arrays: Any) -> Any:
    """Outside any transformation it is called directly, so that its errors keep their types."""
    if any(isinstance(each, jax.core.Tracer) for each in arrays):
        return _on_host(function, shapes, *arrays)
    return jax.tree.map(jnp.asarray, function(*arrays))


def _with_evidence(batches: Batches, names: Sequence[str], values: Sequence[Any]) -> Any:
    """The evidence travels as pairs of 32 bits, since JAX may not have float64."""
    solver: Any = batches.solver
    lead = batches.batch_shape({n: each.shape for n, each in zip(names, values, strict=True)})
    dtype, axes = jnp.result_type(float, *values), values[0].ndim

    def forward(*arrays: Any) -> tuple[Array, Array]:
        given = dict(zip(names, map(_numpy, arrays), strict=True))
        x, evidence = batches.forward(given, np.ndim(arrays[0]) - axes)
        return x.astype(dtype), evidence.view(np.uint32)

    x = jax.ShapeDtypeStruct(lead + solver.x_shape, dtype)
    return _call(forward, (x, jax.ShapeDtypeStruct((*lead, 2 * solver.width), np.uint32)), *values)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def _solved(batches: Batches, names: Sequence[str], *values: Any) -> Any:
    return _with_evidence(batches, names, values)[0]


def _forward(batches: Batches, names: Sequence[str], *primals: Any) -> Any:
    values = [each.value for each in primals]
    x, evidence = _with_evidence(batches, names, values)
    wanted = {name: () for name, each in zip(names, primals, strict=True) if each.perturbed}
    return x, (wanted, evidence, values)


def _backward(batches: Batches, names: Sequence[str], saved: Any, v: Any) -> Any:
    wanted, evidence, values = list(saved[0]), saved[1], saved[2]
    if isinstance(v, jax.custom_derivatives.SymbolicZero):
        return (None,) * len(names)
    likes, axes = [values[names.index(name)] for name in wanted], evidence.ndim
    shapes = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in likes]

    def backward(v: Any, evidence: Any, *arrays: Any) -> list[Array]:
        depth, given = np.ndim(evidence) - axes, dict(zip(names, map(_numpy, arrays), strict=True))
        outer = np.broadcast_shapes(np.shape(v)[:depth], np.shape(evidence)[:depth])
        for name in wanted:  # each member has its own gradient, also in a value that is not mapped
            given[name] = np.broadcast_to(given[name], outer + given[name].shape[depth:])
        evidence = np.ascontiguousarray(evidence).view(np.float64)
        gradients = batches.backward(given, evidence, _numpy(v), wanted, depth)
        return [each.astype(like.dtype) for each, like in zip(gradients, shapes, strict=True)]

    gradients = dict(zip(wanted, _call(backward, shapes, v, evidence, *values), strict=True))
    return tuple(map(gradients.get, names))


_solved.defvjp(_forward, _backward, symbolic_zeros=True)
