"""What both lifts of a vector function h to matrices share."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

import fbtn_core as fbtn
from fbtn_core.extend import (
    Array,
    Segments,
    StructuredTerm,
    backend_of,
    checked_shape,
    cost,
    flatten,
    value_near,
)
from fbtn_prox_matrix.embedding import Embedded
from fbtn_prox_matrix.partial import Subspace


class Lift(StructuredTerm):
    """h of a matrix's spectrum."""

    h: Any
    vector_term: StructuredTerm  # h on spectra; set by for_shape
    matrix_shape: tuple[int, int]
    _subspace: Subspace

    def __init__(self, h: fbtn.Proximable, shape: Sequence[int] | None = None) -> None:
        if not isinstance(h, fbtn.Proximable):
            raise TypeError(
                f"h must be a nonsmooth term (an instance of Proximable), not {type(h).__name__}"
            )
        self.h, self.shape = h, None if shape is None else checked_shape("shape", shape)
        if self.shape is not None and len(self.shape) != 2:
            raise ValueError(f"shape must be that of a matrix, but is {self.shape}")

    def _shape_for(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """Its own, if it has one and x is that matrix or its entries row by row."""
        if self.shape is None:
            return shape
        if shape not in (self.shape, (math.prod(self.shape),)):
            name = type(self).__name__
            raise ValueError(f"{name} has the shape {self.shape}, but x has shape {shape}")
        return self.shape

    def real_form(self, shape: tuple[int, ...]) -> StructuredTerm:
        like = np.zeros(1)
        plain: Any = self.replaced(h=fbtn.Zero()).for_shape(shape, like)
        return Embedded(self.replaced(h=self._for_pairs(), shape=None), plain.matrix_shape)

    def _for_pairs(self) -> fbtn.Proximable:
        """Twice h, as a function of a spectrum that has each value twice."""
        h = self.h
        if isinstance(h, StructuredTerm) and h.separable and h.shape is None:
            return h
        raise TypeError(f"a complex {type(self).__name__} needs an h that is a sum over entries")

    def _on_matrices(self, shape: tuple[int, int], like: Array) -> Self:
        term = flatten(self.h, (min(shape),), like)
        return self.replaced(
            vector_term=term, matrix_shape=shape, growth=term.growth, _subspace=Subspace()
        )

    def _require_symmetry(self, signs: bool) -> None:
        """Refuse one of our own terms if it tells entries apart, as per-entry weights do."""
        h = self.h
        if not isinstance(h, StructuredTerm):
            return
        v = np.random.default_rng(0).standard_normal(h.shape or 4).ravel()
        order = np.roll(np.arange(len(v)), 1)
        flips = np.where(np.arange(len(v)) % 2 & signs, -1.0, 1.0)
        for scale in (1e-3, 1.0, 1e3):
            plain, mixed = (h.prox(scale * each, 1.0).point for each in (v, flips * v[order]))
            if not np.allclose(mixed, flips * plain[order], rtol=1e-6, atol=1e-9 * scale):
                changes = (
                    "permuting its entries or changing their signs"
                    if signs
                    else "permuting its entries"
                )
                raise ValueError(
                    f"h must be symmetric, but {type(h).__name__} changes under {changes}"
                )

    def _matrix(self, x: Array) -> Array:
        return backend_of(x).xp.reshape(x, self.matrix_shape)

    def _value_of(self, spectrum: Array) -> float:
        """h, allowing for the rounding errors of a decomposition."""
        backend = backend_of(spectrum)
        return value_near(
            self.vector_term, spectrum, backend.eps(spectrum) ** (2 / 3) * backend.norm(spectrum)
        )


def eigh_work(order: int) -> float:
    return 6 * cost.BLOCK_FLOP * order**3 + 90 * order**2


def tie_tolerance(spectrum: Array) -> Array:
    """Closer than this, a divided difference is mostly rounding, and the derivative replaces it."""
    backend = backend_of(spectrum)
    return backend.eps(spectrum) ** 0.6 * backend.xp.max(abs(spectrum))


def moving_entries(point: Array, jacobian: Callable[[Array], Array]) -> Array:
    """The positions where a prox of the spectrum is not zero, or is about to leave zero."""
    backend = backend_of(point)
    probe = backend.xp.sin(backend.as_real(backend.arange(point.shape[0]) + 1, point) ** 2) + 2
    return backend.nonzero((point != 0) | (abs(jacobian(probe)) > 100 * backend.eps(point)))


def divided_differences(
    spectrum: Array, point: Array, jacobian: Callable[[Array], Array], rows: Array
) -> Array:
    """Ω[i, j] = (p[i] - p[j]) / (λ[i] - λ[j]) for i in `rows`, with its limit at ties.

    The spectrum is sorted. By symmetry the Jacobian is a multiple of the identity on vectors that
    sum to zero within a cluster of ties, and that multiple is the limit, for any h.
    """
    backend = backend_of(spectrum)
    xp, size = backend.xp, spectrum.shape[0]
    breaks = backend.as_real(
        abs(spectrum[1:] - spectrum[:-1]) > tie_tolerance(spectrum), backend.arange(1)
    )
    labels = xp.cumulative_sum(breaks, include_initial=True)
    clusters, position = Segments(labels, size), backend.as_real(backend.arange(size), spectrum)
    counts = xp.maximum(clusters.sum(xp.ones_like(spectrum)), 1.0)
    ramp = position - clusters.spread(clusters.sum(position) / counts)
    limits = clusters.spread(
        clusters.sum(ramp * jacobian(ramp)) / xp.maximum(clusters.sum(ramp * ramp), 0.25)
    )

    def column(vector: Array) -> Array:
        return backend.take(vector, rows)[:, None]

    tied = column(labels) == labels
    slopes = (column(point) - point) / xp.where(tied, 1.0, column(spectrum) - spectrum)
    return unit_interval(xp.where(tied, column(limits), slopes))


def unit_interval(slopes: Array) -> Array:
    xp = backend_of(slopes).xp
    return xp.minimum(xp.maximum(slopes, 0.0), 1.0)
