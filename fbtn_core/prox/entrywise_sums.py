"""The exact prox of a sum of terms that act entry by entry."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any, Self

from fbtn_core.backends import Array, Pieces, backend_of, clip
from fbtn_core.linalg.eigenform import Eigenform
from fbtn_core.prox.base import Growth, Prox, StructuredTerm
from fbtn_core.prox.calculus import Rule
from fbtn_core.prox.piecewise import Piecewise


class ManyKinks(StructuredTerm):
    """A sum of `Piecewise` terms whose kinks differ."""

    separable = rescalable = True
    _shows_arguments = False

    def __init__(self, parts: Sequence[Piecewise]) -> None:
        xp = backend_of(parts[0].kink).xp
        self.parts, self.finite = parts, all(part.finite for part in parts)
        self._lower = xp.max(xp.stack([part.lower for part in parts]), axis=0)
        self._upper = xp.min(xp.stack([part.upper for part in parts]), axis=0)
        self._ridge = sum(part.ridge for part in parts)
        kinks = xp.sort(xp.stack([part.kink for part in parts]), axis=0)
        self._kinks = [kinks[k, :] for k in range(len(parts))]
        self._slopes = [
            sum(xp.where(part.kink <= place, part.right, part.left) for part in parts)
            for place in (0 * self._ridge - math.inf, *self._kinks)
        ]

    @classmethod
    def of(cls, one: StructuredTerm, other: StructuredTerm, like: Array) -> StructuredTerm:
        """The sum of two flat terms; a plain `Piecewise` if each entry has one kink at most."""
        backend = backend_of(like)
        xp = backend.xp
        parts: list[Piecewise] = []
        for term in (one, other):
            parts += term.parts if isinstance(term, cls) else [Piecewise.of(term, like)]
        lower = functools.reduce(xp.maximum, [part.lower for part in parts])
        upper = functools.reduce(xp.minimum, [part.upper for part in parts])
        if xp.any(lower > upper):
            raise ValueError("the sum is empty: no x lies within the bounds of all its parts")
        bends, kink = [part.left < part.right for part in parts], xp.zeros_like(like)
        for part, own in zip(parts, bends, strict=True):
            kink = xp.where(own, part.kink, kink)
        moves = [kink - part.kink for part in parts]
        if any(
            backend.largest(xp.where(own, move, 0.0))
            for own, move in zip(bends, moves, strict=True)
        ):
            return cls(parts)
        floor = sum(
            p.floor + backend.dot(p.left, move) for p, move in zip(parts, moves, strict=True)
        )
        left, right, ridge = (sum(getattr(p, name) for p in parts) for name in Pieces._fields[3:])
        return Piecewise(Pieces(lower, upper, kink, left, right, ridge), like, floor)

    def value(self, x: Array) -> float:
        return sum(part.value(x) for part in self.parts)

    def proximal(self, v: Array, gamma: float) -> Prox:
        backend, shrinkage = backend_of(v), 1 + gamma * self._ridge
        xp = backend.xp
        # The minimiser on each straight piece in turn, held back at the kink where that ends.
        unbounded = (v - gamma * self._slopes[0]) / shrinkage
        moves = unbounded == unbounded
        for kink, slope in zip(self._kinks, self._slopes[1:], strict=True):
            beyond = (v - gamma * slope) / shrinkage
            moves = (moves & (unbounded <= kink)) | (beyond >= kink)
            unbounded = xp.maximum(xp.minimum(unbounded, kink), beyond)
        point = clip(unbounded, self._lower, self._upper)
        moves = moves & (unbounded > self._lower) & (unbounded < self._upper)
        form = Eigenform(backend.as_real(moves, v) / shrinkage)
        return Prox(point, lambda: self.value(point), eigenform=lambda: form)

    def as_terms(self, like: Array) -> list[tuple[StructuredTerm, Any]]:
        first, *others = self.parts
        free = {"lower": 0 * like - math.inf, "upper": 0 * like + math.inf, "finite": True}
        bounded = first.replaced(lower=self._lower, upper=self._upper, finite=self.finite)
        return [(bounded, None), *((part.replaced(**free), None) for part in others)]

    def restrict(self, index: Array, scale: Array | None = None) -> Self:
        return type(self)([part.restrict(index, scale) for part in self.parts])


class Bounded(Rule):
    """Any function of single entries, within a box: in one dimension the prox is clipped."""

    def __init__(self, g: StructuredTerm, box: StructuredTerm) -> None:
        super().__init__(g)
        self.box = box

    def _own_traits(self, inner: StructuredTerm) -> dict[str, Any]:
        return {"growth": Growth.UNKNOWN, "finite": False}

    def restrict(self, index: Array, scale: Array | None = None) -> Self:
        return super().restrict(index, scale).replaced(box=self.box.restrict(index, scale))

    def as_terms(self, like: Array) -> list[tuple[StructuredTerm, Any]] | None:
        terms = [(self.inner, None)] if self.inner.conic() else self.inner.as_terms(like)
        return terms and [(self.box, None), *terms]

    def value(self, x: Array) -> float:
        return self.inner.value(x) + self.box.value(x)

    def proximal(self, v: Array, gamma: float) -> Prox:
        first = self.inner.proximal(v, gamma)
        second = self.box.proximal(first.point, gamma)

        def eigenform() -> Eigenform:
            return Eigenform(second.jacobian(first.jacobian(backend_of(v).xp.ones_like(v))))

        return Prox(second.point, lambda: self.value(second.point), eigenform=eigenform)
