"""A smooth term as a function of z, where x = scale * z."""

from __future__ import annotations

from typing import Self

from fbtn_core.backends import Array
from fbtn_core.linalg.curvature import Curvature, Rescaled
from fbtn_core.smooth.base import Point, SmoothTerm
from fbtn_core.support.lazy import lazy


class InUnits(SmoothTerm):
    def __init__(self, f: SmoothTerm, scale: Array) -> None:
        self.f, self.scale = f, scale

    def at(self, x: Array) -> Point:
        return PointInUnits(self, self.f.at(self.scale * x))


class PointInUnits(Point):
    """`original` is the same point in the user's units."""

    term: InUnits

    def __init__(self, term: InUnits, original: Point) -> None:
        super().__init__(term, original.x / term.scale)
        self.original, self.value = original, original.value

    @lazy
    def gradient(self) -> Array:
        return self.term.scale * self.original.gradient

    @lazy
    def hessian(self) -> Curvature:
        return Rescaled(self.original.hessian, self.term.scale)

    def blend(self, other: Self, t: float) -> Point:
        return PointInUnits(self.term, self.original.blend(other.original, t))
