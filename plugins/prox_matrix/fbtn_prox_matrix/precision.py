"""Sparse inverse covariance, by proximal Newton on the upper triangle."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np

import fbtn_core as fbtn
from fbtn_core.extend import (
    Array,
    Curvature,
    Point,
    SmoothTerm,
    backend_of,
    cost,
    lazy,
    real_array,
    weights,
)
from fbtn_prox_matrix.spectral import symmetric_part
from fbtn_prox_matrix.symmetric import Entries, symmetric_matrix


def graphical_lasso(S: Any, weight: Any, **keywords: Any) -> fbtn.Result:
    """Minimise tr(SX) - log det X + weight Σ |X[i, j]| over i ≠ j.

    Parameters
    ----------
    S : array
        A covariance matrix; it may be singular.
    weight : float or array
        One number, or a symmetric matrix whose diagonal is ignored.
    **keywords
        Passed on to ``solve``. A callback sees the upper triangle of X as a vector.

    Returns
    -------
    Result
        ``x`` is the precision matrix: positive definite, with exact zeros.
    """
    covariance = symmetric_matrix("S", S)
    backend, f = backend_of(covariance), _LogLikelihood(covariance)
    xp, entries = backend.xp, f.entries
    if not xp.all(xp.linalg.diagonal(covariance) > 0):
        raise ValueError("S must have a positive diagonal; drop the variables that are constant")

    def picked(name: str, matrix: Array) -> Array:
        if tuple(matrix.shape) != tuple(covariance.shape):
            raise ValueError(
                f"{name} has shape {tuple(matrix.shape)}, but S has {tuple(covariance.shape)}"
            )
        return entries.pick(
            backend.adopt(symmetric_part(matrix), backend_of(matrix), f.precision or "float64")
        )

    penalty = weights("weight", weight, infinite=True)
    penalty = penalty if isinstance(penalty, float) else picked("weight", penalty)
    g = fbtn.L1(xp.where(entries.copies == 1, 0.0, entries.copies * penalty))
    earlier, given = keywords.pop("warm_start", None), keywords.pop("x0", None)
    given = earlier.x if given is None and earlier is not None else given
    if given is None:
        given = backend.identity(entries.order, covariance) / xp.linalg.diagonal(covariance)
    result = fbtn.solve(
        f, g, picked("the starting point", real_array("x0", given, ndim=(2,))), **keywords
    )
    return dataclasses.replace(result, x=entries.fill(result.x))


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
