"""The `Conic` forms of all the terms, row by row."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fbtn_core.backends import Array
from fbtn_core.prepare.coupled import Coupled
from fbtn_core.prox.conic import Role
from fbtn_core.prox.piecewise import Piecewise


class Table(NamedTuple):
    """The fields of `Conic` in equilibrated units, with the block and the apex of each row."""

    labels: Array
    role: Array
    weight: Array
    radius: Array
    exponent: Array
    apex: Array

    @classmethod
    def of(cls, terms: Sequence[Coupled], pieces: Array, unit: Array, worth: float) -> Table:
        fields, first = np.empty((5, len(unit))), 0
        for term in terms:
            assert term.conic is not None
            blocks, end = term.h.blocks(), first + len(term.zeros)
            own = first + (0 if blocks is None else blocks.labels), *term.conic[1:]
            for field, values in zip(fields, own, strict=True):
                field[first:end] = values
            first = end
        labels, role, weight, radius, exponent = fields
        weight, radius, apex = weight / (unit * worth), radius * unit, pieces[0] * unit
        return cls(labels.astype(np.intp), role, weight, radius, exponent, apex)

    def take(self, rows: Array) -> Table:
        return Table(*(field[rows] for field in self))

    def rows_with(self, *roles: Role) -> Array:
        return np.flatnonzero(sum(self.role == role for role in roles))

    def matrices(self) -> list[Array]:
        """For each order of semidefinite matrix: a line for each matrix, with its rows in turn."""
        rows = self.rows_with(Role.SEMIDEFINITE)
        rows = rows[np.lexsort((self.exponent[rows], self.labels[rows]))]
        sizes = np.bincount(self.labels[rows])[self.labels[rows]]
        return [rows[sizes == size].reshape(-1, size) for size in np.unique(sizes)]


def pieces_of(terms: Sequence[Coupled]) -> Array:
    """A row for each field of `Piecewise`, and a column for each row of the terms."""
    tables = [Piecewise(term.conic.pieces, term.zeros) for term in terms if term.conic]
    fields = [[getattr(each, name) for name in Piecewise.powers] for each in tables]
    return np.concatenate(fields, axis=1, dtype=float)
