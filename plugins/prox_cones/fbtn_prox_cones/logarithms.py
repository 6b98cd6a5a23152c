"""The negative logarithm and the entropies, entry by entry."""

from __future__ import annotations

import math
from typing import Any, Self

import numpy as np

import fbtn_core as fbtn
from fbtn_core import extend
from fbtn_core.extend import (
    Array,
    Conic,
    Eigenform,
    Growth,
    Pieces,
    Role,
    StructuredTerm,
    backend_of,
)

_NEWTON_STEPS = 7  # for u + exp u = s, from within 1 of the root


def _positive(name: str, values: Any) -> Array | float:
    checked = extend.weights(name, values)
    if not (checked if isinstance(checked, float) else backend_of(checked).least(checked)) > 0:
        raise ValueError(f"{name} must be positive, but has the value 0")
    return checked


class OfRatios(StructuredTerm):
    """A function of x/reference for each entry. Both parameters broadcast against x."""

    separable = rescalable = True
    _weight_power = 1  # of s, by which the weight changes in z -> g(s z)

    def __init__(self, weight: Any, reference: Any) -> None:
        self.weight, self.reference = _positive("weight", weight), _positive("reference", reference)
        shapes = [getattr(each, "shape", ()) for each in (self.weight, self.reference)]
        self.shape = np.broadcast_shapes(*shapes) or None

    def for_shape(self, shape: tuple[int, ...], like: Array) -> Self:
        backend = backend_of(like)
        try:
            weight, reference = (
                backend.xp.reshape(backend.full(shape, 0.0, like) + each, (math.prod(shape),))
                for each in (self.weight, self.reference)
            )
        except ValueError:
            name = type(self).__name__
            raise ValueError(f"{name} has shape {self.shape}, but x has shape {shape}") from None
        return self.replaced(weight=weight, reference=reference)

    def restrict(self, index: Array, scale: Array | None = None) -> Self:
        take, factor = backend_of(index).take, 1.0 if scale is None else scale
        weight = take(self.weight, index) * factor**self._weight_power
        return self.replaced(weight=weight, reference=take(self.reference, index) / factor)


class NegLog(OfRatios):
    """g(x) = -Σ weight log x, for x > 0. The weight is one number, or one per entry."""

    _weight_power = 0

    def __init__(self, weight: Any = 1.0) -> None:
        super().__init__(weight, 1.0)

    def value(self, x: Array) -> float:
        backend = backend_of(x)
        if not backend.least(x) > 0:
            return math.inf
        return -backend.dot(self.weight, backend.xp.log(x / self.reference))

    def proximal(self, v: Array, gamma: float) -> fbtn.Prox:
        point = positive_root(v, gamma * self.weight)
        return fbtn.Prox(
            point, lambda: self.value(point), eigenform=lambda: Eigenform(point / (2 * point - v))
        )

    def conic(self) -> Conic:
        return Conic(Pieces(0.0, 0.0), Role.CURVE, self.weight, radius=1.0, exponent=-1.0)


class _Entropy(OfRatios):
    """Σ weight (x log(x/reference) - x + `_lift` reference), for x ≥ 0."""

    growth = Growth.SUPERLINEAR
    _lift: float

    def value(self, x: Array) -> float:
        backend = backend_of(x)
        if backend.least(x) < 0:
            return math.inf
        logs = backend.xp.log(backend.xp.where(x > 0, x, 1.0)) - backend.xp.log(self.reference)
        return backend.dot(self.weight, x * (logs - 1) + self._lift * self.reference)

    def proximal(self, v: Array, gamma: float) -> fbtn.Prox:
        xp, step = backend_of(v).xp, gamma * self.weight
        ratio = _wright_omega(v / step + xp.log(self.reference / step))
        point = step * ratio
        return fbtn.Prox(
            point, lambda: self.value(point), eigenform=lambda: Eigenform(ratio / (1 + ratio))
        )

    @np.errstate(over="ignore")
    def conjugate(self, u: Array) -> tuple[float, float]:
        backend = backend_of(u)
        rise = backend.xp.expm1(u / self.weight) + (1 - self._lift)
        return 1.0, backend.dot(self.weight * self.reference, rise)

    def conic(self) -> Conic:
        return Conic(Pieces(0.0, 0.0), Role.CURVE, self.weight, radius=self.reference)


class NegEntropy(_Entropy):
    """g(x) = Σ weight x log x, for x ≥ 0. The weight is one number, or one per entry."""

    _lift = 0.0

    def __init__(self, weight: Any = 1.0) -> None:
        super().__init__(weight, 1 / math.e)


class KLDivergence(_Entropy):
    """g(x) = Σ weight (x log(x/reference) - x + reference), for x ≥ 0 and a positive reference."""

    _lift = 1.0

    def __init__(self, reference: Any, *, weight: Any = 1.0) -> None:
        super().__init__(weight, reference)


def positive_root(v: Array, product: Array) -> Array:
    """That of x² - vx = product, free of cancellation."""
    xp = backend_of(v).xp
    larger = (abs(v) + xp.hypot(v, 2 * xp.sqrt(product))) / 2
    return xp.where(v >= 0, larger, product / larger)


def _wright_omega(s: Array) -> Array:
    """The w with w + log w = s. SciPy's would not run on a device."""
    xp = backend_of(s).xp
    u = xp.minimum(s, xp.log(xp.maximum(s, 1.0)))
    for _ in range(_NEWTON_STEPS):
        w = xp.exp(u)
        u = u - (w + u - s) / (w + 1)
    return xp.where(s > 1, s - u, xp.exp(u))
