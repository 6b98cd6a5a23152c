"""The identity as a stored matrix whose products cost nothing."""

from __future__ import annotations

from typing import Any

import scipy

from fbtn_core import cost
from fbtn_core.backends import Array, Backend, LinearMap
from fbtn_core.support.lazy import lazy
from fbtn_core.support.meter import count


class IdentityMap(LinearMap):
    stored = True

    def __init__(self, backend: Backend, size: int, precision: str) -> None:
        self._backend, self.shape, self.precision = backend, (size, size), precision
        self.work = cost.CALL

    @lazy
    def _entries(self) -> Any:
        return scipy.sparse.eye_array(self.shape[0], dtype=self.precision, format="csc")

    @lazy
    def _stored(self) -> LinearMap:
        return self._backend.sparse_map(self._entries)

    def apply(self, x: Array) -> Array:
        count(self.counter)
        return x

    def adjoint(self, y: Array) -> Array:
        return self.apply(y)

    def squared_column_norms(self, weights: Array | None = None) -> Array:
        xp, device = self._backend.xp, self._backend.device
        dtype = getattr(xp, self.precision or self._backend.widest())
        return xp.ones(self.shape[0], dtype=dtype, device=device) if weights is None else weights

    def squared_row_norms(self, weights: Array) -> Array:
        return weights

    def to(self, backend: Backend, precision: str) -> LinearMap:
        same = backend is self._backend and precision == self.precision
        return self if same else IdentityMap(backend, self.shape[0], precision)

    def home(self) -> Backend:
        return self._backend

    def columns(self, index: Array, scale: Array | None = None) -> LinearMap:
        return self._stored.columns(index, scale)

    def dense(self) -> Array:
        return self._stored.dense()

    def gram(self, weights: Array | None = None, centre: Array | None = None) -> Array:
        return self._stored.gram(weights, centre)

    def gram_work(self, columns: int) -> float:
        return self._stored.gram_work(columns)

    def sparse(self) -> Any:
        return self._entries
