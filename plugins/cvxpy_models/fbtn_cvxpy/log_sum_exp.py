"""The smooth term for a log-sum-exp that is no multinomial regression."""

from __future__ import annotations

from typing import Any

from fbtn_core.extend import (
    Action,
    Array,
    Curvature,
    Point,
    SmoothTerm,
    as_linear_map,
    backend_of,
    lazy,
)


class LogSumExp(SmoothTerm):
    """Σ weight (log Σ exp(z) - chosen'z) over the rows z of Ax + offset, shaped as the offset."""

    def __init__(self, A: Any, offset: Array, weight: Array, chosen: Array) -> None:
        self.A, self.offset, self.weight, self.chosen = (
            as_linear_map("A", A),
            offset,
            weight,
            chosen,
        )
        self.shape = (self.A.shape[1],)

    def at(self, x: Array) -> Point:
        return _Point(self, x)


class _Point(Point):
    term: LogSumExp

    def __init__(self, term: LogSumExp, x: Array) -> None:
        super().__init__(term, x)
        self._xp = xp = backend_of(x).xp
        z = self._rows(x) + term.offset
        top = xp.max(z, axis=1, keepdims=True)
        powers = xp.exp(z - top)
        total = xp.sum(powers, axis=1, keepdims=True)
        picked = xp.sum(term.chosen * z, axis=1, keepdims=True)
        self._shares = powers / total
        self.value = float(xp.sum(term.weight * (xp.log(total) + top - picked)))

    def _rows(self, x: Array) -> Array:
        return self._xp.reshape(self.term.A.apply(x), self.term.offset.shape)

    def _weighted(self, rows: Array) -> Array:
        return self._xp.reshape(self.term.weight * rows, (-1,))

    @lazy
    def gradient(self) -> Array:
        return self.term.A.adjoint(self._weighted(self._shares - self.term.chosen))

    def gradient_magnitudes(self) -> Array:
        slopes = self._weighted(self._shares + self.term.chosen)
        return self.term.A.squared_column_norms(slopes * slopes) ** 0.5

    def curvature_scales(self) -> Array:
        """A column that shifts whole rows has no curvature. Its rounding must not set a unit."""
        scales, eps = super().curvature_scales(), backend_of(self.x).eps(self.x)
        parts = self.term.A.squared_column_norms(self._weighted(self._shares))
        return self._xp.where(scales > eps**0.75 * parts, scales, 0.0)

    @lazy
    def hessian(self) -> Curvature:
        def product(d: Array) -> Array:
            change = self._rows(d)
            mean = self._xp.sum(self._shares * change, axis=1, keepdims=True)
            return self.term.A.adjoint(self._weighted(self._shares * (change - mean)))

        return Action(product, self.x, 2 * self.term.A.work)
