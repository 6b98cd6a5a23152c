"""The units of a problem and the sizes of its data, so that no constant depends on them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fbtn_core.backends import Array, all_zero, backend_of
from fbtn_core.linalg.curvature import random_like
from fbtn_core.prepare.coupled import Coupled
from fbtn_core.prepare.equilibration import OUTLIER, ROUNDED, equilibrated, largest_bound
from fbtn_core.smooth.base import Point

_FLATTEST = 0.4  # the least power of z in a slope that gives z a size
_LOST = 0.9  # this power of eps times a number is its rounding, however it was written
_SAMPLE = 1000  # data that stand for all in a median


@dataclass(frozen=True, eq=False)
class Scaling:
    """It is made once, from the data alone. Lengths and slopes are in equilibrated units.

    Attributes
    ----------
    diagonal : array
        That of the Hessian of f.
    unit : array
        x = unit * (x in equilibrated units).
    row_units : list of arrays
        For each term, and last for g, the factor that equilibrates each row.
    length, slope : float
        The typical size of x, and of a gradient or multiplier.
    least_length, least_slope : float
        The smallest datum of either kind that is not zero.
    usual_length : float
        `length`, or the typical bound if that is larger.
    farthest : float
        The largest finite bound.
    penalty : float
        The natural ratio of a slope to a length: the first σ.
    """

    diagonal: Array
    unit: Array
    row_units: list[Array]
    length: float
    slope: float
    least_length: float
    least_slope: float
    usual_length: float
    farthest: float
    penalty: float

    @classmethod
    def of(cls, point: Point, terms: Sequence[Coupled]) -> Scaling:
        """From f at one point, and the terms with g last."""
        backend, diagonal = backend_of(point.x), point.curvature_scales()
        gradient = _without_noise(point)
        unit, row_units = equilibrated(diagonal, gradient, terms)
        curvature = backend.dot(diagonal, unit * unit) / unit.shape[0]
        costs = _Data([(gradient, terms[-1].free * unit)])
        curved = costs.typical / curvature if curvature else 0.0

        # Fixed unknowns and constant rows say nothing about the others.
        live = [*map(_depends_on_x, terms[:-1]), terms[-1].free]
        pairs = [(term, u * used) for term, u, used in zip(terms, row_units, live, strict=True)]
        levels = [(each, u) for term, u in pairs for each in term.levels]
        bounds = _Data(levels, curved, are_bounds=True)
        every = list(zip(terms, row_units, strict=True))
        kinks = _Data([(each, 1 / u) for term, u in every for each in term.slopes])
        pushed = _balanced_length(every, costs.typical or kinks.typical, curvature)
        forced = _forced_length(pairs, max(_least(pushed, bounds.typical), curved))
        if not (forced or pushed or curved):  # a curve may stop x long before any bound does
            pushed = float(any(_steepens(term, u, bounds.typical) for term, u in every))
        length = forced or _least(pushed, pushed and bounds.typical) or curved or bounds.typical
        length = length or 1.0

        for k, used in enumerate(live[:-1]):
            if not isinstance(used, float):
                row_units[k] = _with_constant_rows(terms[k], row_units[k], used, length)
        pairs = list(zip(terms, row_units, strict=True))
        steepness = [_steepness(term, u, length) for term, u in pairs]
        slope = max(costs.typical, *steepness) or kinks.typical or curvature * length or 1.0
        ridge = max(backend.largest(t.pieces.ridge / u**2) if t.pieces else 0.0 for t, u in pairs)
        least_length = _least(bounds.least, pushed)
        least_slope = _least(costs.least, kinks.least, *steepness)
        if bend := curvature + ridge:  # which turns each kind of datum into the other
            least_length = _least(least_length, least_slope / bend)
            least_slope = _least(least_slope, least_length * bend)
        return cls(
            diagonal,
            unit,
            row_units,
            length,
            slope,
            least_length or length,
            least_slope or slope,
            max(length, bounds.typical),
            bounds.largest,
            max(slope / length, curvature),
        )

    @property
    def small_length(self) -> float:
        """Halfway in digits between the least datum and the usual one."""
        return math.sqrt(self.least_length * self.usual_length)

    @property
    def usual_slopes(self) -> Array:
        """For each entry of x in its own units, with what the curvature adds."""
        return self.penalty * self.length / self.unit

    def slope_floor(self, diagonal: Array) -> float:
        """`least_slope`, and less where f has flattened out to this diagonal of its Hessian."""
        if diagonal is self.diagonal:
            return self.least_slope
        squares = self.unit * self.unit
        now, at_first = backend_of(squares).largest_of(diagonal * squares, self.diagonal * squares)
        return self.least_slope * (min(now / at_first, 1.0) if at_first else 1.0)


def _without_noise(point: Point) -> Array:
    """The gradient. A cost may be only what rounding has left of the pull of fixed unknowns."""
    backend, gradient = backend_of(point.x), point.gradient
    if all_zero(point.x) or (summands := point.gradient_magnitudes()) is None:
        return gradient
    rounding = backend.eps(gradient) ** _LOST * summands
    return backend.xp.where(abs(gradient) > rounding, gradient, 0.0)


def _forced_length(pairs: Sequence[tuple[Coupled, Array]], usual: float) -> float:
    """How far from zero the terms, with their units, hold x.

    An unknown that g holds far out says nothing about the others, unless it breaks their rows.
    """
    *others, (own, unit) = pairs
    far = own.backend.xp.where(
        abs(own.resting_point * unit) > OUTLIER * usual, own.resting_point, 0.0
    )
    rests = [*((term.resting_point, u) for term, u in others), (own.resting_point - far, unit)]
    for term, u in () if all_zero(far) else others:
        rests.append((term.nearest(image := term.image(far)).point - image, u))
    return _Data(rests, usual).typical


def _depends_on_x(term: Coupled) -> Array | float:
    """1 in the rows that do, and 0 in the others. The presolve has dealt with those of a box."""
    if term.matrix is None or term.is_box or not term.matrix.stored:
        return 1.0
    sizes = term.tied(term.row_sizes(term.backend.full(term.matrix.shape[1], 1.0, term.zeros)))
    return 1.0 if term.backend.least(sizes) else term.backend.as_real(sizes > 0, sizes)


def _with_constant_rows(term: Coupled, unit: Array, used: Array, length: float) -> Array:
    """No matrix gives such a row a unit. So its own data is made of the typical size."""
    xp = term.backend.xp
    data = sum((xp.where(xp.isinf(each), 0.0, abs(each)) for each in term.levels), term.zeros)
    return xp.where((used == 0) & (data > 0), length / data, unit)


def _least(*sizes: float) -> float:
    """Of those that are not zero."""
    return min(filter(None, sizes), default=0.0)


class _Data:
    """Pairs of data and their units. Its sizes are 0 if all the data is zero or infinite.

    A datum is taken for a rounded zero if it is as small as that, both as the user wrote it and
    beside the others or the size `beside`. If they `are_bounds`, a big M counts only in `largest`.
    """

    def __init__(
        self,
        pairs: Sequence[tuple[Array, Array | float]],
        beside: float = 0.0,
        are_bounds: bool = False,
    ) -> None:
        self.least = self.typical = self.largest = 0.0
        if not (pairs := [pair for pair in pairs if not all_zero(pair[0])]):
            return
        backend = backend_of(pairs[0][0])
        written = abs(np.concatenate([backend.to_host(each) for each, _ in pairs]))
        sizes = abs(np.concatenate([backend.to_host(each * unit) for each, unit in pairs]))
        used, eps = (sizes > 0) & (sizes < math.inf), backend.eps(pairs[0][0])
        rounding, self.largest = eps**ROUNDED, float(sizes.max(where=used, initial=0.0))
        if (used & (written < rounding)).any():
            used &= (written > rounding) | (sizes > rounding * max(beside, self.largest))
        if are_bounds:
            used &= written <= largest_bound(written[used])
        sizes = sizes[used].astype(float, copy=False)
        if count := len(sizes):
            sample = np.sort(sizes[:: count // _SAMPLE + 1])
            median = float(sample[(len(sample) - 1) // 2])
            shares = np.where(sizes > OUTLIER * median, 1.0, sizes / median)
            self.least = float(sizes[sizes > eps**_LOST * median].min())
            self.typical = median * math.sqrt(shares @ shares / count)


def _powers(pairs: Sequence[tuple[Coupled, Array]]) -> list[tuple[Array, Array | float]]:
    """Those of the terms that have any, in these units."""
    found = [
        (*term.powers_of_slope, unit) for term, unit in pairs if not (term.pieces or term.is_cone)
    ]
    return [(w * unit ** (k - 1), k) for w, k, unit in found if not all_zero(w)]


def _balanced_length(
    pairs: Sequence[tuple[Coupled, Array]], slope: float, curvature: float
) -> float:
    """Where logarithms and powers are as steep as this slope, or as this curvature makes f."""
    powers, xp = _powers(pairs), pairs[0][0].backend.xp

    def root(ratio: Array, order: Array | float) -> Array:
        """A slope that hardly changes says nothing about a length."""
        order = 0 * ratio + order
        return xp.where((ratio > 0) & (abs(order) >= _FLATTEST), ratio ** (1 / order), 0.0)

    by_slope = [(root(w / slope, k), 1.0) for w, k in powers if slope]
    by_curvature = [(root(w / curvature, 1 + k), 1.0) for w, k in powers if curvature]
    return _least(_Data(by_slope).typical, _Data(by_curvature).typical)


def _steepness(term: Coupled, unit: Array, length: float) -> float:
    """How steep h is over a typical distance from where it is least; 0 for an indicator."""
    if term.is_box or term.is_cone:
        return 0.0
    for weights, orders in _powers([(term, unit)]):
        return _Data([(weights / length**orders, 1.0)]).typical
    step = random_like(term.zeros, tuple(term.zeros.shape)) * length
    centre = term.resting_point

    def value(move: Array) -> float:
        if not term.h.finite:  # only halfway to the edge of its domain, where h may have a pole
            move = (term.nearest(centre + 2 * move).point - centre) / 2
        return term.nearest(centre + move).value

    slope = abs(value(3 * step / unit) - value(step / unit)) / (2 * term.backend.total(abs(step)))
    return slope if math.isfinite(slope) else 0.0


def _steepens(term: Coupled, unit: Array, length: float) -> bool:
    """Whether the slope of h changes between the lengths 1 and this, as that of no norm does."""
    if length <= 1 or (term.pieces and all_zero(term.pieces.ridge)):
        return False
    near, far = (_steepness(term, unit, each) for each in (1.0, length))
    return not math.isclose(near, far, rel_tol=term.backend.eps(unit) ** 0.5)
