"""The smooth term loss(Ax), with an optional intercept, for data held in this process."""

from __future__ import annotations

import math
from typing import Self, cast

import numpy as np

from fbtn_core.backends import Array, Backend, LinearMap, backend_of, clip, namespace
from fbtn_core.linalg.curvature import Curvature, Diagonal
from fbtn_core.linalg.gram import Gram, TiedGram
from fbtn_core.linalg.identity import IdentityMap
from fbtn_core.linalg.maps import (
    OperatorMap,
    check_entries,
    checked_column_norms,
    root_of_squares,
    takes_arrays_of,
)
from fbtn_core.prox.base import Shape, flat
from fbtn_core.smooth.base import Point, SmoothTerm, Stored, between
from fbtn_core.smooth.design import (
    Design,
    Move,
    Rows,
    first_row,
    least_reached,
    restored_intercept,
    sample,
)
from fbtn_core.smooth.intercept import best_intercept, intercept_change
from fbtn_core.smooth.loss import SampleHessian, SampleLoss, column_sums
from fbtn_core.smooth.outputs import ManyOutputs
from fbtn_core.support.lazy import lazy
from fbtn_core.support.meter import uncounted


class Composition(SmoothTerm, Design):
    """min over c of loss(Ax + c), or loss(Ax)."""

    _shows_arguments = False
    centring: Move | None = None  # what the intercept has to make up for

    def __init__(self, matrix: LinearMap, loss: SampleLoss, intercept: bool) -> None:
        self.loss, self.intercept, self.quadratic = loss, intercept, loss.quadratic
        self.has_conjugate, self.trusted = loss.has_conjugate, loss.trusted
        self.has_targets, self.linear_beyond = loss.of_residuals, loss.linear_beyond
        self.shape = (matrix.shape[1], *loss.targets.shape[1:])
        self.matrix, self.mass = matrix, loss.mass
        home = matrix.home() or backend_of(loss.targets)
        if takes_arrays_of(home, matrix):
            self._take(matrix, home)

    def for_shape(self, shape: Shape, like: Array) -> Self:
        checked = super().for_shape(shape, like)
        if "_like" not in vars(self):  # an operator has waited for its arrays
            (checked := self.replaced())._take(self.matrix, backend_of(like))
        return checked

    def _take(self, matrix: LinearMap, home: Backend) -> None:
        weights, precision = self.loss.row_weights, matrix.precision or "float64"
        if weights is not None:
            weights = home.adopt(weights, backend_of(weights), precision)
        self.matrix = matrix = matrix if matrix.stored else matrix.to(home, precision)
        self._like, self._weights = home.from_host(np.zeros(1, precision)), weights
        for name in ("column_squares", "spreads"):
            vars(self).pop(name, None)
        if isinstance(matrix, OperatorMap):  # its norms take probes, and PDHG has no need of them
            check_entries("A", matrix)
        else:
            self.column_squares = checked_column_norms("A", matrix, weights)
        if self.intercept:
            ones = home.full(matrix.shape[0], 1.0, self._like)
            self._sums = matrix.adjoint(ones if weights is None else weights)

    @lazy
    def column_squares(self) -> Array:
        with uncounted():
            return checked_column_norms("A", self.matrix, self._weights)

    @lazy
    def spreads(self) -> Array:
        squares = self.column_squares
        return spread_about_mean(squares, self._sums, self.mass) if self.intercept else squares

    def at(self, x: Array) -> Point:
        return ImagePoint(self, x, self.image(x))

    def _stored(self) -> Stored | None:
        return Stored(None, None, self.matrix, self.loss, self.intercept, self.centring is not None)

    def _first_guess(self, zeros: Array) -> Array | None:
        """If the rates must be positive: the constant x whose rates add up to the counts."""
        if not self.loss.is_positive:
            return None
        backend, loss = backend_of(zeros), self.loss
        gain = backend.total(self.image(zeros + 1) - (0.0 if loss.offset is None else loss.offset))
        return zeros + (backend.total(loss.targets) / gain if gain else 0.0)

    def image(self, x: Array) -> Array:
        assert self.shape is not None
        image = self.matrix.apply(
            x if len(self.shape) == 1 else namespace(x).reshape(x, self.shape)
        )
        return image if self.loss.offset is None else image + self.loss.offset

    def on_columns(self, index: Array) -> Composition:
        """The function of these entries of x, when the others are zero."""
        part = Composition(self.matrix.columns(index), self.loss, self.intercept)
        if self.centring is not None:
            columns = self.centring.columns[backend_of(index).to_host(index)]
            part.centring = self.centring._replace(columns=columns)
        return part

    @property
    def _rows(self) -> Rows:
        return Rows(self.matrix, self.loss.row_weights, self._like)

    def squares(self) -> tuple[Array, float]:
        return backend_of(self.column_squares).to_host(self.column_squares), self.mass

    def first_row(self) -> Array:
        return first_row(self.matrix, self.loss.row_weights, self._like)

    def overlaps(self, anchor: int | None) -> Array:
        if anchor is None and self.intercept:
            return backend_of(self._sums).to_host(self._sums)
        return self._rows.overlaps(anchor)

    def some_targets(self, anchor: int | None) -> Array:
        if anchor is None and self.loss.weights is None:
            return sample(self.loss.targets)
        return self._rows.sample(self.loss.targets, anchor)

    def moved(self, move: Move) -> Self:
        matrix, lost = self._rows.moved(move)
        loss = (
            self.loss.replaced(targets=self.loss.targets - lost) if self.has_targets else self.loss
        )
        twin = self.replaced(loss=loss, centring=move.after(self.centring))
        if matrix is not self.matrix:
            twin._take(matrix, backend_of(self._like))
        return twin

    def clipped(self, radius: float) -> tuple[Self, float]:
        loss, targets = self.loss, self.loss.targets
        if loss.target_size <= radius:
            return self, 0.0
        near = clip(targets, -radius, radius)
        lost = backend_of(targets).total(loss.weighted(abs(targets - near)))
        return self.replaced(loss=loss.replaced(targets=near)), lost * (loss.linear_beyond or 0.0)

    def nearest_reached(self, x: Array, radius: float) -> float:
        z = cast(ImagePoint, self.clipped(radius)[0].at(x)).fit.z
        return self.reached_from(z, radius)

    def reached_from(self, z: Array, radius: float) -> float:
        used = self.loss.weighted(namespace(z).ones_like(z)) > 0
        return least_reached(used, self.loss.targets, z, radius, self.linear_beyond or 0.0)


