"""A quadratic function given by its slope and Hessian at one point: a model of f."""

from __future__ import annotations

from typing import Self

from fbtn_core.backends import Array, backend_of
from fbtn_core.linalg.curvature import Curvature
from fbtn_core.smooth.base import Point, SmoothTerm, between
from fbtn_core.support.lazy import lazy


class QuadraticPoint(Point):
    """A quadratic function at x. Its gradient is affine in x, so blends cost no product."""

    term: Expansion

    def __init__(self, term: Expansion, x: Array, gradient: Array) -> None:
        super().__init__(term, x)
        self.gradient, self.hessian = gradient, term.curvature

    @lazy
    def move(self) -> Array:
        return self.x - self.term.origin

    @lazy
    def value(self) -> float:
        dot = backend_of(self.x).dot
        return (dot(self.move, self.gradient) + dot(self.move, self.term.slope)) / 2

    def gradient_magnitudes(self) -> Array | None:
        products = self.hessian._row_sizes(self.move)
        return None if products is None else products + abs(self.term.slope)

    def blend(self, other: Self, t: float) -> Point:
        gradient = between(self.gradient, other.gradient, t)
        return QuadraticPoint(self.term, between(self.x, other.x, t), gradient)


class Expansion(SmoothTerm):
    """slope'd + d'Hd/2 with d = x - origin, on flat vectors."""

    quadratic = True
    _shows_arguments = False  # one is built for every model

    def __init__(self, curvature: Curvature, slope: Array, origin: Array | float = 0.0) -> None:
        self.curvature, self.slope, self.origin = curvature, slope, origin

    def at(self, x: Array) -> Point:
        move = x - self.origin
        point = QuadraticPoint(self, x, self.curvature.apply(move) + self.slope)
        point.move = move
        return point
