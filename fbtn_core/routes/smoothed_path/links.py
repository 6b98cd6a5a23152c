"""Terms that are piecewise quadratic by entry, as links between a row and a multiplier."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fbtn_core.backends import Array
from fbtn_core.prox.piecewise import Piecewise

_FAR = 1e15  # a bound so many typical lengths away stands for none


class Links:
    """A link adds max(low r, high r) to the objective, where r is its row's value less `level`.

    So its multiplier y lies between low and high, and between them only if r = 0. A kink has two
    finite slopes, a bound has one of zero and an infinite one, and an equality two infinite ones.
    A ridge is an equality that gives way: r = compliance * y.

    Parameters
    ----------
    terms : sequence of Piecewise
        Their rows are numbered in turn.
    unit, worth : array, float
        Rows are multiplied by their unit, and the objective is divided by `worth`.

    Attributes
    ----------
    row, level, low, high, compliance : array
        One entry per link.
    straight : array
        For each row, the slope of the part that no link carries.
    shared : bool
        Whether any row has several links.
    """

    def __init__(self, terms: Sequence[Piecewise], unit: Array, worth: float) -> None:
        lower, upper, kink, left, right, ridge = (
            np.concatenate([getattr(term, name) for term in terms], dtype=float) * unit**-power
            for name, power in Piecewise.powers.items()
        )
        left, right, ridge, zeros = left / worth, right / worth, ridge / worth, np.zeros(len(unit))
        fixed, below, above = lower == upper, zeros - np.inf, zeros + np.inf
        bends = (left < right) & (lower < kink) & (kink < upper)
        self.straight = np.where(bends, 0.0, np.where(kink <= lower, right, left))
        kinds = [
            (bends, kink, left, right, zeros),
            (~fixed & (lower > -_FAR), lower, below, zeros, zeros),
            (~fixed & (upper < _FAR), upper, zeros, above, zeros),
            (fixed, lower, below, above, zeros),
            (ridge > 0, zeros, below, above, 1 / ridge),
        ]
        rows = [np.flatnonzero(kind[0]) for kind in kinds]
        self.row, self.rows = np.concatenate(rows), len(unit)
        self.level, self.low, self.high, self.compliance = (
            np.concatenate([kind[field][used] for kind, used in zip(kinds, rows, strict=True)])
            for field in range(1, 5)
        )
        self.shared = len(self.row) > np.count_nonzero(np.bincount(self.row, minlength=1))

    def per_row(self, per_link: Array) -> Array:
        return np.bincount(self.row, per_link, self.rows).astype(float, copy=False)
