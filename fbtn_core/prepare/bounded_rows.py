"""The arithmetic of the presolve, on rows lower ≤ Cx ≤ upper and bounds floor ≤ x ≤ cap."""

from __future__ import annotations

from collections.abc import Callable, Collection

import numpy as np

from fbtn_core.backends import Array
from fbtn_core.linalg.curvature import random_like
from fbtn_core.prepare.coupled import Coupled
from fbtn_core.prepare.entries import Entries, entries_of, stored

_MOST_ROUNDS = 30  # each substitutes the unknowns that the round before has fixed
_ROUNDINGS = 16  # by which two entries, or two bounds that cross, still count as equal
NEARLY = 0.6  # constraints that miss each other by this power of eps meet, as data has few digits


def _probes(size: int) -> Array:
    return random_like(np.zeros(0), (size, 2))


def _alike(images: Array, eps: float) -> tuple[Array, Array]:
    """Sorts rows by the ratio of their two probes, and marks those that may repeat the last."""
    ratios = images[:, 0] / images[:, 1]
    order = ratios.argsort()
    ratios = ratios[order]
    return order, abs(ratios[1:] - ratios[:-1]) <= eps**NEARLY * abs(ratios[1:])


def may_simplify(terms: Collection[Coupled], size: int) -> bool:
    """A quick look for short, free and repeated rows, which spares most problems all the rest."""
    images = []
    for term in terms:
        if term.matrix is None:
            return True
        matrix = stored(term)
        if isinstance(matrix, np.ndarray):
            counts = (
                np.full(1, 2) if size > 1 and matrix[:, :2].all() else (matrix != 0).sum(axis=1)
            )
        else:
            counts = np.bincount(matrix.indices, matrix.data != 0, matrix.shape[0])
        if counts.min() <= 1:
            return True
        images.append(matrix @ _probes(size))
    return bool(images) and bool(
        _alike(np.concatenate(images), term.backend.eps(term.zeros))[1].any()
    )


