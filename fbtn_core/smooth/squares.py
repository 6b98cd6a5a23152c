"""Least squares for the length of one solve or path: it keeps its Gram matrix, and uses it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fbtn_core import cost
from fbtn_core.backends import Array
from fbtn_core.backends.models import Entries
from fbtn_core.linalg.curvature import Curvature
from fbtn_core.linalg.identity import IdentityMap
from fbtn_core.linalg.kept_gram import KeptGram
from fbtn_core.prox.base import flat
from fbtn_core.smooth.base import Point, SmoothTerm, between
from fbtn_core.smooth.composition import Composition, ImagePoint
from fbtn_core.smooth.outputs import SameOutputs
from fbtn_core.support.keeper import keep
from fbtn_core.support.lazy import lazy

_LOST_DIGITS = 0.2  # the share of them that may cancel in an expansion
_FEW_CALLS = 3  # a pass over the data that is cheaper than so many calls is not worth saving


def with_memory(term: SmoothTerm, like: Array) -> SmoothTerm:
    """The same function. It must not be shared between threads."""
    if not (isinstance(term, Composition) and term.quadratic):
        return term
    return term if isinstance(term.matrix, IdentityMap) else _Squares(term, like)


class _Anchor(NamedTuple):
    x: Array
    value: float
    gradient: Array
    intercept: Array | None


class _Squares(Composition):
    """Once the whole Gram matrix of tall data is known, points no longer read the data.

    They are expanded about the anchor: the last point that did. Where that would cancel too many
    digits, as on the way to an exact fit, the data is read again.
    """

    anchor: _Anchor | None = None

    def __init__(self, data: Composition, like: Array) -> None:
        vars(self).update(vars(data))
        self.gram = keep(
            (KeptGram, data.matrix, data.loss.weights, data.intercept),
            lambda: KeptGram(data.matrix, data.loss.row_weights, like, data.intercept),
        )
        self.outputs = like.shape[0] // self.gram.size
        self.curvature: Curvature = self.gram
        if self.outputs > 1:
            self.curvature = SameOutputs(self.gram, Entries(self.outputs))
        self._expands = self.gram.tall and (
            data.intercept or self.curvature.work > 2 * _FEW_CALLS * cost.CALL
        )

    @lazy
    def scales(self) -> Array:
        spreads = self.spreads
        return spreads if self.outputs == 1 else self.gram.backend.xp.repeat(spreads, self.outputs)

    def at(self, x: Array) -> Point:
        if self._expands and self.anchor is not None:
            self.gram.charge(self.curvature.work)
            if self.gram.whole and (point := self._expanded(x, self.anchor)):
                return point
        return self.read_at(x)

    def read_at(self, x: Array) -> Point:
        point = _ReadPoint(self, x, self.image(x))
        if self._expands:
            self.anchor = _Anchor(x, point.value, point.gradient, point.intercept)
        return point

    def _expanded(self, x: Array, anchor: _Anchor) -> Point | None:
        assert self.gram.whole is not None
        backend, move = self.gram.backend, x - anchor.x
        shaped = move if self.outputs == 1 else backend.xp.reshape(move, (-1, self.outputs))
        gradient = anchor.gradient + flat(self.gram.whole.apply_many(shaped))
        value = anchor.value + backend.dot(move, anchor.gradient + gradient) / 2
        cancelling = anchor.value + backend.total(self.column_squares @ (shaped * shaped))
        if not cancelling * backend.eps(x) ** _LOST_DIGITS <= value < math.inf:
            return None
        point = _ExpandedPoint(self, x)
        point.value, point.gradient = value, gradient
        if anchor.intercept is not None:
            fall = np.asarray(self._means @ backend.to_host(shaped), backend.precision(x))
            point.intercept = anchor.intercept - backend.from_host(fall)
        return point

    @lazy
    def _means(self) -> Array:
        """Of the user's columns: how the intercept falls with x."""
        means = self.overlaps(None).astype(float) / self.mass
        return means if self.centring is None else means + self.centring.columns


class _SquaresPoint(Point):
    term: _Squares

    @property
    def hessian(self) -> Curvature:  # type: ignore[override]
        return self.term.curvature

    def curvature_scales(self) -> Array:
        return self.term.scales

    def dual_slack(self, t: float) -> float:
        return (1 - t) ** 2 * self.value


class _ReadPoint(_SquaresPoint, ImagePoint):  # type: ignore[misc]
    def blend(self, other: Point, t: float) -> Point:
        if isinstance(other, _ReadPoint):
            return super().blend(other, t)
        return self.term.at(between(self.x, other.x, t))


class _ExpandedPoint(_SquaresPoint):
    def refined(self) -> Point:
        return self.term.read_at(self.x)

    def gradient_magnitudes(self) -> Array | None:
        return self.refined().gradient_magnitudes()
