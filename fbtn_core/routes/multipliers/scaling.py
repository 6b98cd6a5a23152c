"""Finds the problem's own units, so that no constant depends on those of the data."""

from __future__ import annotations

import math
from collections.abc import Sequence

from fbtn_core.backends import Array, backend_of
from fbtn_core.linalg.curvature import random_like
from fbtn_core.routes.multipliers.terms import Term
from fbtn_core.smooth.base import Point

_RUIZ_PASSES = 8


class Scaling:
    """Equilibrates rows and columns, and estimates the sizes of x and of gradients in those units.

    Attributes
    ----------
    unit : array
        x = unit * (x in equilibrated units). Each term gets the `unit` of its rows.
    length, slope : float
        The typical size of x, and of a gradient or multiplier.
    curved_length : float
        The distance over which the curvature of f changes its gradient; 0 if f is flat.
    penalty : float
        Their natural ratio: the first σ.
    """

    def __init__(self, start: Point, origin: Point | None, terms: Sequence[Term]) -> None:
        backend = self._backend = backend_of(start.x)
        self.diagonal = start.curvature_scales()
        self.unit = _equilibrate(self.diagonal, terms)
        curvature = backend.total(self.diagonal * self.unit**2) / self.unit.shape[0]
        self.reference = abs((origin or start).gradient)
        self.origin_value = abs((origin or start).value)
        own_slope = self._typical(self.unit * self.reference)
        self.curved_length = own_slope / curvature if curvature else 0.0
        forced = max(self._typical(term.unit * term.resting_point()) for term in terms)
        allowed = max(self._typical(term.unit * _far_corner(term)) for term in terms)
        # Constraints that push x off zero by mere rounding say nothing about its size.
        if forced < backend.eps(start.x) ** 0.75 * allowed:
            forced = 0.0
        self.length = (
            forced or self.curved_length or allowed or self._typical(start.x / self.unit) or 1.0
        )
        slopes = [own_slope, *(self._slope_of(term) for term in terms)]
        self.slope = max(slopes) or curvature * self.length or 1.0
        self.penalty = max(self.slope / self.length, curvature)

    def _typical(self, vector: Array) -> float:
        """The root mean square of the entries that are not zero."""
        used = int(self._backend.xp.count_nonzero(vector))
        return self._backend.norm(vector) / math.sqrt(used) if used else 0.0

    def _slope_of(self, term: Term) -> float:
        """How steep h is, from its change over a typical distance; 0 for an indicator."""
        backend = self._backend
        step = random_like(term.zeros, tuple(term.zeros.shape)) * self.length
        near, far = (term.nearest(factor * step / term.unit).value for factor in (1.0, 3.0))
        slope = abs(far - near) / (2 * backend.total(abs(step)))
        return slope if math.isfinite(slope) else 0.0


def _equilibrate(diagonal: Array, terms: Sequence[Term]) -> Array:
    """Ruiz's iteration in the Euclidean norm, with a root of the Hessian as further rows."""
    backend = backend_of(diagonal)
    xp, unit = backend.xp, backend.xp.ones_like(diagonal)
    coupled = [term for term in terms if term.matrix is not None]

    def usable(squares: Array) -> Array:
        return xp.where(squares > 0, squares, 1.0)

    def normalise_rows(term: Term) -> Array:
        return usable(term.pooled(term.row_squares(unit**2))) ** -0.5

    for term in coupled:
        term.unit = normalise_rows(term)
    for _ in range(_RUIZ_PASSES):
        curved = diagonal * unit**2
        squares = curved / (backend.total(curved) / unit.shape[0] or 1.0)
        squares = sum((term.column_squares(term.unit**2) * unit**2 for term in coupled), squares)
        unit = unit * usable(squares / (backend.total(squares) / unit.shape[0] or 1.0)) ** -0.25
        for term in coupled:
            term.unit = xp.sqrt(term.unit * normalise_rows(term))
    for term in terms:
        term.unit = normalise_rows(term)
    return unit


def _far_corner(term: Term) -> Array:
    """Where the domain of h ends in a random direction; zero in the entries where it does not."""
    backend = term.backend
    distance = backend.eps(term.zeros) ** -1.0
    corner = term.nearest(distance * random_like(term.zeros, tuple(term.zeros.shape))).point
    unbounded = not term.h.separable and backend.largest(corner) > 1e-4 * distance
    return term.zeros if unbounded else backend.xp.where(abs(corner) < 1e-6 * distance, corner, 0.0)