class BoundedRows:
    """The rows of several boxes, numbered in turn. Only `adjustable` entries of x take bounds.

    Attributes
    ----------
    kept : array
        A mask of the rows that are left.
    lower, upper, moved : array
        Their bounds, and the size of what the fixed unknowns have taken from those.
    floor, cap : array
        The bounds on x.
    is_fixed, fixed : array
        A mask of the unknowns that no row has any more, and their values among zeros.
    """

    def __init__(
        self, terms: Collection[Coupled], floor: Array, cap: Array, adjustable: Array, eps: float
    ) -> None:
        sizes, parts = [len(term.zeros) for term in terms], list(map(entries_of, terms))
        firsts, none = np.cumsum([0, *sizes]), np.zeros(0, np.intp)
        self._all = self._live = Entries(
            np.concatenate(
                [none, *(p.row + first for p, first in zip(parts, firsts, strict=False))]
            ),
            np.concatenate([none, *(p.column for p in parts)]),
            np.concatenate([[], *(p.value for p in parts)]),
        )
        self.lower, self.upper = (
            np.concatenate([[], *(term.zeros + term.pieces[k] for term in terms if term.pieces)])
            for k in (0, 1)
        )
        self._given = self.lower, self.upper
        self.floor, self.cap, self._eps = floor.copy(), cap.copy(), eps
        self.kept, self.moved = np.ones(len(self.lower), bool), np.zeros(len(self.lower))
        self.is_fixed, self.fixed = np.zeros(len(floor), bool), np.zeros(len(floor))
        # For each side of each unknown: the row that gave the bound, and its entry.
        self._givers, self._factors = np.full((2, len(floor)), -1), np.ones((2, len(floor)))
        self._rounds: list[Array] = []  # the unknowns that each has fixed
        self._blur = np.zeros(len(floor))  # the rounding in the bounds on x
        for _ in range(_MOST_ROUNDS):
            self._substitute()
            self._take_single_rows(adjustable)
            if not ((self.floor == self.cap) & ~self.is_fixed).any():
                break
        self._drop_empty_rows()
        self._merge_repeats()

    def _per_row(self, entries: Entries, values: Array | None = None) -> Array:
        found = np.bincount(entries.row, values, len(self.kept))
        return found if values is None else found.astype(float, copy=False)

    def _slack(self, size: Array, moved: Array) -> Array:
        """By how much bounds of this size may cross."""
        return _ROUNDINGS * self._eps * moved + self._eps**NEARLY * size

    def _substitute(self) -> None:
        if not (newly := (self.floor == self.cap) & ~self.is_fixed).any():
            return
        self._rounds.append(newly)
        self.is_fixed |= newly
        self.fixed[newly] = self.floor[newly]
        self._live = self._live.where(~newly[self._live.column])
        entries = self._all.where(self.fixed[self._all.column] != 0)
        products = entries.value * self.fixed[entries.column]
        blur = abs(entries.value) * self._blur[entries.column]
        self.moved = self._per_row(entries, abs(products) + blur)
        # The leading digits add up exactly, so a big M that cancels its bound costs no others.
        grid = np.ldexp(1.5, np.frexp(self.moved)[1] + 26)[entries.row]
        leading = (products + grid) - grid
        first, rest = self._per_row(entries, leading), self._per_row(entries, products - leading)
        left = np.array(self._given) - first - rest
        # What is left within the last digit stands for zero, or it might contradict other rows.
        noise = abs(left) <= 2 * self._eps * self.moved
        # But room that is clear beside all products but a big M contradicts nothing, and is real.
        largest = np.zeros(len(self.kept))
        np.maximum.at(largest, entries.row, abs(products))
        others = self.moved - largest
        room = (left * [[-1], [1]] > self._slack(others, others)) & (left[0] != left[1])
        self.lower, self.upper = np.where(noise & ~(room & (others > 0)), 0.0, left)

    def _take_single_rows(self, adjustable: Array) -> None:
        live = self._live
        single = self.kept & (self._per_row(live) == 1)
        row, column, value = live.where(single[live.row] & adjustable[live.column])
        ends = np.array([self.lower[row], self.upper[row]]) / value
        low, high, blur = ends.min(axis=0), ends.max(axis=0), self._blur.copy()
        floor, cap = self.floor.copy(), self.cap.copy()
        # A bound that is tighter by its rounding alone is not tighter.
        rounding = 2 * self._eps * self.moved[row] / abs(value)
        low = np.where(low - rounding <= floor[column], np.minimum(low, floor[column]), low)
        high = np.where(high + rounding >= cap[column], np.maximum(high, cap[column]), high)
        np.maximum.at(floor, column, low)
        np.minimum.at(cap, column, high)
        np.maximum.at(blur, column, self.moved[row] / abs(value))
        # Bounds that contradict each other stay rows.
        sound = ~(floor - cap > self._slack(abs(floor), blur))
        for side, (own, new, old) in enumerate([(low, floor, self.floor), (high, cap, self.cap)]):
            gives = sound[column] & (own == new[column]) & (own != old[column])
            self._givers[side, column[gives]] = row[gives]
            self._factors[side, column[gives]] = value[gives]
        self.kept[row[sound[column]]], self._blur = False, blur
        # Bounds that only their rounding keeps apart fix the unknown, at the older of them.
        touch = cap - floor <= 2 * self._eps * blur
        cap = np.where(touch & (floor == self.floor), floor, cap)
        floor = np.minimum(np.where(touch, np.maximum(floor, cap), floor), self.cap)
        self.floor[sound], self.cap[sound] = floor[sound], np.maximum(cap, floor)[sound]

    def _drop_empty_rows(self) -> None:
        slack = self._slack(np.minimum(self.moved, 1.0), self.moved)
        holds = (self.lower <= slack) & (self.upper >= -slack)
        self.kept &= ~(holds & (self._per_row(self._live) == 0))

    def _merge_repeats(self) -> None:
        """A row that is a multiple of its leader gives its bounds to that one."""
        rows, leaders, factors = self._repeats()
        ends = np.array([self.lower[rows], self.upper[rows]]) / factors
        low, high, lower, upper = ends.min(axis=0), ends.max(axis=0), +self.lower, +self.upper
        np.maximum.at(lower, leaders, low)
        np.minimum.at(upper, leaders, high)
        np.maximum.at(self.moved, leaders, self.moved[rows] / abs(factors))
        sound = ~(lower - upper > self._slack(abs(lower), self.moved))
        merged = sound[leaders]
        self._repeated = rows[merged], leaders[merged], factors[merged]
        self._row_givers = [
            np.flatnonzero(((own == new[leaders]) & (own != old[leaders]))[merged])
            for own, new, old in [(low, lower, self.lower), (high, upper, self.upper)]
        ]
        self.kept[rows[merged]] = False
        self.lower[sound], self.upper[sound] = np.minimum(lower, upper)[sound], upper[sound]

    def _repeats(self) -> tuple[Array, Array, Array]:
        """Rows, the earlier rows that they repeat, and the factors between them."""
        live = self._live
        counts, probes = self._per_row(live), _probes(len(self.floor))
        rows = np.flatnonzero(self.kept & (counts > 1))
        images = [self._per_row(live, live.value * each[live.column])[rows] for each in probes.T]
        order, alike = _alike(np.transpose(images), self._eps)
        if not alike.any():
            return rows[:0], rows[:0], np.zeros(0)
        rows, firsts = rows[order], np.append(True, ~alike)
        leaders = np.minimum.reduceat(rows, np.flatnonzero(firsts))[np.cumsum(firsts) - 1]
        rows, leaders = (
            e[(rows != leaders) & (counts[rows] == counts[leaders])] for e in (rows, leaders)
        )
        # The probes only propose. Each entry is compared with its leader's.
        _, column, value = live.where(live.row.argsort(kind="stable"))
        starts, pair = np.cumsum(counts) - counts, np.arange(len(rows)).repeat(counts[rows])
        within = np.arange(len(pair)) - (np.cumsum(counts[rows]) - counts[rows])[pair]
        own, other = starts[rows][pair] + within, starts[leaders][pair] + within
        factors = value[starts[rows]] / value[starts[leaders]]
        mismatch = abs(value[own] - factors[pair] * value[other])
        differs = (mismatch > 4 * self._eps * abs(value[own])) | (column[own] != column[other])
        same = np.bincount(pair, differs, len(rows)) == 0
        return rows[same], leaders[same], factors[same]

    def merged(self, y: Array) -> Array:
        """Each leader takes over the multipliers of the rows that repeat it."""
        rows, leaders, factors = self._repeated
        return y + np.bincount(leaders, factors * y[rows], len(y))

    def shared_out(self, y: Array, slopes: Array, bearing: Callable[..., Array]) -> Array:
        """Each multiplier goes to the row that gave its bound. `slopes` are those of the rest.

        From the force on x and the size of its parts, `bearing` says what each bound takes.
        """
        rows, leaders, factors = self._repeated
        for sign, givers in zip((-1, 1), self._row_givers, strict=True):
            givers = givers[np.unique(leaders[givers], return_index=True)[1]]
            givers = givers[sign * y[leaders[givers]] > 0]
            y[rows[givers]], y[leaders[givers]] = y[leaders[givers]] / factors[givers], 0.0
        # The row of a later bound may hold unknowns that were fixed earlier.
        entries, size = self._all, len(self.floor)
        for columns in [~self.is_fixed, *reversed(self._rounds)]:
            products = entries.value * y[entries.row]
            force = -slopes.sum(axis=0) - np.bincount(entries.column, products, size)
            parts = abs(slopes).sum(axis=0) + np.bincount(entries.column, abs(products), size)
            borne = bearing(force, parts)
            acts = columns & (self._givers >= 0) & (borne * [[-1], [1]] > 0)
            y[self._givers[acts]] += (borne / self._factors)[acts]
        return y
