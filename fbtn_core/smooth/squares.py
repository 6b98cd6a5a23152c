"""Least squares for the length of one solve or path: it keeps its Gram matrix, and uses it."""

from __future__ import annotations

import math
from typing import Self

from fbtn_core import cost
from fbtn_core.backends import Array, backend_of
from fbtn_core.backends.models import Entries
from fbtn_core.linalg.curvature import Curvature
from fbtn_core.linalg.identity import IdentityMap
from fbtn_core.linalg.kept_gram import KeptGram
from fbtn_core.prox.base import flat
from fbtn_core.smooth.base import Point, SmoothTerm
from fbtn_core.smooth.composition import Composition
from fbtn_core.smooth.outputs import SameOutputs
from fbtn_core.support.lazy import lazy

_LOST_DIGITS = 0.2  # the share of them that may cancel in an expansion
_FEW_CALLS = 3  # a pass over the data that is cheaper than so many calls is not worth saving


def with_memory(term: SmoothTerm, like: Array) -> SmoothTerm:
    """The same function. It must not be shared between threads."""
    if not (isinstance(term, Composition) and term.quadratic):
        return term
    return term if isinstance(term.matrix, IdentityMap) else _Squares(term, like)


class _Squares(SmoothTerm):
    """Once the whole Gram matrix of tall data is known, points no longer read the data.

    They are expanded about the anchor: the last point that did. Where that would cancel too many
    digits, as on the way to an exact fit, the data is read again.
    """

    quadratic = has_conjugate = True

    def __init__(self, data: Composition, like: Array) -> None:
        self.data, self.shape = data, data.shape
        self.gram = KeptGram(data.matrix, data.loss.row_weights, like, data.intercept)
        self.outputs = like.shape[0] // self.gram.size
        self.hessian: Curvature = self.gram
        if self.outputs > 1:
            self.hessian = SameOutputs(self.gram, Entries(self.outputs))
        self._expands = self.gram.tall and (
            data.intercept or self.hessian.work > 2 * _FEW_CALLS * cost.CALL
        )
        self._anchor: Point | None = None

    def at(self, x: Array) -> Point:
        if self._expands and self._anchor is not None:
            self.gram.charge(self.hessian.work)
            if self.gram.whole and (point := self._expanded(x, self._anchor)):
                return point
        return self.read_at(x)

    def read_at(self, x: Array) -> Point:
        self._anchor = self.data.at(x)
        return _ReadPoint(self, self._anchor)

    def _expanded(self, x: Array, anchor: Point) -> Point | None:
        assert self.gram.whole is not None
        backend, move = self.gram.backend, x - anchor.x
        shaped = move if self.outputs == 1 else backend.xp.reshape(move, (-1, self.outputs))
        gradient = anchor.gradient + flat(self.gram.whole.apply_many(shaped))
        value = anchor.value + backend.dot(move, anchor.gradient + gradient) / 2
        cancelling = anchor.value + backend.total(self.data.column_squares @ (shaped * shaped))
        if not cancelling * backend.eps(x) ** _LOST_DIGITS <= value < math.inf:
            return None
        return _ExpandedPoint(self, x, value, gradient, anchor)

    @lazy
    def means(self) -> Array:
        """Of the user's columns: how the intercept falls with x."""
        data = self.data
        means = data.overlaps(None).astype(float) / data.mass
        return means if data.centring is None else means + data.centring.columns


class _SquaresPoint(Point):
    term: _Squares

    def __init__(self, term: _Squares, x: Array) -> None:
        super().__init__(term, x)
        self.hessian = term.hessian

    def curvature_scales(self) -> Array:
        spreads, outputs = self.term.data.spreads, self.term.outputs
        return spreads if outputs == 1 else backend_of(spreads).xp.repeat(spreads, outputs)

    def dual_slack(self, t: float) -> float:
        return (1 - t) ** 2 * self.value


class _ReadPoint(_SquaresPoint):
    def __init__(self, term: _Squares, read: Point) -> None:
        super().__init__(term, read.x)
        self._read, self.intercept = read, read.intercept

    @lazy
    def value(self) -> float:
        return self._read.value

    @lazy
    def gradient(self) -> Array:
        return self._read.gradient

    def blend(self, other: Self, t: float) -> Point:
        if not isinstance(other, _ReadPoint):
            return super().blend(other, t)
        return _ReadPoint(self.term, self._read.blend(other._read, t))

    def gradient_magnitudes(self) -> Array | None:
        return self._read.gradient_magnitudes()


class _ExpandedPoint(_SquaresPoint):
    def __init__(
        self, term: _Squares, x: Array, value: float, gradient: Array, anchor: Point
    ) -> None:
        super().__init__(term, x)
        self.value, self.gradient = value, gradient
        if anchor.intercept is not None:
            backend = term.gram.backend
            fall = term.means @ backend.to_host(x - anchor.x).reshape(term.shape)
            self.intercept = anchor.intercept - backend.from_host(fall.astype(backend.precision(x)))

    def refined(self) -> Point:
        return self.term.read_at(self.x)

    def gradient_magnitudes(self) -> Array | None:
        return self.refined().gradient_magnitudes()
