"""Keeps a few columns of wide data for the next values of a path, and checks the others at once.

A step then reads only those columns, and one matrix product serves the whole batch.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from typing import cast

from fbtn_core.backends import Array, backend_of
from fbtn_core.prepare.flat import FlatProblem
from fbtn_core.prox.base import StructuredTerm
from fbtn_core.smooth.base import Point
from fbtn_core.smooth.composition import Composition, ImagePoint
from fbtn_core.smooth.linear_model import as_design
from fbtn_core.smooth.squares import with_memory

_FEWEST, _ROOM = 600, 8  # columns are kept: that many, or so many times the support
_WIDE = 4  # a screen pays if there are this many times as many columns


class Screen:
    """For the problems `ahead` of the solution `here`.

    Attributes
    ----------
    problems : list of FlatProblem
        The first of them, on the kept columns `index`. None, if a screen is of no use.
    """

    def __init__(self, here: Point, ahead: Iterable[FlatProblem]) -> None:
        f, backend = here.term, backend_of(here.x)
        self._here, self._backend, self._zeros = here, backend, 0 * here.x
        self._penalties: list[StructuredTerm] = []
        self.problems: list[FlatProblem] = []
        wanted = max(_FEWEST, _ROOM * int(backend.xp.count_nonzero(here.x)))
        wide = _WIDE * wanted <= here.x.shape[0]
        if not (
            wide and isinstance(f, Composition) and f.matrix.stored and f.shape == here.x.shape
        ):
            return
        for problem in itertools.takewhile(self._suits, ahead):
            self._penalties.append(problem.g)
        if self._penalties and (index := self._likeliest(wanted)).shape[0]:
            self._matrix, self.index = f.matrix, index
            zeros = backend.take(self._zeros, index)
            part = with_memory(f.on_columns(index), zeros)
            self.problems = [
                FlatProblem.plain(part, g.restrict(index), zeros) for g in self._penalties
            ]
            for each in self.problems[1:]:
                each.reference = self.problems[0].reference

    def _suits(self, problem: FlatProblem) -> bool:
        """Whether g has the blocks of the earlier ones, and is least at zero."""
        g, plain = problem.g, not (problem.whole.terms or problem.constant or problem.origin)
        if not (plain and as_design(problem.f) is self._here.term and g.separable):
            return False
        rest = g.proximal(self._zeros, 1.0)
        alike = not self._penalties or _same_blocks(g, self._penalties[0])
        return alike and rest.value == 0 and not self._backend.largest(rest.point)

    def _likeliest(self, wanted: int) -> Array:
        """Whole blocks: those of the support, then those that a steeper gradient moves most."""
        xp, here, g = self._backend.xp, self._here, self._penalties[-1]
        scores = xp.where(here.x != 0, xp.inf, abs(g.proximal(-2 * here.gradient, 1.0).point))
        if (blocks := g.blocks()) is not None:
            scores = blocks.spread(blocks.sum(scores * scores))
        least = xp.sort(scores, stable=False)[-wanted]
        return self._backend.nonzero((scores > least) | (scores == xp.inf))

    def confirmed(self, solutions: Sequence[Point]) -> list[Array]:
        """The whole x of the first solutions, for as long as no other entry would leave zero.

        Such entries add nothing to the gap or to the residual.
        """
        backend, xp, index, whole = self._backend, self._backend.xp, self.index, []
        slopes = [cast(ImagePoint, point.refined()).slopes for point in solutions]
        descents = self._matrix.adjoint(-xp.stack(slopes, axis=1))
        for k, (g, point) in enumerate(zip(self._penalties, solutions, strict=False)):
            moved = g.proximal(descents[:, k], 1.0).point != 0
            if xp.count_nonzero(moved) > xp.count_nonzero(backend.take(moved, index)):
                break
            whole.append(backend.scatter(self._zeros.shape[0], index, point.x))
        return whole


def _same_blocks(g: StructuredTerm, other: StructuredTerm) -> bool:
    own, others = g.blocks(), other.blocks()
    if own is None or others is None:
        return own is others
    return bool(backend_of(own.labels).xp.all(own.labels == others.labels))
