"""Writes terms such as the simplex as sums of piecewise ones, which more solvers take."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from fbtn_core.backends import NUMPY, Array
from fbtn_core.linalg.maps import as_linear_map, cheap_to_copy
from fbtn_core.prepare.coupled import Coupled
from fbtn_core.prepare.entries import stored
from fbtn_core.prox.base import flatten


class Lifting:
    """`own` and `terms` have the same sum as those given. Only a term of h's `as_terms` is new."""

    def __init__(self, own: Coupled, terms: Sequence[Coupled]) -> None:
        self.own, self.terms, self.is_plain = own, list(terms), True

    @classmethod
    def of(cls, own: Coupled, terms: Sequence[Coupled], or_conic: bool = False) -> Lifting | None:
        """On the host. None unless all the terms then have pieces, or are cones if that will do."""
        lifting = cls(own, terms)
        if own.pieces and all(term.pieces for term in terms):
            return lifting
        found = [_taken_apart(term, or_conic) for term in [*terms, own]]
        if not all(found):
            return None
        lifting.own, lifting._given = found[-1].pop(0)[0], terms
        lifting.terms = [term for parts in found for term, _ in parts]
        lifting._inner = [[matrix for _, matrix in parts] for parts in found]
        lifting.is_plain = lifting.own is own and len(lifting.terms) == len(terms)
        return lifting

    _given: Sequence[Coupled]
    _inner: list[list[Any]]  # for each term and last for g, the matrix of each of its new terms

    def lifted(self, duals: Sequence[Array]) -> list[Array]:
        """A start for the new multipliers."""
        if self.is_plain:
            return list(duals)
        wholes = [
            y if m is None else None
            for y, ms in zip([*duals, None], self._inner, strict=True)
            for m in ms
        ]
        return [t.zeros if y is None else y for t, y in zip(self.terms, wholes, strict=True)]

    def restored(self, duals: Sequence[Array]) -> list[Array]:
        """The other way. The multipliers may be stacked in rows."""
        if self.is_plain:
            return list(duals)
        parts = iter(duals)
        return [
            sum(next(parts) if matrix is None else next(parts) @ matrix for matrix in matrices)
            for matrices in self._inner[:-1]
        ]


def _taken_apart(term: Coupled, or_conic: bool) -> list[tuple[Coupled, Any]]:
    def will_do(each: Coupled) -> bool:
        return bool(each.pieces or (or_conic and each.conic))

    if will_do(term):
        return [(term, None)]
    parts = []
    for h, inner in term.h.as_terms(term.zeros) or ():
        matrix, zeros = term.matrix, term.zeros
        if inner is not None:
            if not (matrix is None or cheap_to_copy(matrix)):
                return []
            product = inner if matrix is None else inner @ stored(term)
            matrix = as_linear_map("C", product).to(NUMPY, zeros.dtype.name)
            zeros = np.zeros(matrix.shape[0], zeros.dtype)
        parts.append((Coupled(flatten(h, zeros.shape, zeros), matrix, zeros.shape, zeros), inner))
    return parts if all(will_do(each) for each, _ in parts) else []