def spread_about_mean(squares: Array, sums: Array, mass: float) -> Array:
    """Each column's sum of squares about its mean; about zero for a column that is constant."""
    backend = backend_of(squares)
    spread = squares - sums * (sums / (mass or 1.0))
    return backend.xp.where(spread > backend.eps(squares) ** (2 / 3) * squares, spread, squares)


def curvature_scales(squares: Array, mean_curvature: float, size: int) -> Array:
    """The Hessian's diagonal if all samples had the mean curvature."""
    scales = mean_curvature * squares
    outputs = size // squares.shape[0]
    return scales if outputs == 1 else namespace(squares).repeat(scales, outputs)


class ImagePoint(Point):
    """Keeps the image Ax, so that points on a line through two others cost no product."""

    term: Composition

    def __init__(
        self, term: Composition, x: Array, image: Array, guess: Array | None = None
    ) -> None:
        super().__init__(term, x)
        self._image, loss = image, term.loss
        if not term.intercept or loss.ignores_shift:
            self.fit = loss.at(image)
            return
        self._intercept, self.fit = best_intercept(loss, image, guess)
        intercept = self._intercept
        if term.centring is not None:
            backend = backend_of(x)
            on_host = backend.to_host(intercept), backend.to_host(x).reshape(term.shape)
            intercept = backend.from_host(restored_intercept(*on_host, term.centring))
        self.intercept = loss.preferred(intercept)

    @lazy
    def value(self) -> float:
        return self.fit.value

    @property
    def slopes(self) -> Array:
        """The gradient is A' times these."""
        slopes = self.fit.slopes
        if self.term.intercept:
            # They sum to zero; what rounding leaves would be amplified by A's column means.
            slopes = slopes - self._shares * column_sums(slopes)
        return slopes

    @lazy
    def gradient(self) -> Array:
        return flat(self.term.matrix.adjoint(self.slopes))

    def _release(self) -> None:
        vars(self).pop("gradient", None)

    @lazy
    def _shares(self) -> Array:
        diagonal = self.fit.hessian.diagonal
        mass = column_sums(diagonal)
        return diagonal / namespace(mass).where(mass > 0, mass, 1.0)

    @lazy
    def hessian(self) -> Curvature:
        term = self.term
        return image_hessian(term.matrix, term.loss, self.fit.hessian, self.x, term.intercept)

    def _moved_to(self, x: Array) -> Point:
        term = self.term
        if self.intercept is None or term.loss.exact_guess:
            return term.at(x)
        image = term.image(x)
        change = intercept_change(self.fit.hessian, image - self._image)
        return ImagePoint(term, x, image, self._intercept + change)

    def blend(self, other: Self, t: float) -> Point:
        image = between(self._image, other._image, t)
        guess = None if self.intercept is None else between(self._intercept, other._intercept, t)
        point = type(self)(self.term, between(self.x, other.x, t), image, guess)
        if self.term.quadratic:
            point.gradient = between(self.gradient, other.gradient, t)
        return point

    def curvature_scales(self) -> Array:
        total, diagonal = backend_of(self.x).total, self.fit.hessian.diagonal
        secant = self.term.loss.secant_curvature(self.value, total(abs(self.fit.slopes)))
        mean = max(total(diagonal), secant) / (
            self.term.mass * math.prod(diagonal.shape[1:]) or 1.0
        )
        return curvature_scales(self.term.spreads, mean, self.x.shape[0])

    def gradient_magnitudes(self) -> Array:
        term, xp, slopes = self.term, namespace(self.x), abs(self.fit.slopes)
        # Each slope carries the rounding of its prediction.
        sizes = xp.max(xp.reshape(abs(self.x), (term.matrix.shape[1], -1)), axis=1)
        predictions = root_of_squares(term.matrix.squared_row_norms, sizes)
        predictions = predictions if slopes.ndim == 1 else predictions[:, None]
        slopes = slopes + self.fit.hessian.diagonal * (predictions + abs(self.fit.z))
        return gradient_squares(term.matrix, slopes) ** 0.5

    def dual_slack(self, t: float) -> float:
        return self.fit.slack(t)


def gradient_squares(matrix: LinearMap, slopes: Array) -> Array:
    """For each entry of A' slopes, the sum of the squares of the products that it adds up."""
    xp = namespace(slopes)
    if slopes.ndim == 1:
        return matrix.squared_column_norms(slopes * slopes)
    return xp.repeat(matrix.squared_column_norms(xp.max(slopes * slopes, axis=1)), slopes.shape[1])


def image_hessian(
    matrix: LinearMap, loss: SampleLoss, samples: SampleHessian, like: Array, centred: bool
) -> Curvature:
    """A'WA for the loss's Hessian W, with the intercept eliminated if `centred`."""
    if samples.ties_samples:
        return TiedGram(matrix, samples.apply, samples.diagonal, like)
    if samples.diagonal.ndim == 2:
        return ManyOutputs(matrix, samples, like, centred)
    if isinstance(matrix, IdentityMap) and not centred:
        return Diagonal(samples.diagonal)
    plain = loss.quadratic and loss.weights is None
    return Gram(matrix, None if plain else samples.diagonal, like, centred)
