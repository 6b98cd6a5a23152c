"""The gradient in an argument for which a term has no formula: by differences of its prox."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from fbtn_core import inputs
from fbtn_core.backends import NUMPY, Array, backend_of
from fbtn_core.linalg.differences import jacobian_entries
from fbtn_core.prox.base import Proximable, flatten
from fbtn_core.smooth.base import SmoothTerm
from fbtn_core.tangent import Tangent

_STEP = 1e-6  # of an argument; or if that is zero, the share by which the step moves the outputs
_ROUNDING = 1e-14  # of the outputs
_OTHER_FACE = 1e-3  # a larger change in the action of the Jacobian has crossed a kink

Term = Proximable | SmoothTerm


class _Probe:
    """A smooth term's gradient, or a nonsmooth one's prox, at the point of a tangent.

    Attributes
    ----------
    outputs, weights : array
        The gradient in an argument is that of their inner product.
    """

    def __init__(self, term: Term, tangent: Tangent) -> None:
        self._shape, self._gamma = tangent.z.shape, tangent.gamma
        self._z, y, self._dz, dy = (each.ravel() for each in tangent[:4])
        self._source, self._rate = self._z + self._gamma * y, self._dz + self._gamma * dy
        self._labels = np.zeros(len(y), int)  # of the blocks, which cross kinks one by one
        self.weights = self._dz
        if isinstance(term, Proximable):
            self.weights, flat = -self._rate / self._gamma, flatten(term, self._shape, y)
            if flat.separable:
                self._labels = blocks.labels if (blocks := flat.blocks()) else np.arange(len(y))
        self.outputs = self.at(term)[0]
        self.size = max(map(NUMPY.largest, (self.outputs, y.any() * self._source))) or 1.0

    def at(self, term: Term) -> tuple[Array, Array]:
        """The outputs, and for each how far its block has left the face of the tangent."""
        if isinstance(term, SmoothTerm):
            return term.for_shape(self._shape, self._z).at(self._z).gradient, 0 * self._z
        prox = flatten(term, self._shape, self._z).proximal(self._source, self._gamma)
        off = abs(prox.jacobian(self._rate) - self._dz) - _OTHER_FACE * abs(self._rate)
        return prox.point, np.maximum(np.bincount(self._labels, off), 0.0)[self._labels]


def by_differences(
    term_with: Callable[[Any], Term], term: Term, tangent: Tangent, value: Any
) -> Array:
    """`term_with` builds the term for another `value`. A sparse one gives its stored entries."""
    probe, is_sparse = _Probe(term, tangent), inputs.is_sparse(value)
    entries = value.data if is_sparse else value
    entries = backend_of(entries).to_host(entries) if hasattr(entries, "device") else entries
    shape, entries = np.shape(entries), np.ravel(entries).astype(float)

    def like_value(changed: Array) -> Any:
        if not is_sparse:
            return changed.reshape(shape) if shape else float(changed[0])
        twin = copy.copy(value)
        twin.data = changed
        return twin

    def response(change: Array) -> Array | None:
        """A central difference, but one-sided where the other side is refused or past a kink."""
        sides = []
        for sign in (1, -1):
            with contextlib.suppress(TypeError, ValueError):
                outputs, off = probe.at(term_with(like_value(entries + sign * change)))
                sides.append((sign * (outputs - probe.outputs), off))
        if not sides:
            return None
        (up, up_off), (down, down_off) = sides[0], sides[-1]
        return np.where(up_off == down_off, (up + down) / 2, np.where(up_off < down_off, up, down))

    steps = _steps(entries, response, probe.size)
    gradient = np.zeros(len(entries))
    for rows, columns, slopes in jacobian_entries(response, steps, _ROUNDING * probe.size):
        np.add.at(gradient, columns, probe.weights[rows] * slopes)
    return gradient.reshape(shape)


def _steps(entries: Array, response: Callable[[Array], Array | None], size: float) -> Array:
    is_finite = np.isfinite(entries)
    sizes = np.where(is_finite, abs(entries), 0.0)
    if sizes.any():
        return _STEP * is_finite * np.maximum(sizes, np.median(sizes[sizes > 0]))
    steps = _STEP * size * is_finite
    for _ in range(2):  # zeros do not tell their units
        moved = NUMPY.largest(change) if (change := response(steps)) is not None else 0.0
        steps *= _STEP * size / moved if moved > _ROUNDING * size else 1.0
    return steps
