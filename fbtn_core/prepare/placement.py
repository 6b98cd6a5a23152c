"""Decides the shape, precision and backend of a solve, and carries arrays in and out."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any, TypeVar

import numpy as np

from fbtn_core.backends import NUMPY, Array, Backend, LinearMap, backend_of, use_backend
from fbtn_core.backends.lookup import active_backend
from fbtn_core.prepare.steering import can_steer, steered
from fbtn_core.prox.base import Proximable, Shape, StructuredTerm, flat, flatten
from fbtn_core.prox.sums import TermSum
from fbtn_core.smooth.base import SmoothTerm
from fbtn_core.support.keeper import kept
from fbtn_core.support.lazy import lazy
from fbtn_core.support.memory import require_memory

VECTORS = 12  # of the size of x: the fewest that any solve holds

Item = TypeVar("Item", SmoothTerm, Proximable, LinearMap)


class Placement:
    """Where the work happens, and where its results go.

    Attributes
    ----------
    home : Backend
        Holds the user's arrays; results return there.
    guest : Backend
        The chosen one, or else the home. The user's own code receives its arrays.
    backend : Backend
        Holds the vectors of the solve: the guest, or NumPy if the host can steer.
    """

    def __init__(
        self,
        f: SmoothTerm,
        g: Proximable,
        x0: Array | None,
        terms: Sequence[tuple[Proximable, LinearMap | None]] = (),
        backend: Backend | None = None,
        steerable: bool = True,
    ) -> None:
        maps = [matrix for _, matrix in terms if matrix is not None]
        given = None if x0 is None else backend_of(x0)
        homes, precisions = [given, f.home], [f.precision, given.precision(x0) if given else None]
        for matrix in maps:
            homes.append(matrix.home())
            precisions.append(matrix.precision)
        if given and given.defaults_to_float32():  # so nobody may have chosen it
            precisions.append(precisions.pop(1))
        self.home = next((home for home in homes if home and home is not NUMPY), NUMPY)
        self.backend = self.guest = backend or self.home
        self.precision = next(filter(None, precisions), "float64")
        if self.guest is not NUMPY and self.guest.widest() == "float32":
            self.precision = "float32"
        self.shape = _shape(f, g, x0, terms)
        if (
            steerable
            and self.guest is not NUMPY
            and can_steer(self.guest, self.shape, f, g, list(terms))
        ):
            self.backend = NUMPY
        if self.backend is NUMPY:
            advice = "Use fewer unknowns, float32 data, or a machine with more memory"
            require_memory("x", self.shape, self.precision, advice, VECTORS)

    def active(self) -> AbstractContextManager[Any]:
        """Surrounds the work. Overflow is no error in it, since results are checked."""
        return (
            np.errstate(all="ignore") if self.guest is NUMPY is active_backend() else self._active()
        )

    @contextmanager
    def _active(self) -> Iterator[None]:
        with ExitStack() as stack, np.errstate(all="ignore"):
            if self.guest is not NUMPY:
                stack.enter_context(self.guest.in_precision(self.precision))
            if self.guest is not self.backend:
                stack.enter_context(self.guest.activate())
            with use_backend(self.backend):
                yield

    @kept
    def moved(self, item: Item) -> Item:
        """A term or a matrix that acts on the backend's vectors."""
        if self.backend is self.guest:
            return item.to(self.backend, self.precision)
        return steered(item, self.guest, self.precision)

    @lazy
    def zeros(self) -> Array:
        xp = self.backend.xp
        return xp.zeros(
            math.prod(self.shape), dtype=getattr(xp, self.precision), device=self.backend.device
        )

    @kept
    def smooth(self, f: SmoothTerm, like: Array) -> SmoothTerm:
        return self.moved(f).for_shape(self.shape, like)

    def nonsmooth(self, g: Proximable, like: Array, shape: Shape | None = None) -> StructuredTerm:
        return flatten(self.moved(g), self.shape if shape is None else shape, like)

    def parts(self, g: Proximable, like: Array, shape: Shape) -> list[StructuredTerm]:
        """g on flat vectors: one term, or those of a sum that has no prox."""
        moved = self.moved(g)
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
            shaped = vector.reshape(shape).astype(self.precision, "C")
            if self.home is NUMPY:
                return shaped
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
    if f.shape is not None:
        return tuple(f.shape)
    maps = [matrix for _, matrix in terms if matrix is not None]
    widths = [each.in_shape for each in maps if each.keeps_shapes]
    for shape in [
        *widths,
        *((each.shape[1],) for each in maps),
        g.shape,
        *(h.shape for h, matrix in terms if matrix is None),
    ]:
        if shape is not None:
            return tuple(shape)
    raise ValueError("no term tells the shape of x; pass x0")
