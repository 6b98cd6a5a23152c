"""The simplex, the ℓ1 ball and their conjugates.

Users get them from the polyhedral plugin. They live here because the matrix plugin lifts them
to spectra, and each plugin must install on its own.
"""

from __future__ import annotations

import math
import sys
from typing import Any

import numpy as np
import scipy

from fbtn_core import inputs
from fbtn_core.backends import Array, backend_of
from fbtn_core.linalg.eigenform import Eigenform, Reflections
from fbtn_core.linalg.segments import Segments
from fbtn_core.prox.base import Growth, Prox, Shape, StructuredTerm, flat, indicator
from fbtn_core.prox.box import Box
from fbtn_core.prox.moduli import of_moduli


def _project(v: Array, radius: float, axis: int = 0) -> tuple[Array, Array]:
    """The projection max(v - level, 0) that sums to `radius` along the axis, and that level."""
    backend = backend_of(v)
    xp, along = backend.xp, {"axis": axis, "keepdims": v.ndim > 1}
    top = xp.max(v, **along)
    # Measured from the top, the entries that stay are small however large v is.
    below = xp.maximum(v - top, -2 * radius)
    descending = -xp.sort(-below, axis=axis, stable=False)
    ranks = backend.as_real(backend.arange(v.shape[axis]) + 1, v)
    ranks = ranks[:, None] if axis else ranks
    level = xp.max((xp.cumulative_sum(descending, axis=axis) - radius) / ranks, **along)
    point = xp.maximum(below - level, 0.0)
    return (point * (radius / xp.sum(point, **along)) if radius else point), top + level


def _face(signs: Array) -> Eigenform:
    """The projector along the face on which the entries with these signs are not zero."""
    return Eigenform.across(signs, abs(signs))


class Simplex(StructuredTerm):
    """The indicator of x ≥ 0, Σ x = radius.

    With an `axis`, the sums run along it alone: ``axis=0`` makes each column of a matrix a simplex.
    """

    growth = Growth.SUPERLINEAR
    axis: int | None = None

    def __init__(self, radius: float = 1.0, axis: int | None = None) -> None:
        self.radius = inputs.nonnegative("radius", radius)
        self.axis = None if axis is None else inputs.whole_number("axis", axis, -sys.maxsize)

    def for_shape(self, shape: Shape, like: Array) -> StructuredTerm:
        if self.axis is not None and not -len(shape) <= self.axis < len(shape):
            raise ValueError(f"Simplex: x of shape {shape} has no axis {self.axis}")
        if self.axis is None or shape[self.axis] == math.prod(shape):
            return self
        return _Simplices(self.radius, shape, self.axis % len(shape), like)

    def value(self, x: Array) -> float:
        excess = max(abs(backend_of(x).total(x) - self.radius), -inputs.smallest(x))
        return indicator(excess, self.radius, x)

    def proximal(self, v: Array, gamma: float) -> Prox:
        point = _project(v, self.radius)[0]
        return Prox(point, 0.0, eigenform=lambda: _face(backend_of(v).xp.sign(point)))

    def conjugate(self, u: Array) -> tuple[float, float]:
        return 1.0, -self.radius * inputs.smallest(-u)

    def on_entries(self, index: Array) -> StructuredTerm | None:
        return self if type(self).proximal is Simplex.proximal else None

    def as_terms(self, like: Array) -> list[tuple[StructuredTerm, Any]] | None:
        exact = type(self).proximal is Simplex.proximal
        return _bounds_and_sums(self.radius, np.ones((1, len(like)))) if exact else None


def _bounds_and_sums(radius: float, sums: Any) -> list[tuple[StructuredTerm, Any]]:
    """The upper bounds follow from the rest. They give a duality gap, and are too far to hold."""
    return [(Box(0.0, 2 * radius), None), (Box(radius, radius), sums)]


