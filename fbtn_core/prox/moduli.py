"""Terms of the moduli of a complex x, as terms of its real parts on top of its imaginary ones."""

from __future__ import annotations

import math
from typing import Self

from fbtn_core.backends import Array, backend_of
from fbtn_core.linalg.real_form import for_both_parts
from fbtn_core.linalg.segments import Segments
from fbtn_core.prox.base import ALGEBRA, Prox, Proximable, Shape, StructuredTerm, flat, flatten
from fbtn_core.prox.groups import GroupL2


def sum_of_moduli(weight: Array | float, shape: Shape) -> StructuredTerm:
    size, weights = math.prod(shape), for_both_parts("weight", weight, shape)
    return GroupL2(Segments.stacked(2, size), weight if weights is weight else flat(weights)[:size])


def of_moduli(g: Proximable, shape: Shape) -> StructuredTerm:
    """The `real_form` of a term that the signs of its entries leave unchanged: g(|x|)."""
    return _OfModuli(g, shape)


class _OfModuli(StructuredTerm):
    """Its prox keeps each phase."""

    inner: StructuredTerm  # g on flat vectors; set by for_shape

    def __init__(self, g: Proximable, shape: Shape) -> None:
        self._g, self._shape, self._pairs = g, shape, Segments.stacked(2, math.prod(shape))

    def for_shape(self, shape: Shape, like: Array) -> Self:
        inner = flatten(self._g, self._shape, like)
        return self.replaced(inner=inner, growth=inner.growth, finite=inner.finite)

    def value(self, x: Array) -> float:
        return self.inner.value(self._pairs.norms(x))

    def proximal(self, v: Array, gamma: float) -> Prox:
        backend, pairs = backend_of(v), self._pairs
        moduli = pairs.norms(v)
        p, lengths = self.inner.proximal(moduli, gamma), backend.xp.where(moduli > 0, moduli, 1.0)
        phases = v / pairs.spread(lengths)

        def jacobian(d: Array) -> Array:
            # Across a phase the prox only shrinks; at zero, by its slope there.
            at_zero = p.jacobian(backend.as_real(moduli == 0, v))
            shrinkage = backend.xp.where(moduli > 0, p.point / lengths, at_zero)
            along = pairs.sum(phases * d)
            turned = phases * pairs.spread(p.jacobian(along) - shrinkage * along)
            return pairs.spread(shrinkage) * d + turned

        return Prox(phases * pairs.spread(p.point), lambda: p.value, jacobian)

    def conjugate(self, u: Array) -> tuple[float, float]:
        return self.inner.conjugate(self._pairs.norms(u))


ALGEBRA.update({"sum of moduli": sum_of_moduli, "of moduli": of_moduli})
