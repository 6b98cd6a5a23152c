"""Matrices one below the other, in other units, without a copy of any."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from fbtn_core.backends import Array, Backend, LinearMap


class Stack(LinearMap):
    """diag(row_unit) [matrices] diag(unit), on the host's vectors in double precision."""

    stored, precision = True, "float64"

    def __init__(self, matrices: Sequence[LinearMap], row_unit: Array, unit: Array) -> None:
        self._matrices, self._row_unit, self._unit = matrices, row_unit, unit
        self.shape, self.work = (len(row_unit), len(unit)), sum(each.work for each in matrices)
        self.remote = any(each.remote for each in matrices)

    def _with_rows(self, per_row: Array) -> Iterator[tuple[LinearMap, Array]]:
        ends = np.cumsum([each.shape[0] for each in self._matrices])
        return zip(self._matrices, np.split(per_row, ends[:-1]), strict=True)

    def _weights(self, weights: Array | None) -> Iterator[tuple[LinearMap, Array]]:
        return self._with_rows(self._row_unit**2 * (1.0 if weights is None else weights))

    def apply(self, x: Array) -> Array:
        x = self._unit * x
        return self._row_unit * np.concatenate([each.apply(x) for each in self._matrices])

    def adjoint(self, y: Array) -> Array:
        adjoints = (each.adjoint(own) for each, own in self._with_rows(self._row_unit * y))
        return self._unit * sum(adjoints)

    def squared_column_norms(self, weights: Array | None = None) -> Array:
        return self._unit**2 * sum(m.squared_column_norms(w) for m, w in self._weights(weights))

    def squared_row_norms(self, weights: Array) -> Array:
        norms = [each.squared_row_norms(self._unit**2 * weights) for each in self._matrices]
        return self._row_unit**2 * np.concatenate(norms)

    def to(self, backend: Backend, precision: str) -> LinearMap:
        return self

    def dense(self) -> Array:
        entries = np.concatenate([each.dense() for each in self._matrices], dtype=float)
        entries *= self._row_unit[:, None]
        entries *= self._unit
        return entries

    def gram(self, weights: Array | None = None, centre: Array | None = None) -> Array:
        assert centre is None
        total = sum(each.gram(own) for each, own in self._weights(weights))
        return total * self._unit * self._unit[:, None]

    def gram_work(self, columns: int) -> float:
        return sum(each.gram_work(columns) for each in self._matrices)
