"""Sets cut by one hyperplane."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

import fbtn_core as fbtn
from fbtn_core.extend import (
    Array,
    Eigenform,
    StructuredTerm,
    Tangent,
    backend_of,
    indicator,
    number,
    real_array,
)
from fbtn_prox_polyhedral.active_rows import is_active, row_gradients
from fbtn_prox_polyhedral.host import fetch

_PASSES = 4  # later ones remove the rounding errors of a large v


class _Cut(StructuredTerm):
    def __init__(self, a: Any, b: float) -> None:
        normal = real_array("a", a)
        self.shape, self.b = tuple(normal.shape), number("b", b)
        self.a = backend_of(normal).xp.reshape(normal, (-1,))
        if backend_of(normal).largest(normal) == 0:
            raise ValueError("a must not be zero")

    def _excess(self, x: Array) -> tuple[float, float]:
        """a'x - b, and the size of the terms in it."""
        backend = backend_of(x)
        return backend.dot(self.a, x) - self.b, backend.dot(abs(self.a), abs(x)) + abs(self.b)


class Halfspace(_Cut):
    """The indicator of a'x ≤ b."""

    def argument_vjp(self, name: str, arguments: Mapping[str, Any], tangent: Tangent) -> Any:
        row = fetch(self.a)[None]
        return row_gradients(row, is_active(row, self.b, tangent), tangent)[name == "b"]

    def value(self, x: Array) -> float:
        return indicator(*self._excess(x), x)

    def as_terms(self, like: Array) -> list[tuple[StructuredTerm, Any]]:
        return [(fbtn.Zero(), None), (fbtn.Box(None, self.b), self.a[None, :])]

    def proximal(self, v: Array, gamma: float) -> fbtn.Prox:
        backend = backend_of(v)
        ones = backend.xp.ones_like(v)
        if backend.dot(self.a, v) <= self.b:
            return fbtn.Prox(+v, 0.0, eigenform=lambda: Eigenform(ones))
        point, square = v, backend.dot(self.a, self.a)
        for _ in range(_PASSES):
            point = point - (backend.dot(self.a, point) - self.b) / square * self.a
        return fbtn.Prox(point, 0.0, eigenform=lambda: Eigenform.across(self.a, ones))