class _Simplices(StructuredTerm):
    """One along this axis of the flattened x, for each place on the others."""

    growth = Growth.SUPERLINEAR

    def __init__(self, radius: float, shape: Shape, axis: int, like: Array) -> None:
        before, after = math.prod(shape[:axis]), math.prod(shape[axis + 1 :])
        self.radius, self._axes = radius, (before, shape[axis], after)
        entries = backend_of(like).arange(math.prod(shape))
        labels = entries // (shape[axis] * after) * after + entries % after
        self._segments = Segments(labels, before * after)

    def value(self, x: Array) -> float:
        sums = backend_of(x).largest(self._segments.sum(x) - self.radius)
        return indicator(max(sums, -inputs.smallest(x)), self.radius, x)

    def proximal(self, v: Array, gamma: float) -> Prox:
        xp = backend_of(v).xp
        point = flat(_project(xp.reshape(v, self._axes), self.radius, axis=1)[0])

        def eigenform() -> Eigenform:
            segments, support = self._segments, xp.sign(point)
            pivots = segments.leaders_among(support > 0)
            normals = support / segments.spread(xp.maximum(segments.norms(support), 1.0))
            values = xp.where(pivots, 0.0, support)
            return Eigenform(values, [Reflections.onto(segments, pivots, normals)])

        return Prox(point, 0.0, eigenform=eigenform)

    def conjugate(self, u: Array) -> tuple[float, float]:
        backend = backend_of(u)
        largest = backend.xp.max(backend.xp.reshape(u, self._axes), axis=1)
        return 1.0, self.radius * backend.total(largest)

    def as_terms(self, like: Array) -> list[tuple[StructuredTerm, Any]]:
        entries = np.ones(len(like)), self._segments.labels, np.arange(len(like) + 1)
        return _bounds_and_sums(self.radius, scipy.sparse.csc_array(entries))

    def _of_one_column(self) -> StructuredTerm | None:
        return Simplex(self.radius, 0) if self._axes[0] == 1 else None


class L1Ball(StructuredTerm):
    """The indicator of ‖x‖₁ ≤ radius."""

    growth = Growth.SUPERLINEAR

    def __init__(self, radius: float = 1.0) -> None:
        self.radius = inputs.nonnegative("radius", radius)

    def real_form(self, shape: Shape) -> StructuredTerm:
        return of_moduli(self, shape)

    def value(self, x: Array) -> float:
        return indicator(backend_of(x).total(abs(x)) - self.radius, self.radius, x)

    def proximal(self, v: Array, gamma: float) -> Prox:
        backend = backend_of(v)
        xp = backend.xp
        if backend.total(abs(v)) < self.radius:
            return Prox(+v, 0.0, eigenform=lambda: Eigenform(xp.ones_like(v)))
        point = xp.sign(v) * _project(abs(v), self.radius)[0]
        return Prox(point, 0.0, eigenform=lambda: _face(xp.sign(point)))

    def conjugate(self, u: Array) -> tuple[float, float]:
        return 1.0, self.radius * backend_of(u).largest(u)

    def on_entries(self, index: Array) -> StructuredTerm | None:
        return self if type(self).proximal is L1Ball.proximal else None


class Max(StructuredTerm):
    """g(x) = weight max(x): the conjugate of the simplex's indicator."""

    finite = True

    def __init__(self, weight: float = 1.0) -> None:
        self.weight = inputs.nonnegative("weight", weight)

    def value(self, x: Array) -> float:
        return -self.weight * inputs.smallest(-x)

    def proximal(self, v: Array, gamma: float) -> Prox:
        xp = backend_of(v).xp
        removed, level = _project(v, gamma * self.weight)
        point = xp.minimum(v, level)
        return Prox(
            point, lambda: self.value(point), eigenform=lambda: _face(xp.sign(removed)).complement()
        )


class LInfNorm(StructuredTerm):
    """g(x) = weight max |x|: the conjugate of the ℓ1 ball's indicator, not of the simplex's."""

    finite = True

    def __init__(self, weight: float = 1.0) -> None:
        self.weight = inputs.nonnegative("weight", weight)
        self.growth = Growth.LINEAR if self.weight else Growth.UNKNOWN

    def real_form(self, shape: Shape) -> StructuredTerm:
        return of_moduli(self, shape)

    def value(self, x: Array) -> float:
        return self.weight * backend_of(x).largest(x)

    def proximal(self, v: Array, gamma: float) -> Prox:
        backend = backend_of(v)
        xp, zeros = backend.xp, backend.xp.zeros_like(v)
        if backend.total(abs(v)) < gamma * self.weight:
            return Prox(zeros, 0.0, eigenform=lambda: Eigenform(zeros))
        removed, level = _project(abs(v), gamma * self.weight)
        point = xp.sign(v) * xp.minimum(abs(v), xp.maximum(level, 0.0))
        return Prox(
            point,
            lambda: self.value(point),
            eigenform=lambda: _face(xp.sign(v) * xp.sign(removed)).complement(),
        )

    def conjugate(self, u: Array) -> tuple[float, float]:
        return 1 / max(backend_of(u).total(abs(u)) / self.weight, 1.0), 0.0
