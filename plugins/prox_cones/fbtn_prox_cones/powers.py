"""Powers of each entry, as in market impact, p-norms, reciprocals and roots."""

from __future__ import annotations

import math
from typing import Any, Self

import numpy as np

import fbtn_core as fbtn
from fbtn_core import extend
from fbtn_core.extend import Array, Conic, Eigenform, Growth, Pieces, Role, backend_of
from fbtn_prox_cones.logarithms import OfRatios

_MOST_STEPS, _SETTLED = 60, 1e-6  # of Newton's method in log x. One more in x ends it
_TINY = 1e-150  # stands for zero under a logarithm


class Power(OfRatios):
    """g(x) = Σ weight |x|^p for p > 1, and with `nonneg` only on x ≥ 0.

    For p < 0 it is Σ weight x^p on x > 0, and for 0 < p < 1 it is -Σ weight x^p on x ≥ 0. The
    weight is one number, or one per entry.
    """

    def __init__(self, p: float, weight: Any = 1.0, *, nonneg: bool = False) -> None:
        super().__init__(weight, 1.0)
        self.p = extend.number("p", p)
        if self.p in (0, 1):
            raise ValueError(f"p must not be {p}; use NegLog in place of 0, and L1 in place of 1")
        self.nonneg = bool(nonneg) or self.p < 1
        self.finite = not self.nonneg
        self.growth = Growth.SUPERLINEAR if self.p > 1 else Growth.UNKNOWN

    def restrict(self, index: Array, scale: Array | None = None) -> Self:
        take, factor = backend_of(index).take, 1.0 if scale is None else scale
        weight = take(self.weight, index) * factor**self.p
        return self.replaced(weight=weight, reference=take(self.reference, index))

    @np.errstate(divide="ignore", over="ignore")
    def value(self, x: Array) -> float:
        backend = backend_of(x)
        if self.nonneg and backend.least(x) < 0:
            return math.inf
        return (-1 if 0 < self.p < 1 else 1) * backend.dot(self.weight, abs(x) ** self.p)

    @np.errstate(all="ignore")
    def proximal(self, v: Array, gamma: float) -> fbtn.Prox:
        backend, q = backend_of(v), self.p - 1
        xp, given = backend.xp, backend.widened(v if self.nonneg else abs(v))
        size, jacobian = _root(given, gamma * abs(self.p) * backend.widened(self.weight), q)
        if q > 0:
            size, jacobian = xp.where(given > 0, size, 0.0), xp.where(given < 0, 0.0, jacobian)
        point = xp.astype(size, v.dtype)
        if q < 0:  # it must stay in the domain, in any precision
            point = xp.maximum(point, float(xp.finfo(v.dtype).smallest_normal))
        point = point if self.nonneg else xp.copysign(point, v)
        form = Eigenform(xp.astype(jacobian, v.dtype))
        return fbtn.Prox(point, lambda: self.value(point), eigenform=lambda: form)

    @np.errstate(over="ignore")
    def conjugate(self, u: Array) -> tuple[float, float]:
        backend, p = backend_of(u), self.p
        slopes = backend.xp.maximum(u, 0.0) if self.nonneg else abs(u)
        return 1.0, (p - 1) * backend.dot(
            self.weight, (slopes / (p * self.weight)) ** (p / (p - 1))
        )

    def conic(self) -> Conic:
        role = Role.CURVE if self.nonneg else Role.EVEN_CURVE
        return Conic(Pieces(0.0, 0.0), role, abs(self.p) * self.weight, 1.0, self.p - 1)


def _root(v: Array, k: Array, q: float) -> tuple[Array, Array]:
    """The x > 0 with x + k x^q = v for q > 0, or with x - k x^q = v for q < 0; and dx/dv.

    With each summand on the side where it is positive, the logarithms of both sides are nearly
    linear in log x, and their difference has a curvature of one sign.
    """
    backend = backend_of(v)
    xp, log_k = backend.xp, backend.xp.log(k)
    above, below = (xp.log(xp.maximum(each, _TINY)) for each in (v, -v))
    if q > 0:
        u = xp.minimum(above, (above - log_k) / q)
    else:
        even = log_k / (1 - q)
        u = xp.where(v < 0, xp.minimum(even, (below - log_k) / q), xp.maximum(even, above))
    for _ in range(_MOST_STEPS):
        force = log_k + q * u
        left = xp.logaddexp(u, force if q > 0 else below)
        right = above if q > 0 else xp.logaddexp(force, above)
        slope = xp.exp(u - left) + abs(q) * xp.exp(force - (left if q > 0 else right))
        u = u - (step := (left - right) / slope)
        if not backend.largest(step) > _SETTLED:
            break
    x, force = xp.exp(u), xp.exp(log_k + q * u)
    jacobian = 1 / (1 + abs(q) * xp.exp(log_k + (q - 1) * u))
    exact = x - jacobian * (x - v + math.copysign(1.0, q) * xp.where(x > 0, k * x**q, force))
    return xp.where(abs(exact - x) < x / 2, exact, x), jacobian