class BoxHyperplane(_Cut):
    """The indicator of a'x = b, lower ≤ x ≤ upper. The bounds are as for ``Box``."""

    def __init__(self, a: Any, b: float, lower: Any = None, upper: Any = None) -> None:
        super().__init__(a, b)
        box = fbtn.Box(lower, upper)
        try:
            self.lower, self.upper = (
                np.broadcast_to(
                    bound if isinstance(bound, float) else fetch(bound), self.shape or ()
                ).flatten()
                for bound in (box.lower, box.upper)
            )
        except ValueError:
            raise ValueError(
                f"the bounds have shape {box.shape}, but a has shape {self.shape}"
            ) from None
        self.growth = box.growth
        normal = fetch(self.a)
        ends = np.sort(
            np.array([self.lower, self.upper])[:, normal != 0] * normal[normal != 0], axis=0
        )
        rounding = 1e-12 * np.abs(ends[np.isfinite(ends)]).sum()
        if not ends[0].sum() - rounding <= self.b <= ends[1].sum() + rounding:
            raise ValueError(
                f"the set is empty: a'x spans [{ends[0].sum():g}, {ends[1].sum():g}] on the box, "
                f"but b is {self.b:g}"
            )

    def argument_vjp(self, name: str, arguments: Mapping[str, Any], tangent: Tangent) -> Any:
        z, y, dz, dy = (each.ravel() for each in tangent[:4])
        a, to_lower, to_upper = fetch(self.a), z - self.lower, self.upper - z
        on_free = a * (np.minimum(to_lower, to_upper) > 1e-9 * abs(z).max())
        force, rate = (on_free @ each / (on_free @ a or 1.0) for each in (y, dy))
        if name in ("a", "b"):
            return force * dz + rate * z if name == "a" else -rate
        at_upper = np.where(to_lower == to_upper, y > force * a, to_upper < to_lower)
        return ((rate * a - dy) * (at_upper == (name == "upper"))).reshape(tangent.z.shape)

    def value(self, x: Array) -> float:
        excess, scale = self._excess(x)
        inside = backend_of(x).xp.all((x >= self.lower) & (x <= self.upper))
        return indicator(abs(excess), scale, x) if inside else math.inf

    def as_terms(self, like: Array) -> list[tuple[StructuredTerm, Any]]:
        box = fbtn.Box(self.lower, self.upper)
        return [(box, None), (fbtn.Box(self.b, self.b), self.a[None, :])]

    def _clip(self, x: Array) -> Array:
        xp = backend_of(x).xp
        return xp.minimum(xp.maximum(x, self.lower), self.upper)

    def _multiplier(self, v: Array) -> float:
        """The root of the falling, piecewise linear function t -> a'clip(v - t a) - b."""
        backend, a = backend_of(v), self.a
        xp = backend.xp
        slopes = xp.where(a == 0, math.nan, a)
        kinks = xp.concat(
            [(v - self.lower) / slopes, (v - self.upper) / slopes, xp.zeros_like(v[:1])]
        )
        kinks = xp.sort(backend.take(kinks, backend.nonzero(xp.isfinite(kinks))), stable=False)
        low, high = -1, kinks.shape[0]
        while high - low > 1:
            middle = (low + high) // 2
            above = backend.dot(a, self._clip(v - kinks[middle] * a)) > self.b
            low, high = (middle, high) if above else (low, middle)
        # The function is linear between these kinks, or beyond the outermost one.
        anchor = float(kinks[max(low, 0)])
        beyond = anchor + (abs(anchor) + 1) * (-1 if low < 0 else 1)
        inner = (anchor + float(kinks[high])) / 2 if 0 < high < kinks.shape[0] else beyond
        free = self._free(v - inner * a) * a
        slope = backend.dot(free, free)
        excess = backend.dot(a, self._clip(v - inner * a)) - self.b
        root = inner + excess / slope if slope else math.copysign(math.inf, excess)
        # With a large v, neighbouring kinks round to one number, and the root sits on a kink.
        root = min(
            max(root, anchor if low >= 0 else -math.inf),
            float(kinks[high]) if high < kinks.shape[0] else math.inf,
        )
        return root if math.isfinite(root) else anchor

    def _free(self, x: Array) -> Array:
        return backend_of(x).as_real((x > self.lower) & (x < self.upper), x)

    def proximal(self, v: Array, gamma: float) -> fbtn.Prox:
        for _ in range(_PASSES):
            v = v - self._multiplier(v) * self.a
            point = self._clip(v)
            excess, scale = self._excess(point)
            if abs(excess) <= 16 * backend_of(v).eps(v) * scale:
                break
        return fbtn.Prox(
            point, 0.0, eigenform=lambda: Eigenform.across(self._free(v) * self.a, self._free(v))
        )

    def conjugate(self, u: Array) -> tuple[float, float]:
        """A continuous knapsack: the entries fill up in the order of u / a."""
        backend, a = backend_of(u), self.a
        xp = backend.xp
        ratios = u / xp.where(a == 0, 1.0, a)
        order = xp.argsort(-ratios)
        filled = xp.cumulative_sum(backend.take(abs(a) * (self.upper - self.lower), order))
        needed = self.b - backend.total(xp.minimum(a * self.lower, a * self.upper))
        last = min(int(xp.count_nonzero(filled < needed)), u.shape[0] - 1)
        price = float(ratios[int(order[last])])
        reduced = u - price * a
        return 1.0, price * self.b + backend.total(
            xp.maximum(reduced * self.lower, reduced * self.upper)
        )
