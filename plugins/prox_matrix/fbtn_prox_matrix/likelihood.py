"""The graphical lasso as f + g on the upper triangle, for any method of `solve`."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np

import fbtn_core as fbtn
from fbtn_core.extend import Array, Curvature, Point, SmoothTerm, backend_of, cost, lazy
from fbtn_prox_matrix.symmetric import Entries


def solve_primal(S: Array, penalty: Array, start: Array | None, keywords: Any) -> fbtn.Result:
    backend, f = backend_of(S), _LogLikelihood(S)
    if start is None:
        start = backend.identity(S.shape[0], S) / backend.xp.linalg.diagonal(S)
    g = fbtn.L1(f.entries.copies * f.entries.pick(penalty))
    result = fbtn.solve(f, g, f.entries.pick(start), **keywords)
    return dataclasses.replace(result, x=f.entries.fill(result.x))


class _LogLikelihood(SmoothTerm):
    probe_origin = False  # zero is outside the domain

    def __init__(self, covariance: Array) -> None:
        self.home = backend_of(covariance)
        self.precision = backend_of(covariance).precision(covariance)
        self.entries = Entries(np.ones(covariance.shape, dtype=bool), covariance)
        self.slope = self.entries.copies * self.entries.pick(covariance)
        self.shape = tuple(self.slope.shape)

    def at(self, x: Array) -> Point:
        return _LikelihoodPoint(self, x)


class _LikelihoodPoint(Point):
    term: _LogLikelihood

    def __init__(self, term: _LogLikelihood, x: Array) -> None:
        super().__init__(term, x)
        backend, matrix = backend_of(x), term.entries.fill(x)
        xp, self.value = backend.xp, math.inf
        diagonal = xp.linalg.diagonal(matrix)
        if xp.all(diagonal > 0) and math.isfinite(backend.largest(x)):
            # With a unit diagonal, variables in different units cost no accuracy.
            scale = diagonal**-0.5
            self._values, vectors = backend.eigh(matrix * scale * scale[:, None])
            self._vectors = vectors * scale[:, None]
            if float(self._values[0]) > 0:
                self.value = backend.dot(term.slope, x) - backend.total(
                    xp.log(self._values) + xp.log(diagonal)
                )

    @lazy
    def _inverse(self) -> Array:
        return (self._vectors / self._values) @ self._vectors.T

    @lazy
    def gradient(self) -> Array:
        if self.value == math.inf:
            return self.x * math.nan
        return self.term.slope - self.term.entries.copies * self.term.entries.pick(self._inverse)

    @lazy
    def hessian(self) -> Curvature:
        return _Congruence(
            self._inverse, self.term.entries, backend_of(self.x).xp.ones_like(self.x)
        )


class _Congruence(Curvature):
    """D -> W D W on some entries of a symmetric matrix, each with a scale."""

    def __init__(self, inverse: Array, entries: Entries, scale: Array) -> None:
        order = entries.order
        super().__init__(
            scale.shape[0], scale, 6 * cost.CALL + order**2 * (4 * cost.BLOCK_FLOP * order + 4)
        )
        self._inverse, self._entries, self._scale = inverse, entries, scale
        self._outer = scale * entries.copies

    def apply(self, d: Array) -> Array:
        return self._outer * self._entries.pick(
            self._inverse @ self._entries.fill(self._scale * d) @ self._inverse
        )

    def restrict(self, index: Array, scale: Array | None = None) -> Curvature:
        own = self.backend.take(self._scale, index)
        return _Congruence(
            self._inverse, self._entries.restrict(index), own if scale is None else own * scale
        )

    def diagonal(self) -> Array:
        variances, take = self.backend.xp.linalg.diagonal(self._inverse), self.backend.take
        products = take(variances, self._entries.rows) * take(variances, self._entries.columns)
        return (products + self._entries.pick(self._inverse) ** 2) * self._outer**2 / 2

    def dense(self) -> Array:
        backend, rows, columns = self.backend, self._entries.rows, self._entries.columns
        first, second = backend.take(self._inverse, rows), backend.take(self._inverse, columns)
        straight = backend.take_columns(first, rows) * backend.take_columns(second, columns)
        crossed = backend.take_columns(first, columns) * backend.take_columns(second, rows)
        return (straight + crossed) * (self._outer / 2) * self._outer[:, None]

    def dense_work(self, size: int) -> float:
        return 10 * cost.CALL + 8 * cost.GATHER * size**2
