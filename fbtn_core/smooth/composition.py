"""The smooth term loss(Ax), with an optional intercept, for data held in this process."""

from __future__ import annotations

import math
from typing import Self

from fbtn_core.backends import Array, LinearMap, backend_of, namespace
from fbtn_core.linalg.curvature import Curvature
from fbtn_core.linalg.gram import Gram
from fbtn_core.linalg.maps import checked_column_norms
from fbtn_core.prox.base import flat
from fbtn_core.smooth.base import Point, SmoothTerm, between
from fbtn_core.smooth.intercept import best_intercept
from fbtn_core.smooth.losses import Loss, SampleHessian
from fbtn_core.smooth.outputs import ManyOutputs
from fbtn_core.support.lazy import lazy


class Composition(SmoothTerm):
    """min over c of loss(Ax + c), or loss(Ax)."""

    has_conjugate = True

    def __init__(self, matrix: LinearMap, loss: Loss, intercept: bool) -> None:
        self.matrix, self.loss, self.intercept = matrix, loss, intercept
        self.quadratic = loss.quadratic
        self.shape = (matrix.shape[1], *loss.targets.shape[1:])
        self.column_squares = checked_column_norms("A", matrix)
        if intercept:
            backend, rows = backend_of(self.column_squares), matrix.shape[0]
            sums = matrix.adjoint(backend.full(rows, 1.0, self.column_squares))
            self.column_squares = spread_about_mean(self.column_squares, sums, rows)

    def at(self, x: Array) -> Point:
        assert self.shape is not None
        unknowns = x if len(self.shape) == 1 else namespace(x).reshape(x, self.shape)
        return _ImagePoint(self, x, self.matrix.apply(unknowns))


def spread_about_mean(squares: Array, sums: Array, rows: int) -> Array:
    """Each column's sum of squares about its mean; about zero for a column that is constant."""
    backend = backend_of(squares)
    spread = squares - sums * sums / rows
    return backend.xp.where(spread > backend.eps(squares) ** (2 / 3) * squares, spread, squares)


def curvature_scales(squares: Array, mean_curvature: float, size: int) -> Array:
    """The Hessian's diagonal if all samples had the mean curvature."""
    scales = mean_curvature * squares
    outputs = size // squares.shape[0]
    return scales if outputs == 1 else namespace(squares).repeat(scales, outputs)


class _ImagePoint(Point):
    """Keeps the image Ax, so that points on a line through two others cost no product."""

    term: Composition

    def __init__(
        self, term: Composition, x: Array, image: Array, guess: Array | None = None
    ) -> None:
        super().__init__(term, x)
        self._image = self._z = image
        if term.intercept:
            self.intercept = best_intercept(term.loss, image, guess)
            self._z = image + self.intercept

    @lazy
    def value(self) -> float:
        return self.term.loss.value(self._z)

    @lazy
    def _slopes(self) -> Array:
        return self.term.loss.gradient(self._z)

    @lazy
    def gradient(self) -> Array:
        slopes = self._slopes
        if self.term.intercept:
            # The slopes sum to zero; what rounding leaves would be amplified by A's column means.
            slopes = slopes - self._shares * namespace(slopes).sum(slopes, axis=0)
        return flat(self.term.matrix.adjoint(slopes))

    @lazy
    def _sample_hessian(self) -> SampleHessian:
        return self.term.loss.hessian(self._z)

    @lazy
    def _shares(self) -> Array:
        xp, diagonal = namespace(self._z), self._sample_hessian.diagonal
        mass = xp.sum(diagonal, axis=0)
        return diagonal / xp.where(mass > 0, mass, 1.0)

    @lazy
    def hessian(self) -> Curvature:
        return image_hessian(
            self.term.matrix, self.term.loss, self._sample_hessian, self.x, self.term.intercept
        )

    def blend(self, other: Self, t: float) -> Point:
        image = between(self._image, other._image, t)
        guess = between(self.intercept, other.intercept, t) if self.term.intercept else None
        point = _ImagePoint(self.term, between(self.x, other.x, t), image, guess)
        if self.term.quadratic:
            point.gradient = between(self.gradient, other.gradient, t)
        return point

    def curvature_scales(self) -> Array:
        total, diagonal = backend_of(self.x).total, self._sample_hessian.diagonal
        secant = self.term.loss.secant_curvature(self.value, total(abs(self._slopes)))
        mean = max(total(diagonal), secant) / math.prod(diagonal.shape)
        return curvature_scales(self.term.column_squares, mean, self.x.shape[0])

    def dual_slack(self, t: float) -> float:
        return self.term.loss.slack(self._z, t)


def image_hessian(
    matrix: LinearMap, loss: Loss, samples: SampleHessian, like: Array, centred: bool
) -> Curvature:
    """A'WA for the loss's Hessian W, with the intercept eliminated if `centred`."""
    if samples.diagonal.ndim == 2:
        return ManyOutputs(matrix, samples, like, centred)
    plain = loss.quadratic and loss.weights is None
    return Gram(matrix, None if plain else samples.diagonal, like, centred)
