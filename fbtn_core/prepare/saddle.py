"""f as a primal-dual method takes it, and which duality gap its problem has."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from fbtn_core.backends import Array, all_zero, clip
from fbtn_core.prepare.coupled import Coupled
from fbtn_core.prox.base import Growth
from fbtn_core.smooth.base import Point, SmoothTerm
from fbtn_core.smooth.composition import Composition
from fbtn_core.smooth.linear_model import as_design
from fbtn_core.support.lazy import lazy


class Level(NamedTuple):
    """A direction that a term ignores, and a change of the loss's multiplier that acts along it."""

    direction: Array
    change: Array
    adjoint: Array  # A' times that


class Saddle:
    """f has a diagonal Hessian, or is a loss that gets a multiplier, or else gives gradients.

    Attributes
    ----------
    diagonal : array or None
    fit : Composition or None
    """

    def __init__(
        self,
        f: SmoothTerm,
        own: Coupled,
        terms: Sequence[Coupled],
        origin: Point | None,
        diagonal: Array | None,
    ) -> None:
        self._f, self._own, self._terms, self._backend = f, own, terms, own.backend
        self.origin, self.diagonal = origin, diagonal if origin else None
        self.fit = _as_fit(f) if self.diagonal is None else None
        self.modulus = 0.0 if self.diagonal is None else own.backend.least(self.diagonal)

    def fits(self, slopes: Array | None) -> bool:
        """Whether that could be a multiplier of the loss."""
        return bool(self.fit and slopes is not None and slopes.shape == self.fit.loss.targets.shape)

    @lazy
    def curvature(self) -> Array | float:
        """The `diagonal`, as one number if it is even."""
        return (
            self.modulus if self._backend.largest(self.diagonal) == self.modulus else self.diagonal
        )

    @lazy
    def has_gap(self) -> bool:
        """Whether any multipliers can be made feasible for the dual, and so give a lower bound."""
        if not all(term.h.finite and term.h.growth for term in self._terms):
            return False
        if self.modulus or self.box:
            return True
        scalable = self._f.has_conjugate or self._has_no_cost or self._has_no_negative_rates
        return bool(scalable and (self._own.h.growth or self.absorber is not None))

    @lazy
    def box(self) -> tuple[Array | float, Array | float] | bool:
        """Finite bounds that hold a solution, if g is a box; else whether it grows that fast."""
        own, backend = self._own, self._backend
        if not (own.pieces and own.is_box):
            return own.h.growth is Growth.SUPERLINEAR
        lower, upper = own.pieces[:2]
        if self.diagonal is not None and all(
            term.matrix and term.matrix.keeps_range and _is_norm(term) for term in self._terms
        ):
            assert self.origin is not None
            xp, curved = backend.xp, self.diagonal > 0
            if not backend.largest(xp.where(curved, 0.0, self.origin.gradient)):
                # Clipping x to the range of the data raises neither f nor any of these terms.
                data = xp.where(curved, -self.origin.gradient / self.diagonal, 0.0)
                least = backend.least(xp.minimum(xp.where(curved, data, math.inf), upper))
                most = -backend.least(-xp.maximum(xp.where(curved, data, -math.inf), lower))
                if math.isfinite(most - least):
                    return _held(lower, least, most), _held(upper, least, most)
        return own.h.growth is Growth.SUPERLINEAR and (lower, upper)

    @lazy
    def absorber(self) -> int | None:
        """A term whose multiplier can cancel any slope, but for the `levels` that it ignores."""
        if self.fit is None or not self._own.is_box:
            return None
        able = (k for k, term in enumerate(self._terms) if term.matrix and term.matrix.has_preimage)
        return next(able, None)

    @lazy
    def levels(self) -> list[Level]:
        assert self.fit is not None and self.absorber is not None
        matrix, loss, differences = (
            self.fit.matrix,
            self.fit.loss,
            self._terms[self.absorber].matrix,
        )
        assert differences is not None
        weights, found = loss.weighted(loss.stiffness()), []
        for direction in differences.null_space(self._own.zeros):
            change = weights * matrix.apply(direction)
            found.append(Level(direction, change, matrix.adjoint(change)))
        return found

    @property
    def _has_no_cost(self) -> bool:
        return bool(self._f.lipschitz == 0 and self.origin and all_zero(self.origin.gradient))

    @property
    def _has_no_negative_rates(self) -> bool:
        """Whether the bounds keep those of the zero counts from adding up to less than zero."""
        own, fit, backend = self._own, self.fit, self._backend
        if fit is None or own.pieces is None or backend.least(own.zeros + own.pieces.lower) < 0:
            return False
        loss = fit.loss
        zero = loss.weighted(backend.as_real(loss.targets == 0, loss.targets))
        slope = fit.matrix.adjoint(zero)
        rises = backend.least(slope) >= -100 * backend.eps(slope) * backend.largest(slope)
        return rises and (loss.offset is None or backend.least(loss.offset) >= 0)


def _is_norm(term: Coupled) -> bool:
    """Not if it has been shifted, so that it is least elsewhere."""
    return term.h.value(term.zeros) == 0


def _held(bound: Array | float, least: float, most: float) -> Array | float:
    return min(max(bound, least), most) if isinstance(bound, float) else clip(bound, least, most)


def _as_fit(f: SmoothTerm) -> Composition | None:
    (weight, part), *others = f._weighted_parts()
    part = as_design(part)
    if others or not (weight and isinstance(part, Composition) and part.loss.has_dual):
        return None
    if part.intercept or part.loss.targets.ndim > 1:
        return None
    loss = part.loss
    if weight != 1:
        loss = loss.replaced(weights=loss.weighted(0 * loss.targets + weight))
    return part if weight == 1 else part.replaced(loss=loss)
