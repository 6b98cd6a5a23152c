"""The augmented Lagrangian as a smooth term: f, plus the Moreau envelope of each h at Cx + y/σ."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Self

from fbtn_core.backends import Array, backend_of, clip
from fbtn_core.linalg.curvature import Curvature, Sum
from fbtn_core.linalg.moreau import moreau_hessian
from fbtn_core.prepare.coupled import Coupled
from fbtn_core.prox.base import Prox, prox_of
from fbtn_core.smooth.base import Point, SmoothTerm, between
from fbtn_core.support.lazy import lazy


class Split(NamedTuple):
    """Cx, a point z near it, and a multiplier that is exactly a subgradient of h at z."""

    image: Array
    z: Array
    multiplier: Array
    prox: Prox  # whose value is h(z)
    penalty: Array  # the multiplier carries the rounding of z, times this


class Penalised:
    """A term with a penalty σ for each row, which must be `pooled`."""

    def __init__(self, term: Coupled, penalty: Array) -> None:
        backend = term.backend
        self.term, self._h, self._gamma = term, term.h, 1 / float(penalty[0])
        self._scale: Array | None = None
        # A prox takes one step size, so h is rescaled. Powers of two keep bounds exact.
        if term.h.rescalable:
            exponents = backend.xp.round(backend.xp.log2(penalty * self._gamma) / -2)
            if backend.largest(exponents):
                self._scale = backend.power_of_two(exponents)
                self._h = term.h.restrict(backend.arange(penalty.shape[0]), self._scale)
        self.penalty = (term.zeros + 1 if self._scale is None else self._scale**-2) / self._gamma

    def split(self, image: Array, multiplier: Array) -> Split:
        argument, scale = image + multiplier / self.penalty, self._scale
        prox = prox_of(self._h, argument if scale is None else argument / scale, self._gamma)
        z = prox.point if scale is None else prox.point * scale
        if (p := self.term.kink) is None:
            multiplier = self.penalty * (argument - z)
        else:  # away from the kink it is exactly a slope, without σ times the rounding of z
            multiplier = clip(self.penalty * (argument - p.kink), p.left, p.right)
        return Split(image, z, multiplier, prox, self.penalty)

    def hessian(self, split: Split, like: Array) -> Curvature:
        return moreau_hessian(split.prox, 1 / self.penalty, self.term.matrix, like)

    @lazy
    def typical_diagonal(self) -> Array:
        """That of the Hessian, if half the rows were active."""
        if self._scale is None:
            return self.term.unweighted_squares / (2 * self._gamma)
        return self.term.column_squares(self.penalty / 2)


class Lagrangian(SmoothTerm):
    """Without the part that depends on the multipliers alone. `diagonal` is typical of f."""

    def __init__(
        self, f: SmoothTerm, diagonal: Array, parts: Sequence[Penalised], duals: Sequence[Array]
    ) -> None:
        self.f, self.diagonal, self.parts, self.duals = f, diagonal, parts, duals
        # Its Hessian is then known through the matrices themselves, not their squares.
        self.has_conjugate = f.has_conjugate or f.lipschitz == 0
        self.curvature: Curvature | None = None  # the Hessian of f, if that is constant

    def at(self, x: Array) -> LagrangianPoint:
        return self.over(self.f.at(x))

    def over(self, point: Point, images: Sequence[Array] | None = None) -> LagrangianPoint:
        """At a point of f."""
        images = images or [part.term.image(point.x) for part in self.parts]
        triples = zip(self.parts, images, self.duals, strict=True)
        return LagrangianPoint(self, point, [part.split(image, y) for part, image, y in triples])


class LagrangianPoint(Point):
    """`inner` is the point of f."""

    term: Lagrangian

    def __init__(self, term: Lagrangian, inner: Point, splits: Sequence[Split]) -> None:
        super().__init__(term, inner.x)
        self.inner, self.splits = inner, splits
        self.pairs = list(zip(term.parts, splits, strict=True))

    @lazy
    def value(self) -> float:
        dot = backend_of(self.x).dot
        return self.inner.value + sum(
            split.prox.value + dot(split.multiplier, split.multiplier / part.penalty) / 2
            for part, split in self.pairs
        )

    @lazy
    def adjoints(self) -> list[Array]:
        """C'y for each term."""
        return [part.term.adjoint(split.multiplier) for part, split in self.pairs]

    @lazy
    def gradient(self) -> Array:
        return sum(self.adjoints, self.inner.gradient)

    @lazy
    def hessian(self) -> Curvature:
        own = [] if self.term.f.lipschitz == 0 else [self.term.curvature or self.inner.hessian]
        return _Preconditioned([*own, *(p.hessian(s, self.x) for p, s in self.pairs)], self.term)

    def curvature_scales(self) -> Array:
        return sum((part.typical_diagonal for part in self.term.parts), self.term.diagonal)

    def blend(self, other: Self, t: float) -> LagrangianPoint:
        pairs = zip(self.splits, other.splits, strict=True)
        images = [between(mine.image, theirs.image, t) for mine, theirs in pairs]
        return self.term.over(self.inner.blend(other.inner, t), images)


class _Preconditioned(Sum):
    """A sum whose parts each have a stand-in diagonal, in case they offer none."""

    def __init__(self, parts: Sequence[Curvature], lagrangian: Lagrangian) -> None:
        super().__init__(parts)
        self._lagrangian = lagrangian

    def diagonal(self) -> Array:
        total, terms = 0.0, self._lagrangian.parts
        for k, part in enumerate(self.parts, len(terms) - len(self.parts)):
            own = part.diagonal()
            if own is None:
                own = self._lagrangian.diagonal if k < 0 else terms[k].typical_diagonal
            total = total + own
        return total
