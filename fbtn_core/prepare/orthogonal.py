"""Makes g of a term whose C is orthogonal, since its prox is then exact."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

from fbtn_core.backends import Array
from fbtn_core.prepare.coupled import Coupled
from fbtn_core.prepare.flat import FlatProblem
from fbtn_core.prox.orthogonal import Orthogonal, is_orthogonal
from fbtn_core.smooth.base import Point
from fbtn_core.smooth.squares import with_memory
from fbtn_core.support.keeper import keep

_FEWEST_ROWS = 200  # of a stored matrix; a smaller one is better left to the factorisations


def without_orthogonal(whole: FlatProblem) -> FlatProblem | None:
    """None unless there is no g, and one term with such a C."""
    term, *others = whole.terms
    matrix = term.matrix
    if others or whole.has_g or matrix is None or matrix.shape[0] != matrix.shape[1]:
        return None
    if matrix.stored and (matrix.shape[0] < _FEWEST_ROWS or not whole.f.has_conjugate):
        return None
    if not keep((is_orthogonal, matrix), lambda: is_orthogonal(matrix, whole.zeros)):
        return None
    own = Coupled(Orthogonal.of_flat(term.h, matrix), None, whole.own.shape, whole.zeros)
    f = with_memory(whole.f, whole.zeros)
    return dataclasses.replace(whole, f=f, own=own, terms=[], reduction=_Reduction(whole))


class _Reduction:
    fixed = None

    def __init__(self, whole: FlatProblem) -> None:
        self.whole = whole

    def reduced(self, duals: Sequence[Array]) -> list[Array]:
        return []

    def restored(
        self, problem: FlatProblem, point: Point, duals: Sequence[Array], is_ray: bool
    ) -> list[Array]:
        return [self.whole.terms[0].image(-point.gradient)]

    def source(self, term: int, row: int) -> tuple[int, int]:
        return term, row
