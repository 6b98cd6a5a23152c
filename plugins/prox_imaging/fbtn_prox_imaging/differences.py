"""The forward differences of an array on a grid, as a matrix that needs no entries."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.fft

import fbtn_core as fbtn
from fbtn_core.extend import NUMPY, Array, Backend, LinearMap, cost, count, lazy


class Differences(LinearMap):
    """From x to an array of shape (axes, channels, *grid), which is zero past each far edge.

    The entries are built only if a solver that factorises asks for them.

    Attributes
    ----------
    grid : tuple
        The lengths of the other axes than the channels', without those of 1.
    channels : int
    tied : int
        So many consecutive layers of the first two axes share a norm.
    """

    stored = keeps_range = has_preimage = True
    tied = 1

    def __init__(
        self, shape: Sequence[int], channel_axes: Sequence[int], backend: Backend, precision: str
    ) -> None:
        self._given, self._channel_axes = tuple(shape), tuple(channel_axes)
        self._backend, self.precision = backend, precision
        others = [axis for axis in range(len(shape)) if axis not in channel_axes]
        self._order = (*channel_axes, *others)
        self.grid = tuple(shape[axis] for axis in others if shape[axis] > 1) or (1,)
        self.channels = math.prod(shape[axis] for axis in channel_axes)
        size = math.prod(shape)
        self.shape = len(self.grid) * size, size
        self.work = len(self.grid) * (cost.CALL + 2 * cost.SPARSE_ENTRY * size)
        self.norm = 2 * math.sqrt(len(self.grid))
        self.bandwidth = size // max(self.grid)

    def by_channels(self, x: Array) -> Array:
        """A flat x with the shape (channels, *grid). A view, if the channels come first in it."""
        xp = self._backend.xp
        shaped = xp.permute_dims(xp.reshape(x, self._given), self._order)
        return xp.reshape(shaped, (self.channels, *self.grid))

    def as_given(self, image: Array) -> Array:
        """The other way."""
        xp, order = self._backend.xp, self._order
        shaped = xp.reshape(image, tuple(self._given[axis] for axis in order))
        return xp.reshape(xp.permute_dims(shaped, tuple(np.argsort(order).tolist())), (-1,))

    def _sides(self) -> list[tuple[tuple[Any, ...], ...]]:
        """For each axis, the indices of all but the last entry, and of all but the first."""
        return [
            tuple((*[slice(None)] * axis, side, ...) for side in (slice(-1), slice(1, None)))
            for axis in range(1, len(self.grid) + 1)
        ]

    def apply(self, x: Array) -> Array:
        if x.ndim > 1:
            return self._entries.apply(x)
        count(self.counter)
        xp, image = self._backend.xp, self.by_channels(x)
        if xp is np:
            steps = np.empty((len(self.grid), *image.shape), x.dtype)
            for axis, (here, ahead) in enumerate(self._sides()):
                np.subtract(image[ahead], image[here], out=steps[axis][here])
                np.moveaxis(steps[axis], axis + 1, 0)[-1] = 0
            return steps.ravel()
        layers = [
            self._padded(image[ahead] - image[here], axis, 1)
            for axis, (here, ahead) in enumerate(self._sides(), 1)
        ]
        return xp.reshape(xp.stack(layers), (-1,))

    def adjoint(self, y: Array) -> Array:
        if y.ndim > 1:
            return self._entries.adjoint(y)
        count(self.counter)
        xp = self._backend.xp
        steps = xp.reshape(y, (len(self.grid), self.channels, *self.grid))
        image = xp.zeros_like(steps[0, ...])
        for axis, (here, ahead) in enumerate(self._sides()):
            used = steps[axis, ...][here]
            if xp is np:
                image[here] -= used
                image[ahead] += used
            else:
                image = image + self._padded(used, axis + 1, 0) - self._padded(used, axis + 1, 1)
        return self.as_given(image)

    def _padded(self, array: Array, axis: int, at_end: int) -> Array:
        shape = tuple(1 if k == axis else each for k, each in enumerate(array.shape))
        edge = self._backend.full(shape, 0.0, array)
        return self._backend.xp.concat([array, edge] if at_end else [edge, array], axis=axis)

    def preimage(self, v: Array) -> Array:
        """D'D is the Laplacian with reflecting edges, which the cosine transform diagonalises."""
        backend, axes = self._backend, range(1, len(self.grid) + 1)
        spectrum = scipy.fft.dctn(backend.to_host(self.by_channels(v)), axes=axes, norm="ortho")
        spectrum /= self._eigenvalues
        potential = scipy.fft.idctn(spectrum, axes=axes, norm="ortho", overwrite_x=True)
        return self.apply(self.as_given(backend.from_host(potential)))

    @lazy
    def _eigenvalues(self) -> Array:
        waves = (4 * np.sin(np.pi / 2 * np.arange(n) / n) ** 2 for n in self.grid)
        total = np.asarray(sum(np.ix_(*waves)), self.precision)
        total.flat[0] = math.inf
        return total

    def null_space(self, like: Array) -> list[Array]:
        """A constant in each channel."""
        backend = self._backend
        channel = backend.arange(self.shape[1]) // math.prod(self.grid)
        return [self.as_given(backend.as_real(channel == k, like)) for k in range(self.channels)]

    def to(self, backend: Backend, precision: str) -> LinearMap:
        if backend is self._backend and precision == self.precision:
            return self
        return Differences(self._given, self._channel_axes, backend, precision)

    def home(self) -> Backend:
        return self._backend

    @lazy
    def _entries(self) -> LinearMap:
        axes = range(1, len(self.grid) + 1)
        matrix = fbtn.finite_differences((self.channels, *self.grid), axes=axes, pad=True)
        on_host = self.to(NUMPY, "float64")
        assert isinstance(on_host, Differences)
        by_columns = matrix.tocsc()[:, on_host.as_given(np.arange(self.shape[1]))]
        by_columns.eliminate_zeros()
        return self._backend.sparse_map(by_columns.astype(self.precision))

    def squared_column_norms(self, weights: Array | None = None) -> Array:
        return self._entries.squared_column_norms(weights)

    def squared_row_norms(self, weights: Array) -> Array:
        return self._entries.squared_row_norms(weights)

    def columns(self, index: Array, scale: Array | None = None) -> LinearMap:
        return self._entries.columns(index, scale)

    def dense(self) -> Array:
        return self._entries.dense()

    def gram(self, weights: Array | None = None, centre: Array | None = None) -> Array:
        return self._entries.gram(weights, centre)

    def gram_work(self, columns: int) -> float:
        return self._entries.gram_work(columns)

    def sparse(self) -> Any:
        return self._entries.sparse()
