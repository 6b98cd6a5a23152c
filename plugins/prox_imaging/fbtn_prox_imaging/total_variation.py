"""The total variation of an image, a volume or a signal."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np

import fbtn_core as fbtn
from fbtn_core.extend import (
    Array,
    LinearMap,
    Segments,
    StructuredTerm,
    Tangent,
    backend_of,
    flatten,
    nonnegative,
    quiet_solves,
)
from fbtn_prox_imaging.differences import Differences

_PROX_TOL = 0.8  # a power of eps


class TotalVariation(StructuredTerm):
    """g(x) = weight Σ ‖∇x‖ over the points of a grid of any dimension.

    The gradient has forward differences, which are zero past the edge. A solve splits the term into
    those and a norm. Its own ``prox`` is a whole solve.

    Parameters
    ----------
    weight : float
    isotropic : bool
        Take the Euclidean norm of each point's differences, in all channels together. Otherwise
        add up their absolute values.
    channel_axis : int, optional
        The axis of the colours, along which no difference is taken.
    """

    finite = True
    _complex_shape: tuple[int, ...] | None = None
    _pair: tuple[StructuredTerm, Differences]  # set by for_shape

    def __init__(
        self, weight: float = 1.0, isotropic: bool = True, channel_axis: int | None = None
    ) -> None:
        self.weight = nonnegative("weight", weight)
        if not isinstance(isotropic, bool | np.bool_):
            raise TypeError(f"isotropic must be True or False, not {isotropic!r}")
        if not (channel_axis is None or isinstance(channel_axis, int | np.integer)):
            raise TypeError(f"channel_axis must be a whole number or None, not {channel_axis!r}")
        self.isotropic, self.channel_axis = bool(isotropic), channel_axis

    def real_form(self, shape: tuple[int, ...]) -> Self:
        return self.replaced(_complex_shape=shape)

    def argument_vjp(self, name: str, arguments: Mapping[str, Any], tangent: Tangent) -> Any:
        return np.sum(tangent.y * tangent.dz) / self.weight if self.weight else None

    def for_shape(self, shape: tuple[int, ...], like: Array) -> StructuredTerm:
        if "_pair" in vars(self):
            return self
        grid, axis = self._complex_shape or shape, self.channel_axis
        if axis is not None and not (-len(grid) <= axis < len(grid) > 1):
            raise ValueError(f"channel_axis is {axis}, but x has shape {grid}")
        if not self.weight:
            return fbtn.Zero()
        channel_axes, parts = [] if axis is None else [axis % len(grid)], 1
        if self._complex_shape:  # the two parts are channels that always share a norm
            grid, channel_axes, parts = (2, *grid), [*(each + 1 for each in channel_axes), 0], 2
        backend = backend_of(like)
        matrix = Differences(grid, channel_axes, backend, backend.precision(like) or "float64")
        layers = len(matrix.grid) * matrix.channels
        tied, points = layers if self.isotropic else parts, matrix.shape[0] // layers
        norm: fbtn.Proximable = fbtn.L1(self.weight)
        if tied > 1:
            pixels = Segments.stacked(tied, points, layers // tied, backend.full(1, 0.0, like))
            norm = fbtn.GroupL2(pixels, self.weight)
        matrix.tied = tied
        return self.replaced(_pair=(flatten(norm, matrix.shape[:1], like), matrix))

    def composed(self) -> tuple[StructuredTerm, LinearMap]:
        return self._pair

    def value(self, x: Array) -> float:
        norm, matrix = self._pair
        return norm.value(matrix.apply(x))

    def proximal(self, v: Array, gamma: float) -> fbtn.Prox:
        f, g = fbtn.LeastSquares(None, v), gamma * self
        with quiet_solves():
            result = fbtn.solve(f, g, tol=backend_of(v).eps(v) ** _PROX_TOL)

        @functools.cache
        def derivative() -> Callable[[Array], Array]:
            return fbtn.sensitivity(f, g, result)

        return fbtn.Prox(result.x, lambda: self.value(result.x), lambda d: -derivative()(d))
