"""The plain data in which a quadratic model and a nonsmooth term are handed to a kernel."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fbtn_core.backends.linear_map import Array, LinearMap


class Pieces(NamedTuple):
    """Σ max(left (x - kink), right (x - kink)) + ridge x²/2 on lower ≤ x ≤ upper, up to a constant.

    Each field is one number, or one per entry.
    """

    lower: Array | float = -np.inf
    upper: Array | float = np.inf
    kink: Array | float = 0.0
    left: Array | float = 0.0
    right: Array | float = 0.0
    ridge: Array | float = 0.0


def is_smooth(pieces: Pieces | None) -> bool:
    """Whether they are known to have no kink and no bound."""
    if pieces is None:
        return False
    edges = pieces.lower, pieces.upper, pieces.right - pieces.left
    return all(isinstance(each, float) for each in edges) and edges == (-np.inf, np.inf, 0)


def table_of(pieces: Pieces, size: int) -> Array:
    """A row for each field, and a column for each entry."""
    table = np.empty((len(pieces), size))
    for row, field in enumerate(pieces):
        table[row] = field
    return table


class Task(NamedTuple):
    """Minimise slope'd + d'(H + damping I)d/2 + pieces(origin + d), to a violation of `goal`.

    With `labels`, each block of entries that share one adds its norm times its weight.
    """

    slope: Array
    origin: Array
    pieces: Pieces
    goal: float
    damping: float
    labels: Array | None = None
    norm_weights: Array | float = 0.0


class Entries(NamedTuple):
    """The unknowns: the `chosen` entries of a flattened matrix X, each times its `scale`.

    X has a column per output. If none are chosen, all its entries are unknowns.
    """

    outputs: int = 1
    chosen: Array | None = None
    scale: Array | float = 1.0


class Columns(NamedTuple):
    """The Hessian A'WA - border border' of a loss of AX, by the stored columns of A.

    Attributes
    ----------
    weights, coupling : array or None
        By sample, and perhaps by output. A sample's W is diag(weights) - coupling coupling'.
    border : array or None
        What minimising over an intercept takes away: columns × outputs × rank. With a rank of
        one it ties only entries of one output together, and one slice may stand for all outputs.
    """

    matrix: LinearMap
    weights: Array | None = None
    coupling: Array | None = None
    border: Array | None = None
    entries: Entries = Entries()


class KeptFactor:
    """The pivoting kernel's Cholesky factor of the free entries, from one call to the next."""

    def __init__(self) -> None:
        self.size, self.members, self.rows = 0, np.empty(0, np.intp), np.empty((0, 0))

    def reserve(self, order: int) -> None:
        if order > len(self.members):
            members, rows, size = self.members, self.rows, self.size
            self.members, self.rows = np.empty(order, np.intp), np.empty((order, order))
            self.members[:size], self.rows[:size, :size] = members[:size], rows[:size, :size]

    def follow(self, old: Array | None, new: Array | None, same_hessian: bool) -> None:
        """From one ascending subset of the unknowns to another. None stands for all."""
        self.size *= same_hessian
        if self.size and old is not new:
            members = self.members[: self.size]
            names = members if old is None else np.where(members < 0, -1, old[members])
            if new is not None:
                places = np.minimum(new.searchsorted(names), len(new) - 1)
                names = np.where(new[places] == names, places, -1)
            members[:] = names
