"""The one conversion of a complex problem to a real one, and that of its results back."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from fbtn_core import inputs
from fbtn_core.linalg.maps import as_linear_map
from fbtn_core.linalg.operator import from_other_library, shapes_of
from fbtn_core.linalg.real_form import (
    complex_array,
    is_complex_matrix,
    real_matrix,
    real_parts,
)
from fbtn_core.parameter import RECIPE, Parameter, taking_parameters
from fbtn_core.prepare import coupling
from fbtn_core.prox.base import Shape, image_shape
from fbtn_core.result import BatchResult, Record, Result
from fbtn_core.smooth.base import checked_smooth

R = TypeVar("R", Result, BatchResult)


def is_complex(f: Any, g: Any, terms: list[Any], x: Any) -> bool:
    """Whether any of the arguments of a solve is. `x` may be a result."""
    if getattr(f, "_is_complex", False) or getattr(g, "_is_complex", False):
        return True
    for pair in terms:
        if type(pair) in (tuple, list) and len(pair) == 2:
            h, matrix = pair
            if getattr(h, "_is_complex", False) or is_complex_matrix(matrix):
                return True
    return x is not None and inputs.is_complex(x.x if isinstance(x, Result) else x)


class RealForm(NamedTuple):
    """The arguments of the real problem, and the shape of the complex x."""

    f: Any
    g: Any
    terms: list[Any]
    x: Any
    shape: Shape

    @classmethod
    def of(cls, f: Any, g: Any, terms: list[Any], x: Any) -> RealForm:
        """`x` is an array, a result or None."""
        f, g = f and checked_smooth("f", f), coupling.checked_g(g)
        pairs = [coupling.split_pair(pair, f"terms[{k}]") for k, pair in enumerate(terms)]
        x = real_result(x) if isinstance(x, Result) else x if x is None else real_parts("x0", x)
        shape = _shape(f, g, pairs, x.x if isinstance(x, Result) else x)
        real = [_real_pair(*pair, shape, f"terms[{k}]") for k, pair in enumerate(pairs)]
        return cls(f and real_term(f, shape), real_term(g, shape), real, x, shape)


def real_term(term: Any, shape: Shape) -> Any:
    """It is built again when one of the term's parameters changes."""
    recipe, _, _ = taking_parameters(real_term, (term, shape), {})
    real = term.real_form(shape).replaced()
    if recipe:
        vars(real)[RECIPE] = recipe
    return real


def _real_pair(h: Any, matrix: Any, shape: Shape, name: str) -> tuple[Any, Any]:
    if matrix is None:
        return real_term(h, shape), None
    if isinstance(matrix, Parameter):
        raise TypeError(f"C of {name} cannot be a Parameter in a complex problem")
    real = as_linear_map(f"C of {name}", real_matrix(f"C of {name}", matrix))
    rows, columns = (each // 2 for each in real.shape)
    if len(shape) == 2 and columns == shape[0] != shape[0] * shape[1] and real.stored:
        return real_term(h, (rows, shape[1])), real
    coupling.check_columns(name, columns, shape)
    return real_term(h, image_shape(h, real, shape, of_real_form=True)), real


def _shape(f: Any, g: Any, pairs: list[tuple[Any, Any]], x: Any) -> Shape:
    if x is not None:
        shape = (x.shape[0] // 2, *x.shape[1:])
        if f and not f._takes(shape):
            raise ValueError(f"x0 has shape {shape}, but f needs x of shape {f.shape}")
        return shape
    shapes = [f and f.shape]
    for matrix in (from_other_library(C) for _, C in pairs if C is not None):
        own = getattr(matrix, "_keeps_shapes", False) and shapes_of(matrix)
        shapes.append(
            own[0] if own else (as_linear_map("C", real_matrix("C", matrix)).shape[1] // 2,)
        )
    for shape in [*shapes, g.shape, *(h.shape for h, matrix in pairs if matrix is None)]:
        if shape is not None:
            return tuple(shape)
    raise ValueError("no term tells the shape of x; pass x0")


def real_result(result: Result) -> Result:
    """The multipliers that it keeps to itself are real already."""
    return _converted(result, lambda array: real_parts("the result", array))


def complex_result(result: R) -> R:
    axis = int(isinstance(result, BatchResult))
    return _converted(result, lambda array: complex_array(array, axis))


def _converted(result: R, change: Callable[[Any], Any]) -> R:
    twin = object.__new__(type(result))
    vars(twin).update(vars(result), x=change(result.x), duals=list(map(change, result.duals)))
    return twin


@dataclasses.dataclass(frozen=True)
class ComplexCallback:
    callback: Callable[[Record], Any]

    def __call__(self, record: Record) -> Any:
        return self.callback(dataclasses.replace(record, x=complex_array(record.x)))
