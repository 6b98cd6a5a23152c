"""Keeps a few columns of wide data for the next values of a path, and checks the others at once.

A step is then a small problem, and one matrix product serves the whole batch.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Self, cast

from fbtn_core.backends import Array, Backend, backend_of
from fbtn_core.prepare.flat import FlatProblem
from fbtn_core.prox.base import Prox, Proximable, Shape, StructuredTerm
from fbtn_core.result import Result, Status
from fbtn_core.smooth.base import Point, SmoothTerm
from fbtn_core.smooth.composition import Composition, ImagePoint
from fbtn_core.smooth.linear_model import as_design

_FEWEST, _ROOM = 200, 3  # columns are kept: that many, or so many times the support
_WIDE = 10  # a screen pays if there are this many times as many columns

# Solves f + g for each g in turn, from this x.
OnColumns = Callable[[SmoothTerm, Sequence[Proximable], Array], Iterable[Result]]


class Screen:
    """For the problems `ahead` of the solution `here`."""

    def __init__(self, here: Point, ahead: Iterable[FlatProblem]) -> None:
        f, backend = here.term, backend_of(here.x)
        self._here, self._backend, self._zeros = here, backend, 0 * here.x
        self._penalties: list[StructuredTerm] = []
        self._wanted = max(_FEWEST, _ROOM * int(backend.xp.count_nonzero(here.x)))
        wide = _WIDE * self._wanted <= here.x.shape[0]
        if wide and isinstance(f, Composition) and f.matrix.stored and f.shape == here.x.shape:
            self._f = f
            for problem in itertools.takewhile(self._suits, ahead):
                self._penalties.append(problem.g)

    def solved(self, on_columns: OnColumns) -> tuple[list[Result], Point]:
        """The first results, as far as the kept columns suffice. Then f at the last solution."""
        if not (self._penalties and (index := self._likeliest()).shape[0]):
            return [], self._here
        part, results = self._f.on_columns(index), []
        penalties = [_Placed(g.restrict(index)) for g in self._penalties]
        for result in on_columns(part, penalties, self._backend.take(self._here.x, index)):
            if result.status is Status.INTERRUPTED:
                raise KeyboardInterrupt
            if not result.converged:
                break
            results.append(result)
        return self._confirmed(results, part, index) if results else ([], self._here)

    def _suits(self, problem: FlatProblem) -> bool:
        """Whether g has the blocks of the earlier ones, and nothing to add where x is zero."""
        g, plain = problem.g, not (problem.whole.terms or problem.constant or problem.origin)
        if not (plain and as_design(problem.f) is self._here.term and g.separable):
            return False
        if self._penalties:
            return _same_blocks(g, self._penalties[0]) and g.value(self._zeros) == 0
        rest = g.proximal(self._zeros, 1.0)
        return rest.value == 0 and not self._backend.largest(rest.point)

    def _likeliest(self) -> Array:
        """Whole blocks: those of the support, then those that a steeper gradient moves most."""
        xp, here, g = self._backend.xp, self._here, self._penalties[-1]
        scores = xp.where(here.x != 0, xp.inf, abs(g.proximal(-2 * here.gradient, 1.0).point))
        if (blocks := g.blocks()) is not None:
            scores = blocks.spread(blocks.sum(scores * scores))
        least = xp.sort(scores, stable=False)[-self._wanted]
        return self._backend.nonzero((scores > least) | (scores == xp.inf))

    def _confirmed(
        self, results: Sequence[Result], part: Composition, index: Array
    ) -> tuple[list[Result], Point]:
        """With the whole x, for as long as no other entry would leave zero.

        Such entries add nothing to the gap or to the residual.
        """
        backend, xp, whole = self._backend, self._backend.xp, []
        slopes = [cast(ImagePoint, part.at(each.x)).slopes for each in results]
        descents = self._f.matrix.adjoint(-xp.stack(slopes, axis=1))
        for k, (g, result) in enumerate(zip(self._penalties, results, strict=False)):
            moved = g.proximal(descents[:, k], 1.0).point != 0
            if xp.count_nonzero(moved) > xp.count_nonzero(backend.take(moved, index)):
                break
            x = backend.scatter(self._zeros.shape[0], index, result.x)
            counts = result.counts | {"products": 1}  # with all the columns
            whole.append(dataclasses.replace(result, x=x, counts=counts))
        if not whole:
            return [], self._here
        last = self._f.at(whole[-1].x)
        last.gradient = -descents[:, len(whole) - 1]
        return whole, last


class _Placed(StructuredTerm):
    """A term that is already flat and on its backend, as the argument of another solve."""

    def __init__(self, term: StructuredTerm) -> None:
        self._term = term

    def to(self, backend: Backend, precision: str) -> Self:
        return self

    def for_shape(self, shape: Shape, like: Array) -> StructuredTerm:
        return self._term

    def value(self, x: Array) -> float:
        return self._term.value(x)

    def proximal(self, v: Array, gamma: float) -> Prox:
        return self._term.proximal(v, gamma)


def _same_blocks(g: StructuredTerm, other: StructuredTerm) -> bool:
    own, others = g.blocks(), other.blocks()
    if own is None or others is None:
        return own is others
    return bool(backend_of(own.labels).xp.all(own.labels == others.labels))
