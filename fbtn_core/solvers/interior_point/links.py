"""Terms that are piecewise quadratic by entry, as links between a row and a multiplier."""

from __future__ import annotations

from typing import Any

import numpy as np

from fbtn_core.backends import Array
from fbtn_core.prox.piecewise import Piecewise


class Links:
    """A link adds max(low r, high r) to the objective, where r is its row's value less `level`.

    So its multiplier y lies between low and high, and between them only if r = 0. A kink has two
    finite slopes, a bound has one of zero and an infinite one, and an equality two infinite ones.
    A ridge is an equality that gives way: r = compliance * y.

    Parameters
    ----------
    pieces : array
        A row for each field of `Piecewise`, and a column for each row of the terms.
    order : array
        The order in which those rows are taken from here on.
    unit, worth : array, float
        Rows are multiplied by their unit, and the objective is divided by `worth`.

    Attributes
    ----------
    row, level, low, high, compliance : array
        One entry per link. `row` is a slice where it can be.
    lows, highs : slice
        The links whose low, and whose high slope is finite.
    straight : array
        For each row, the slope of the part that no link carries.
    has_slopes : bool
        Whether there are any of those.
    shared : bool
        Whether any row has several links.
    """

    def __init__(self, pieces: Array, order: Array, unit: Array, worth: float) -> None:
        lower, upper, kink, left, right, ridge = (
            (field * unit**-power)[order]
            for field, power in zip(pieces, Piecewise.powers.values(), strict=True)
        )
        left, right, ridge, zeros = left / worth, right / worth, ridge / worth, np.zeros(len(unit))
        fixed, below, above = lower == upper, zeros - np.inf, zeros + np.inf
        bends = (left < right) & (lower < kink) & (kink < upper)
        self.straight = np.where(bends, 0.0, np.where(kink <= lower, right, left))
        kinds = [
            (~fixed & (lower > -np.inf), lower, below, zeros, zeros),
            (bends, kink, left, right, zeros),
            (~fixed & (upper < np.inf), upper, zeros, above, zeros),
            (fixed, lower, below, above, zeros),
            (ridge > 0, zeros, below, above, 1 / ridge),
        ]
        rows = [np.flatnonzero(kind[0]) for kind in kinds]
        row, self.rows, ends = np.concatenate(rows), len(unit), np.cumsum(list(map(len, rows)))
        self.highs, self.lows = slice(ends[1]), slice(ends[0], ends[2])
        self.has_slopes = bool(ends[2])
        self.level, self.low, self.high, self.compliance = (
            np.concatenate([kind[field][used] for kind, used in zip(kinds, rows, strict=True)])
            for field in range(1, 5)
        )
        self.shared = len(row) > np.count_nonzero(np.bincount(row, minlength=1))
        self.row: Any = slice(len(row)) if np.array_equal(row, np.arange(len(row))) else row

    def of_rows(self, rows: Array) -> Array:
        """The link of each of these rows, which have just one."""
        links = np.zeros(self.rows, np.intp)
        links[self.row] = np.arange(len(self.low))
        return links[rows]

    def per_row(self, per_link: Array) -> Array:
        if self.shared:
            return np.bincount(self.row, per_link, self.rows)
        total = np.zeros(self.rows)
        total[self.row] = per_link
        return total
