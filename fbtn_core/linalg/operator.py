"""A linear map between shaped arrays that is known by its two products."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fbtn_core import inputs
from fbtn_core.backends import Array, namespace

Shape = tuple[int, ...]


class Operator:
    """A linear map given by two functions. It stands wherever a matrix does, and keeps shapes.

    ``A @ x`` applies it, and ``A.H`` is its adjoint.

    Parameters
    ----------
    forward, adjoint : callable
        From an array of `in_shape` to one of `out_shape`, and back. They get arrays of the same
        library as the data of the solve, and must not write to them.
    in_shape, out_shape : int or tuple of int
    dtype : data type
        ``complex`` if it takes and gives complex numbers. A real operator acts on the real and the
        imaginary part of a complex x in turn. With a single precision, the solve has that too.
    norm : float, optional
        A bound on its largest singular value. One that is too small is noticed and raised.
    check : bool
        Test the adjoint with two products, before a solve.
    """

    __array_ufunc__ = None  # so that an array times an operator is refused, not broadcast
    _keeps_shapes = True  # x has its in_shape, even if no other array says so
    _gives_new_arrays = False  # and never its argument, or one buffer again and again

    def __init__(
        self,
        forward: Callable[[Array], Array],
        adjoint: Callable[[Array], Array],
        in_shape: int | Sequence[int],
        out_shape: int | Sequence[int],
        dtype: Any = float,
        norm: float | None = None,
        check: bool = True,
    ) -> None:
        for name, function in (("forward", forward), ("adjoint", adjoint)):
            if not callable(function):
                raise TypeError(f"{name} must be callable, not {type(function).__name__}")
        self._forward, self._adjoint = forward, adjoint
        self.in_shape = checked_shape("in_shape", in_shape)
        self.out_shape = checked_shape("out_shape", out_shape)
        self.shape = math.prod(self.out_shape), math.prod(self.in_shape)
        self.dtype, self.check = _numpy_dtype(dtype), bool(check)
        self.norm = None if norm is None else inputs.nonnegative("norm", norm)

    def __repr__(self) -> str:
        return f"Operator({self.in_shape} -> {self.out_shape}, {self.dtype})"

    def forward(self, x: Array) -> Array:
        """Ax, for an x of `in_shape`."""
        return self._checked("forward", self._forward, x, self.in_shape, self.out_shape)

    def adjoint(self, y: Array) -> Array:
        """A'y, for a y of `out_shape`."""
        return self._checked("adjoint", self._adjoint, y, self.out_shape, self.in_shape)

    __call__ = __matmul__ = forward

    def matvec(self, x: Array) -> Array:
        """`forward` on flat vectors."""
        xp = namespace(x)
        return xp.reshape(self.forward(xp.reshape(x, self.in_shape)), (-1,))

    def rmatvec(self, y: Array) -> Array:
        """`adjoint` on flat vectors."""
        xp = namespace(y)
        return xp.reshape(self.adjoint(xp.reshape(y, self.out_shape)), (-1,))

    @property
    def H(self) -> Operator:
        shapes = self.out_shape, self.in_shape
        return Operator(self._adjoint, self._forward, *shapes, self.dtype, self.norm, self.check)

    def _checked(
        self, name: str, function: Callable[[Array], Array], x: Array, takes: Shape, gives: Shape
    ) -> Array:
        if (given := tuple(x.shape if hasattr(x, "shape") else np.shape(x))) != takes:
            raise ValueError(f"the operator's {name} takes the shape {takes}, not {given}")
        answer = function(x)
        if (shape := getattr(answer, "shape", None)) is None or tuple(shape) != gives:
            found = f"a {type(answer).__name__}" if shape is None else f"the shape {tuple(shape)}"
            wanted = "out_shape" if name == "forward" else "in_shape"
            raise ValueError(f"the operator's {name} returned {found}, but {wanted} is {gives}")
        if inputs.is_complex(answer) and not (inputs.is_complex(self) or inputs.is_complex(x)):
            raise TypeError(
                f"the operator's {name} returned complex numbers, but its dtype is real. Pass "
                "dtype=complex, or take the real part in it"
            )
        return answer


def checked_shape(name: str, shape: Any) -> Shape:
    lengths = [shape] if isinstance(shape, numbers.Real) else shape
    if not hasattr(lengths, "__len__") or not len(lengths):
        raise TypeError(f"{name} must be a tuple of lengths, but is {shape!r}")
    return tuple(inputs.whole_number(name, each, 1) for each in lengths)


def _numpy_dtype(dtype: Any) -> np.dtype[Any]:
    """Of any library's."""
    name = getattr(dtype, "__name__", str(dtype)).rpartition(".")[2]
    if name not in ("float", "complex", "float32", "float64", "complex64", "complex128"):
        raise TypeError(f"dtype must be a real or complex floating-point type, not {dtype!r}")
    return np.dtype(name)


def from_other_library(matrix: Any) -> Any:
    """An operator of sigpy as ours; anything else as it is."""
    if not (hasattr(matrix, "ishape") and hasattr(matrix, "oshape")):
        return matrix
    # It has no dtype, so its answers to real numbers tell.
    answers = matrix.apply(np.ones(matrix.ishape)), matrix.H.apply(np.ones(matrix.oshape))
    dtype = complex if any(map(inputs.is_complex, answers)) else float
    return Operator(matrix.apply, matrix.H.apply, matrix.ishape, matrix.oshape, dtype)


def shapes_of(operator: Any) -> tuple[Shape, Shape] | None:
    """Those of x and of Ax, for our operators and those of PyLops."""
    if isinstance(operator, Operator):
        return operator.in_shape, operator.out_shape
    if hasattr(operator, "dims") and hasattr(operator, "dimsd"):
        return tuple(map(int, operator.dims)), tuple(map(int, operator.dimsd))
    return None
