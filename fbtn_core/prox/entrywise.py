"""What terms with one parameter per entry share: broadcasting and restriction."""

from __future__ import annotations

from typing import ClassVar, Self

import numpy as np

from fbtn_core.backends import Array, backend_of, namespace
from fbtn_core.prox.base import Shape, StructuredTerm, flat, shape_error


class PerEntry(StructuredTerm):
    """A term whose parameters are floats, or arrays that broadcast against x.

    `powers` names them, each with the power of s by which it changes in z -> g(s z).
    """

    powers: ClassVar[dict[str, int]] = {}

    def _array_parameters(self) -> dict[str, Array]:
        return {
            name: value
            for name in self.powers
            if not isinstance(value := getattr(self, name), float)
        }

    def _note_shape(self) -> None:
        shapes = {name: tuple(value.shape) for name, value in self._array_parameters().items()}
        distinct = set(shapes.values())
        try:
            self.shape = (
                np.broadcast_shapes(*distinct) if len(distinct) > 1 else max(distinct, default=None)
            )
        except ValueError:
            raise ValueError(f"{type(self).__name__}: the shapes do not match: {shapes}") from None

    def for_shape(self, shape: Shape, like: Array) -> Self:
        flattened = {}
        for name in self.powers:
            if isinstance(value := getattr(self, name), float):
                continue
            own = tuple(value.shape)
            if own != shape and not _broadcasts(own, shape):
                raise shape_error(self, name, own, shape)
            if own != shape or len(own) > 1:
                flattened[name] = flat(namespace(value).broadcast_to(value, shape))
        return self.replaced(**flattened) if flattened else self

    def restrict(self, index: Array, scale: Array | None = None) -> Self:
        changed = {}
        for name, power in self.powers.items():
            value = getattr(self, name)
            if not isinstance(value, float):
                value = backend_of(value).take(value, index)
            elif value == 0 or abs(value) == np.inf:
                continue
            changed[name] = value if scale is None else value * scale**power
        return self.replaced(**changed)


def _broadcasts(own: Shape, shape: Shape) -> bool:
    pairs = zip(reversed(own), reversed(shape), strict=False)
    return len(own) <= len(shape) and all(mine in (1, theirs) for mine, theirs in pairs)


class Entrywise(PerEntry):
    """A sum of one function per entry."""

    separable = rescalable = True


def weighted_sum(weight: Array | float, values: Array) -> float:
    """Σ weight * values for values ≥ 0, where an infinite weight on a zero counts as 0."""
    backend = backend_of(values)
    if isinstance(weight, float):
        total = backend.total(values)
        return weight * total if total else 0.0
    return backend.dot(backend.xp.where(values == 0, 0.0, weight), values)


def scale_into(magnitudes: Array, bound: Array | float) -> float:
    """The largest t ≤ 1 with t * magnitudes ≤ bound, for a positive bound."""
    backend = backend_of(magnitudes)
    if isinstance(bound, float):
        return 1 / max(backend.largest(magnitudes) / bound, 1.0)
    return 1 / max(backend.largest(magnitudes / bound), 1.0)
