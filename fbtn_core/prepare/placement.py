"""Decides the shape, precision and backend of a solve, and carries arrays in and out."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fbtn_core.backends import NUMPY, Array, Backend, LinearMap, backend_of
from fbtn_core.prox.base import Proximable, Shape, StructuredTerm, flat, flatten
from fbtn_core.prox.sums import TermSum
from fbtn_core.smooth.base import SmoothTerm
from fbtn_core.support.memory import require_memory

VECTORS = 12  # of the size of x: the fewest that any solve holds


class Placement:
    """Where the work happens, and where its results go.

    Attributes
    ----------
    home : Backend
        Holds the user's arrays; results return there.
    backend : Backend
        Does the work.
    """

    def __init__(
        self,
        f: SmoothTerm,
        g: Proximable,
        x0: Array | None,
        terms: Sequence[tuple[Proximable, LinearMap | None]] = (),
        backend: Backend | None = None,
    ) -> None:
        maps = [matrix for _, matrix in terms if matrix is not None]
        given = None if x0 is None else backend_of(x0)
        homes = [given, f.home, *(matrix.home() for matrix in maps)]
        self.home = next((home for home in homes if home not in (None, NUMPY)), NUMPY) or NUMPY
        self.backend = backend or self.home
        precisions = [
            f.precision,
            given and given.precision(x0),
            *(matrix.precision for matrix in maps),
        ]
        self.precision = next((each for each in precisions if each), "float64")
        self.shape = _shape(f, g, x0, terms)
        if self.backend is NUMPY:
            advice = "Use fewer unknowns, float32 data, or a machine with more memory"
            require_memory("x", self.shape, self.precision, advice, VECTORS)

    def zeros(self) -> Array:
        xp = self.backend.xp
        return xp.zeros(
            math.prod(self.shape), dtype=getattr(xp, self.precision), device=self.backend.device
        )

    def smooth(self, f: SmoothTerm, like: Array) -> SmoothTerm:
        return f.to(self.backend, self.precision).for_shape(self.shape, like)

    def nonsmooth(self, g: Proximable, like: Array, shape: Shape | None = None) -> StructuredTerm:
        return flatten(
            g.to(self.backend, self.precision), self.shape if shape is None else shape, like
        )

    def parts(self, g: Proximable, like: Array, shape: Shape) -> list[StructuredTerm]:
        """g on flat vectors: one term, or those of a sum that has no prox."""
        moved = g.to(self.backend, self.precision)
        return (
            moved.fused(shape, like)
            if isinstance(moved, TermSum)
            else [flatten(moved, shape, like)]
        )

    def bring(self, array: Array) -> Array:
        """A user's array as a flat vector on the backend."""
        return flat(self.backend.adopt(array, backend_of(array), self.precision))

    def export(self, vector: Array, shape: Shape | None = None) -> Array:
        """A copy of a flat vector, shaped, and of the kind that the user passed in."""
        shape = self.shape if shape is None else shape
        if type(vector) is np.ndarray:
            shaped = vector.reshape(shape).copy()
        else:
            shaped = self.backend.xp.reshape(vector, shape, copy=True)
        return self.home.adopt(shaped, self.backend, self.precision)

    def export_intercept(self, intercept: Array | None) -> Any:
        if intercept is None or intercept.ndim == 0:
            return None if intercept is None else float(intercept)
        return self.export(intercept, tuple(intercept.shape))


def _shape(
    f: SmoothTerm,
    g: Proximable,
    x0: Array | None,
    terms: Sequence[tuple[Proximable, LinearMap | None]],
) -> Shape:
    if x0 is not None:
        return tuple(x0.shape)
    widths = [(matrix.shape[1],) for _, matrix in terms if matrix is not None]
    for shape in [f.shape, *widths, g.shape, *(h.shape for h, matrix in terms if matrix is None)]:
        if shape is not None:
            return tuple(shape)
    raise ValueError("no term tells the shape of x; pass x0")
