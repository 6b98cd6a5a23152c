"""A matrix that stays on its device, and multiplies vectors of the host."""

from __future__ import annotations

from typing import Any

import numpy as np

from fbtn_core import cost
from fbtn_core.backends.base import Backend
from fbtn_core.backends.linear_map import Array, LinearMap
from fbtn_core.backends.numpy_backend import NUMPY

_FETCHED_TRIPS = 10  # columns come to the host's kernels if that takes no more than so many trips
_FREE = cost.Device(launch=0.0, wait=0.0, transfer=0.0, speedup=1.0)


class Resident(LinearMap):
    """Each operation is one trip: send the vectors, run on the device, and fetch the answer."""

    remote = True

    def __init__(self, inner: LinearMap, device: Backend) -> None:
        self.inner, self.device, self._costs = inner, device, device.costs or _FREE
        self.shape, self.stored, self.precision = inner.shape, inner.stored, inner.precision
        self.in_shape, self.out_shape = inner.in_shape, inner.out_shape
        self.keeps_shapes, self.norm = inner.keeps_shapes, inner.norm
        self.work = self._costs.trip(inner.work, sum(inner.shape))

    def _trip(self, operation: Any, *arrays: Array | None) -> Array:
        answer = self.device.to_host(operation(*map(self._sent, arrays)))
        return np.require(answer, requirements="W")

    def _sent(self, array: Array | None) -> Array | None:
        return None if array is None else self.device.from_host(array)

    def apply(self, x: Array) -> Array:
        return self._trip(self.inner.apply, x)

    def adjoint(self, y: Array) -> Array:
        return self._trip(self.inner.adjoint, y)

    def squared_column_norms(self, weights: Array | None = None) -> Array:
        return self._trip(self.inner.squared_column_norms, weights)

    def squared_row_norms(self, weights: Array) -> Array:
        return self._trip(self.inner.squared_row_norms, weights)

    def to(self, backend: Backend, precision: str) -> LinearMap:
        same = backend is NUMPY and precision == self.precision
        return self if same else self.inner.to(backend, precision)

    def home(self) -> Backend:
        return NUMPY

    def columns(self, index: Array, scale: Array | None = None) -> LinearMap:
        part, costs = self.inner.columns(self._sent(index), self._sent(scale)), self._costs
        if costs.transfer * part.work / cost.DENSE_ENTRY > _FETCHED_TRIPS * costs.trip(0, 0):
            return Resident(part, self.device)
        fetched = part.to(NUMPY, part.precision or "float64")
        fetched.counter = part.counter
        return fetched

    def dense(self) -> Array:
        return self._trip(self.inner.dense)

    def gram(self, weights: Array | None = None, centre: Array | None = None) -> Array:
        return self._trip(self.inner.gram, weights, centre)

    def gram_work(self, columns: int) -> float:
        return self._costs.trip(self.inner.gram_work(columns), self.shape[0] + columns**2)

    def sparse(self) -> Any | None:
        return self.inner.sparse()
