"""Any term that is piecewise quadratic by entry, given by its table of `Pieces`."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import numpy as np

from fbtn_core import inputs
from fbtn_core.backends import Array, Pieces, all_zero, backend_of, clip
from fbtn_core.linalg.eigenform import Eigenform
from fbtn_core.prox.base import Growth, Prox, Shape, StructuredTerm, flat
from fbtn_core.prox.box import Box, unchecked_box
from fbtn_core.prox.entrywise import Entrywise
from fbtn_core.support.lazy import lazy
from fbtn_core.term import Verbatim


class Piecewise(Entrywise):
    """The function that `Pieces` describes, on flat vectors of the size of `like`, plus `floor`.

    Its prox never subtracts the kink, so it is exact however far away that lies.
    """

    powers: ClassVar[dict[str, int]] = {
        "lower": -1,
        "upper": -1,
        "kink": -1,
        "left": 1,
        "right": 1,
        "ridge": 2,
    }

    _shows_arguments = False  # it is built in each solve

    def __init__(self, pieces: Pieces, like: Array, floor: float = 0.0) -> None:
        backend = backend_of(like)
        xp, zeros = backend.xp, backend.xp.zeros_like(like)
        lower, upper, kink, left, right, self.ridge = (
            zeros + (each if isinstance(each, float) else xp.astype(each, like.dtype, copy=False))
            for each in pieces
        )
        if backend.largest(right - left) == math.inf:  # such a slope is a bound at the kink
            lower = xp.where(left == -math.inf, xp.maximum(lower, kink), lower)
            upper = xp.where(right == math.inf, xp.minimum(upper, kink), upper)
            right = xp.where(right < math.inf, right, xp.where(left > -math.inf, left, 0.0))
            left = xp.where(left > -math.inf, left, right)
        self.lower, self.upper, self.kink, self.left, self.right = lower, upper, kink, left, right
        self.floor = floor

    @lazy
    def finite(self) -> bool:
        return bool(
            backend_of(self.kink).xp.all((self.lower == -math.inf) & (self.upper == math.inf))
        )

    @lazy
    def growth(self) -> Growth:
        xp, (open_below, open_above) = backend_of(self.kink).xp, self._linear_ends()
        if not xp.any(open_below | open_above):
            return Growth.SUPERLINEAR
        level = xp.any((open_below & (self.left >= 0)) | (open_above & (self.right <= 0)))
        return Growth.UNKNOWN if level else Growth.LINEAR

    @classmethod
    def of(cls, term: StructuredTerm, like: Array) -> Piecewise:
        """The same function as a term that has pieces, constant included."""
        if isinstance(term, Piecewise):
            return term
        return cls(term.pieces() or Pieces(), like, constant_of(term, like))

    @classmethod
    def shifted(cls, term: StructuredTerm, offset: Array) -> Piecewise | None:
        """x -> term(x - offset), if the term is piecewise linear by entry."""
        pieces = term.pieces()
        if pieces is None or backend_of(offset).largest(0 * offset + pieces.ridge):
            return None
        plain = cls.of(term, offset)
        moved = {name: getattr(plain, name) + offset for name in ("lower", "upper", "kink")}
        return plain.replaced(**moved)

    def _linear_ends(self) -> tuple[Array, Array]:
        """The entries that go on in a straight line for ever: downwards, and upwards."""
        straight = self.ridge == 0
        return straight & (self.lower == -math.inf), straight & (self.upper == math.inf)

    def _value_inside(self, x: Array) -> float:
        backend, offset = backend_of(x), x - self.kink
        bent = backend.total(backend.xp.maximum(self.left * offset, self.right * offset))
        return bent + backend.dot(self.ridge * x, x) / 2 + self.floor

    def value(self, x: Array) -> float:
        inside = backend_of(x).xp.all((x >= self.lower) & (x <= self.upper))
        return self._value_inside(x) if inside else math.inf

    def proximal(self, v: Array, gamma: float) -> Prox:
        above, below, shrinkage = v - gamma * self.right, v - gamma * self.left, 1.0
        if backend_of(v).largest(self.ridge):
            shrinkage = 1 + gamma * self.ridge
            above, below = above / shrinkage, below / shrinkage
        unbounded = clip(self.kink, above, below)
        point = unbounded if self.finite else clip(unbounded, self.lower, self.upper)

        def eigenform() -> Eigenform:
            moves = (above >= self.kink) | (below <= self.kink)
            moves = moves & (unbounded > self.lower) & (unbounded < self.upper)
            return Eigenform(backend_of(v).as_real(moves, v) / shrinkage)

        return Prox(point, lambda: self._value_inside(point), eigenform=eigenform)

    def conjugate(self, u: Array) -> tuple[float, float]:
        backend = backend_of(u)
        xp, (open_below, open_above) = backend.xp, self._linear_ends()
        down = u / xp.where(open_below, self.left, -math.inf)
        up = u / xp.where(open_above, self.right, math.inf)
        t = 1 / max(float(xp.max(xp.maximum(down, up))), 1.0)
        u, curved = t * u, self.ridge > 0
        ridge = xp.where(curved, self.ridge, 1.0)
        best = xp.where((u > self.right) & ~open_above, self.upper, self.kink)
        best = xp.where((u < self.left) & ~open_below, self.lower, best)
        stationary = clip(self.kink, (u - self.right) / ridge, (u - self.left) / ridge)
        best = clip(xp.where(curved, stationary, best), self.lower, self.upper)
        return t, backend.dot(u, best) - self._value_inside(best)

    def pieces(self) -> Pieces:
        return Pieces(self.lower, self.upper, self.kink, self.left, self.right, self.ridge)


def constant_of(term: StructuredTerm, like: Array) -> float:
    """What the value of a term has beyond its pieces."""
    if term._is_its_pieces:
        return 0.0
    if isinstance(term, Piecewise):
        return term.floor
    plain = Piecewise(term.pieces() or Pieces(), like)
    corner = clip(plain.kink, plain.lower, plain.upper)
    return term.value(corner) - plain.value(corner)


def with_bounds(term: StructuredTerm, lower: Array, upper: Array) -> StructuredTerm:
    """A term that has pieces, within these bounds and not its own. A box stays a `Box`."""
    pieces, floor = term.pieces() or Pieces(), constant_of(term, lower)
    if all_zero(pieces.left, pieces.right, pieces.ridge, floor):
        return unchecked_box(lower, upper)
    return Piecewise(pieces._replace(lower=lower, upper=upper), lower, floor)


class PiecewiseQuadratic(StructuredTerm):
    """Σ max(left (x - kink), right (x - kink)) + ridge x²/2 on lower ≤ x ≤ upper.

    Each argument is one number, or one per entry. Unlike a sum of simpler terms, it takes new
    values of its parameters without being built again.
    """

    _fields_of: ClassVar[Verbatim] = {name: [(name, 1)] for name in Pieces._fields}

    def __init__(
        self,
        lower: Any = -math.inf,
        upper: Any = math.inf,
        kink: Any = 0.0,
        left: Any = 0.0,
        right: Any = 0.0,
        ridge: Any = 0.0,
    ) -> None:
        box, self.ridge = Box(lower, upper), inputs.weights("ridge", ridge)
        self.lower, self.upper, self.kink = box.lower, box.upper, inputs.parameter("kink", kink)
        self.left, self.right = inputs.parameter("left", left), inputs.parameter("right", right)
        if inputs.smallest(self.right - self.left) < 0:
            raise ValueError("the term is not convex: left exceeds right")
        self.shape = np.broadcast_shapes(*(getattr(e, "shape", ()) for e in self.pieces())) or None

    def pieces(self) -> Pieces:
        return Pieces(self.lower, self.upper, self.kink, self.left, self.right, self.ridge)

    def for_shape(self, shape: Shape, like: Array) -> StructuredTerm:
        super().for_shape(shape, like)
        fields = (each if isinstance(each, float) else flat(each) for each in self.pieces())
        return Piecewise(Pieces(*fields), backend_of(like).full(math.prod(shape), 0.0, like))

    def value(self, x: Array) -> float:
        return self.for_shape(tuple(x.shape), x).value(x)

    def proximal(self, v: Array, gamma: float) -> Prox:
        return self.for_shape(tuple(v.shape), v).proximal(v, gamma)
