"""The simplex with a cap on each entry, and its conjugate: the sum of the largest entries.

They live here for the same reason as the simplex does.
"""

from __future__ import annotations

import math
from typing import Self

from fbtn_core import inputs
from fbtn_core.backends import Array, backend_of, clip
from fbtn_core.linalg.eigenform import Eigenform
from fbtn_core.prox.base import Growth, Prox, Shape, StructuredTerm, indicator


def _project(v: Array, k: float, cap: float) -> tuple[Array, Array, Array]:
    """The projection clip(v - level, 0, cap) that sums to k caps; that level; the free entries."""
    backend = backend_of(v)
    xp = backend.xp
    # Measured from the k-th largest, the entries that matter are small however large v is.
    middle = xp.sort(v, stable=False)[v.shape[0] - math.ceil(k)]
    near = clip(v - middle, -2 * cap, 2 * cap)
    kinks = xp.concat([near, near - cap])
    order = xp.argsort(-kinks, stable=True)
    kinks = backend.take(kinks, order)
    slopes = xp.cumulative_sum(2 * backend.as_real(order < v.shape[0], v) - 1)
    sums = xp.cumulative_sum(slopes[:-1] * (kinks[:-1] - kinks[1:]), include_initial=True)
    last = max(int(xp.count_nonzero(sums < k * cap)) - 1, 0)
    level = kinks[last] - (k * cap - sums[last]) / xp.maximum(slopes[last], 1.0)
    point = clip(near - level, 0.0, cap)
    return point, middle + level, (point > 0) & (point < cap)


def _face(free: Array, like: Array) -> Eigenform:
    ones = backend_of(like).as_real(free, like)
    return Eigenform.across(ones, ones)


def _sum_of_largest(x: Array, k: float) -> float:
    backend = backend_of(x)
    shares = clip(k - backend.as_real(backend.arange(x.shape[0]), x), 0.0, 1.0)
    return -backend.dot(shares, backend.xp.sort(-x, stable=False))


class CappedSimplex(StructuredTerm):
    """The indicator of 0 ≤ x ≤ 1, Σ x = k."""

    growth = Growth.SUPERLINEAR

    def __init__(self, k: float) -> None:
        self.k = inputs.positive("k", k)

    def for_shape(self, shape: Shape, like: Array) -> Self:
        if self.k > (size := math.prod(shape)):
            raise ValueError(f"k is {self.k:g}, but there are only {size} values to share it")
        return self

    def value(self, x: Array) -> float:
        backend = backend_of(x)
        outside = backend.largest(x - clip(x, 0.0, 1.0))
        return indicator(max(abs(backend.total(x) - self.k), outside), self.k, x)

    def proximal(self, v: Array, gamma: float) -> Prox:
        point, _, free = _project(v, self.k, 1.0)
        return Prox(point, 0.0, eigenform=lambda: _face(free, v))

    def conjugate(self, u: Array) -> tuple[float, float]:
        return 1.0, _sum_of_largest(u, self.k)


class SumLargest(StructuredTerm):
    """g(x) = weight * the sum of the k largest entries. A fraction of k takes that share of one."""

    finite = True

    def __init__(self, k: float, weight: float = 1.0) -> None:
        self.k, self.weight = inputs.positive("k", k), inputs.nonnegative("weight", weight)

    def value(self, x: Array) -> float:
        return self.weight * _sum_of_largest(x, self.k)

    def proximal(self, v: Array, gamma: float) -> Prox:
        removed, level, tied = _project(v, min(self.k, v.shape[0]), gamma * self.weight)
        point = backend_of(v).xp.where(tied, level, v - removed)
        return Prox(point, lambda: self.value(point), eigenform=lambda: _face(tied, v).complement())
