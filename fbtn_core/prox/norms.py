"""Entrywise penalties: zero, ℓ1, squared ℓ2 and the elastic net."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from fbtn_core import inputs
from fbtn_core.backends import Array, Pieces, all_zero, backend_of, clip
from fbtn_core.linalg.eigenform import Eigenform
from fbtn_core.linalg.real_form import for_both_parts
from fbtn_core.prox.base import ALGEBRA, Growth, Prox, Proximable, Shape, StructuredTerm
from fbtn_core.prox.entrywise import Entrywise, scale_into, weighted_sum
from fbtn_core.tangent import Tangent
from fbtn_core.term import Verbatim

_SLOPES = [("left", -1), ("right", 1)]


def soft_threshold(v: Array, threshold: Array | float) -> Array:
    return v - clip(v, -threshold, threshold)


def survivors(v: Array, threshold: Array | float) -> Array:
    """The derivative of `soft_threshold`: 1 where an entry passes, as all do a threshold of 0."""
    return backend_of(v).as_real(abs(v) >= threshold, v)


def l1_weights(term: StructuredTerm) -> Array | float | None:
    """The weights of a flat term that is an ℓ1 norm, however it was built; else None."""
    p = term.pieces()
    if p is None or not term.finite:
        return None
    return p.right if all_zero(p.kink, p.ridge, p.left + p.right) else None


class Zero(Entrywise):
    """g(x) = 0."""

    finite = True
    _fields_of: ClassVar[Verbatim] = {}

    def real_form(self, shape: Shape) -> StructuredTerm:
        return Zero()

    def value(self, x: Array) -> float:
        return 0.0

    def proximal(self, v: Array, gamma: float) -> Prox:
        return Prox(+v, 0.0, eigenform=lambda: Eigenform(backend_of(v).xp.ones_like(v)))

    def pieces(self) -> Pieces:
        return Pieces()


class L1(Entrywise):
    """g(x) = Σ weight |x|.

    Parameters
    ----------
    weight : float or array
        One number, or one per entry. 0 leaves an entry free and inf holds it at zero.
    """

    powers: ClassVar[dict[str, int]] = {"weight": 1}
    _fields_of: ClassVar[Verbatim] = {"weight": _SLOPES}

    def __init__(self, weight: Any = 1.0) -> None:
        self.weight = inputs.weights("weight", weight, infinite=True)
        self._note_shape()
        self.growth = Growth.LINEAR if inputs.smallest(self.weight) > 0 else Growth.UNKNOWN
        self.finite = inputs.smallest(-self.weight) > -math.inf

    def argument_vjp(self, name: str, arguments: Mapping[str, Any], tangent: Tangent) -> Any:
        return np.sign(tangent.z) * tangent.dz

    def real_form(self, shape: Shape) -> Proximable:
        return ALGEBRA["sum of moduli"](self.weight, shape)

    def value(self, x: Array) -> float:
        return weighted_sum(self.weight, abs(x))

    def proximal(self, v: Array, gamma: float) -> Prox:
        threshold = gamma * self.weight
        point = soft_threshold(v, threshold)
        return Prox(
            point, lambda: self.value(point), eigenform=lambda: Eigenform(survivors(v, threshold))
        )

    def conjugate(self, u: Array) -> tuple[float, float]:
        return scale_into(u, self.weight), 0.0

    def pieces(self) -> Pieces:
        return Pieces(left=-self.weight, right=self.weight)


class ElasticNet(Entrywise):
    """g(x) = Σ l1 |x| + l2 x²/2. Each weight is one number, or one per entry."""

    powers: ClassVar[dict[str, int]] = {"l1": 1, "l2": 2}
    _fields_of: ClassVar[Verbatim] = {"l1": _SLOPES, "l2": [("ridge", 1)]}

    def __init__(self, l1: Any = 1.0, l2: Any = 1.0) -> None:
        self.l1 = inputs.weights("l1", l1, infinite=True)
        self.l2 = inputs.weights("l2", l2)
        self._note_shape()
        self.finite = inputs.smallest(-self.l1) > -math.inf
        if inputs.smallest(self.l2) > 0:
            self.growth = Growth.SUPERLINEAR
        elif inputs.smallest(self.l1) > 0:
            self.growth = Growth.LINEAR

    def real_form(self, shape: Shape) -> Proximable:
        ridge = SquaredL2(for_both_parts("l2", self.l2, shape))
        return ridge if all_zero(self.l1) else L1(self.l1).real_form(shape) + ridge

    def value(self, x: Array) -> float:
        return weighted_sum(self.l1, abs(x)) + weighted_sum(self.l2, x * x) / 2

    def proximal(self, v: Array, gamma: float) -> Prox:
        threshold, shrinkage = gamma * self.l1, 1 + gamma * self.l2
        point = soft_threshold(v, threshold) / shrinkage
        return Prox(
            point,
            lambda: self.value(point),
            eigenform=lambda: Eigenform(survivors(v, threshold) / shrinkage),
        )

    def conjugate(self, u: Array) -> tuple[float, float]:
        if self.growth is Growth.LINEAR:
            return scale_into(u, self.l1), 0.0
        excess = soft_threshold(u, self.l1)
        return 1.0, backend_of(u).dot(excess, excess / self.l2) / 2

    def pieces(self) -> Pieces:
        return Pieces(left=-self.l1, right=self.l1, ridge=self.l2)


class SquaredL2(ElasticNet):
    """g(x) = Σ weight x²/2. The weight is one number, or one per entry."""

    _fields_of: ClassVar[Verbatim] = {"weight": [("ridge", 1)]}

    def __init__(self, weight: Any = 1.0) -> None:
        super().__init__(0.0, inputs.weights("weight", weight))
