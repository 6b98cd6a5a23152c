"""Finds the units of a problem with terms, so that no constant depends on those of the data."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from fbtn_core.backends import Array, backend_of
from fbtn_core.linalg.curvature import random_like
from fbtn_core.linalg.maps import squared_entries
from fbtn_core.prepare.coupled import Coupled
from fbtn_core.smooth.base import Point
from fbtn_core.support.lazy import lazy

_RUIZ_PASSES = 8
_BALANCED = 4.0  # the passes end once the columns' squared norms are within this factor


class Balance:
    """Equilibrates rows and columns, and estimates the sizes of x and of gradients in those units.

    Parameters
    ----------
    terms : sequence of Coupled
        With g among them, as the term of the identity.

    Attributes
    ----------
    unit : array
        x = unit * (x in equilibrated units).
    row_units : list of arrays
        For each term, the factor that equilibrates each row.
    length, slope : float
        The typical size of x, and of a gradient or multiplier.
    curved_length : float
        The distance over which the curvature of f changes its gradient; 0 if f is flat.
    penalty : float
        Their natural ratio: the first σ.
    """

    def __init__(self, start: Point, origin: Point | None, terms: Sequence[Coupled]) -> None:
        backend = self._backend = backend_of(start.x)
        self.diagonal = start.curvature_scales()
        self.unit, self.row_units = _equilibrate(self.diagonal, terms)
        curvature = backend.dot(self.diagonal, self.unit * self.unit) / self.unit.shape[0]
        self.reference = abs((origin or start).gradient)
        own_slope = self._typical(self.unit * self.reference)
        self.curved_length = own_slope / curvature if curvature else 0.0
        pairs = self._pairs = list(zip(terms, self.row_units, strict=True))
        forced = max(self._typical(unit * term.resting_point) for term, unit in pairs)
        # Constraints that push x off zero by mere rounding say nothing about its size.
        if forced and forced < backend.eps(start.x) ** 0.75 * self.allowed:
            forced = 0.0
        self.length = (
            forced
            or self.curved_length
            or self.allowed
            or self._typical(start.x / self.unit)
            or 1.0
        )
        slopes = [own_slope, *(self._slope_of(term, unit) for term, unit in pairs)]
        self.slope = max(slopes) or curvature * self.length or 1.0
        self.penalty = max(self.slope / self.length, curvature)

    @lazy
    def allowed(self) -> float:
        """How far the constraints typically let x go; 0 if they set no limit but zero."""
        return max(self._typical(unit * _far_corner(term)) for term, unit in self._pairs)

    def _typical(self, vector: Array) -> float:
        """The root mean square of the entries that are not zero."""
        used = int(self._backend.xp.count_nonzero(vector))
        return self._backend.norm(vector) / math.sqrt(used) if used else 0.0

    def _slope_of(self, term: Coupled, unit: Array) -> float:
        """How steep h is over a typical distance from where it is least; 0 for an indicator."""
        if term.is_box:
            return 0.0
        step = random_like(term.zeros, tuple(term.zeros.shape)) * self.length
        centre = term.resting_point
        near, far = (term.nearest(centre + factor * step / unit).value for factor in (1.0, 3.0))
        slope = abs(far - near) / (2 * self._backend.total(abs(step)))
        return slope if math.isfinite(slope) else 0.0


def _equilibrate(diagonal: Array, terms: Sequence[Coupled]) -> tuple[Array, list[Array]]:
    """Ruiz's iteration in the Euclidean norm, with a root of the Hessian as further rows."""
    backend = backend_of(diagonal)
    xp, unit, size = backend.xp, backend.xp.ones_like(diagonal), diagonal.shape[0]
    squared = [None if term.matrix is None else squared_entries(term.matrix) for term in terms]
    coupled = [k for k, each in enumerate(squared) if each is not None]

    def usable(squares: Array) -> Array:
        return xp.where(squares > 0, squares, 1.0)

    def row_weights(k: int, weights: Array) -> Array:
        products: tuple[Callable[[Array], Array], ...] | None = squared[k]
        return 1 / usable(terms[k].pooled(weights if products is None else products[0](weights)))

    # The passes work on the squares of the units. Flat entries leave the Hessian no rows to count.
    curved_entries = max(int(xp.count_nonzero(diagonal)), 1)
    rows = {k: row_weights(k, unit) for k in coupled}
    for _ in range(_RUIZ_PASSES):
        curved = diagonal * unit
        squares = curved / (backend.total(curved) / curved_entries or 1.0)
        squares = sum((squared[k][1](rows[k]) * unit for k in coupled), squares)  # type: ignore[index]
        squares = usable(squares / (backend.total(squares) / size or 1.0))
        unit = unit / xp.sqrt(squares)
        if backend.largest(squares) * backend.largest(1 / squares) < _BALANCED:
            break
        rows = {k: xp.sqrt(rows[k] * row_weights(k, unit)) for k in coupled}
    return xp.sqrt(unit), [xp.sqrt(row_weights(k, unit)) for k in range(len(terms))]


def _far_corner(term: Coupled) -> Array:
    """Where the domain of h ends in a random direction; zero in the entries where it does not."""
    backend = term.backend
    if term.h.finite:
        return term.zeros
    distance = backend.eps(term.zeros) ** -1.0
    corner = term.nearest(distance * random_like(term.zeros, tuple(term.zeros.shape))).point
    unbounded = not term.h.separable and backend.largest(corner) > 1e-4 * distance
    return term.zeros if unbounded else backend.xp.where(abs(corner) < 1e-6 * distance, corner, 0.0)
