"""Simplifies the constraints before a solve, and restores their multipliers after it.

Fixed unknowns move to the right-hand sides, rows of one entry become bounds in g, and empty and
repeated rows go. x keeps all its entries. Rows that contradict each other stay as they are, so
that a ray proves it.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from functools import partial

import numpy as np

from fbtn_core.backends import Array
from fbtn_core.prepare.bounded_rows import BoundedRows, may_simplify
from fbtn_core.prepare.coupled import Coupled
from fbtn_core.prepare.entries import is_editable, stored, trimmed
from fbtn_core.prepare.flat import FlatProblem
from fbtn_core.prox.base import StructuredTerm
from fbtn_core.prox.box import unchecked_box
from fbtn_core.prox.calculus import Shifted
from fbtn_core.prox.piecewise import Piecewise, with_bounds
from fbtn_core.prox.separable_sum import Partition
from fbtn_core.smooth.base import Point
from fbtn_core.smooth.squares import with_memory
from fbtn_core.support.keeper import keep


def presolved(whole: FlatProblem) -> FlatProblem:
    if whole.backend.xp is not np:
        return whole
    g = _OwnBounds(whole.own)
    boxes = {
        k: term
        for k, term in enumerate(whole.terms)
        if term.is_box and (is_editable(term) or (term.matrix is None and g.adjustable.all()))
    }
    matrices = may_simplify, *(term.matrix for term in boxes.values())
    hopeful = keep(matrices, lambda: may_simplify(boxes.values(), len(whole.zeros)))
    if not (hopeful or (g.lower == g.upper).any()):
        return whole
    return _Reduction(whole, g, boxes).problem()


class _OwnBounds:
    """The entries on which g is piecewise, so that it can take further bounds."""

    def __init__(self, own: Coupled) -> None:
        self._own, size = own, len(own.zeros)
        self._term: StructuredTerm | None = own.h if own.pieces else None
        self._index: Array | slice = slice(None)
        if self._term is None and isinstance(own.h, Partition):
            self._term, self._index = own.h.piecewise_part()
        self.adjustable = np.zeros(size, bool)
        self.lower, self.upper = np.full((2, size), [[-np.inf], [np.inf]])
        if self._term is not None and (pieces := own.pieces or self._term.pieces()):
            self._pieces, self.adjustable[self._index] = pieces, True
            self.lower[self._index], self.upper[self._index] = pieces.lower, pieces.upper

    def within(self, lower: Array, upper: Array) -> Coupled:
        own = self._own
        if self._term is None or ((lower == self.lower) & (upper == self.upper)).all():
            return own
        bounds = (each[self._index].astype(own.zeros.dtype) for each in (lower, upper))
        h = with_bounds(self._term, *bounds)
        if own.h is not self._term and isinstance(own.h, Partition):
            h = own.h.with_piecewise_part(h, self._index)
        return Coupled(h, None, own.shape, own.zeros)

    def share(self, x: Array, force: Array) -> Array:
        """The subgradient of g that is nearest to the force."""
        if self._term is None:
            return force
        p, x, nearest = Piecewise(self._pieces, x[self._index]), x[self._index], force.copy()
        low = np.where(x <= p.lower, -np.inf, np.where(x <= p.kink, p.left, p.right))
        high = np.where(x >= p.upper, np.inf, np.where(x >= p.kink, p.right, p.left))
        nearest[self._index] = np.clip(force[self._index], low + p.ridge * x, high + p.ridge * x)
        return nearest


class _Reduction:
    def __init__(self, whole: FlatProblem, g: _OwnBounds, boxes: dict[int, Coupled]) -> None:
        self.whole, self._g = whole, g
        rows = self._rows = keep(
            (BoundedRows, whole.own, *boxes.values()),
            lambda: BoundedRows(boxes.values(), g.lower, g.upper, g.adjustable, whole.eps),
        )
        ends = np.cumsum([0, *(len(term.zeros) for term in boxes.values())])
        self._spans = {k: slice(*ends[place : place + 2]) for place, k in enumerate(boxes)}
        self._free = ~rows.is_fixed
        self.fixed = rows.fixed.astype(whole.zeros.dtype) if rows.fixed.any() else None
        self._kept = [
            k for k in range(len(whole.terms)) if k not in boxes or rows.kept[self._spans[k]].any()
        ]

    def problem(self) -> FlatProblem:
        whole, rows = self.whole, self._rows
        if rows.kept.all() and self._free.all():
            return whole
        terms = [self._box(k) if k in self._spans else self._substituted(k) for k in self._kept]
        return dataclasses.replace(
            whole,
            f=whole.f if terms else with_memory(whole.f, whole.zeros),
            own=self._g.within(rows.floor, rows.cap),
            terms=terms,
            reduction=self,
        )

    def _box(self, k: int) -> Coupled:
        term, rows, span = self.whole.terms[k], self._rows, self._spans[k]
        kept, dtype = rows.kept[span], term.zeros.dtype
        lower, upper = (each[span][kept].astype(dtype) for each in (rows.lower, rows.upper))
        same = kept.all() and self._free.all()
        matrix = term.matrix if same else trimmed(term, kept, self._free)
        return Coupled(unchecked_box(lower, upper), matrix, lower.shape, term.zeros[kept])

    def _substituted(self, k: int) -> Coupled:
        term = self.whole.terms[k]
        if not is_editable(term) or not term.unweighted_squares[~self._free].any():
            return term
        h, matrix = term.h, trimmed(term, term.zeros == 0, self._free)
        if self.fixed is None:
            return Coupled(h, matrix, term.shape, term.zeros)
        offset = -(stored(term) @ self.fixed)
        if isinstance(h, Shifted):
            offset, h = offset + h.offset, h.inner
        h = Piecewise.shifted(h, offset) or Shifted(h, offset)._around(h)
        return Coupled(h, matrix, term.shape, term.zeros)

    def _stacked(self, duals: Sequence[Array]) -> Array:
        return np.concatenate([[], *(duals[k] for k in self._spans)])

    def reduced(self, duals: Sequence[Array]) -> list[Array]:
        y, kept, dtype = self._rows.merged(self._stacked(duals)), self._rows.kept, duals[0].dtype
        own = {k: y[span][kept[span]].astype(dtype) for k, span in self._spans.items()}
        return [own.get(k, duals[k]) for k in self._kept]

    def restored(
        self, problem: FlatProblem, point: Point, duals: Sequence[Array], is_ray: bool
    ) -> list[Array]:
        rows, terms = self._rows, self.whole.terms
        found, y = dict(zip(self._kept, duals, strict=True)), np.zeros(len(rows.kept))
        y[rows.kept] = np.concatenate([[], *(found[k] for k in self._spans if k in found)])
        adjoints = [terms[k].adjoint(dual) for k, dual in found.items() if k not in self._spans]
        slopes = np.array([0 * point.x if is_ray else point.gradient, *adjoints], float)
        y = rows.shared_out(y, slopes, partial(self._bearing, problem, point.x, is_ray))
        found |= {k: y[span].astype(point.x.dtype) for k, span in self._spans.items()}
        return [found[k] for k in range(len(terms))]

    def _bearing(
        self, problem: FlatProblem, x: Array, is_ray: bool, force: Array, parts: Array
    ) -> Array:
        """For the lower and the upper bounds, the force if they hold x against it, and else 0."""
        distance = abs(x - np.array([self._rows.floor, self._rows.cap]).astype(x.dtype))
        if is_ray:  # it has no x, and no size but its own
            return force * ((distance == 0) | (abs(force) > self.whole.eps**0.25 * parts))
        force, scaling = force - self._g.share(x, force), problem.scaling
        # One of force and distance is only an error: that which is the smaller in its own units.
        length = np.maximum(abs(x), scaling.length * scaling.unit)
        size = np.maximum(parts, scaling.least_slope / scaling.unit)
        return force * (distance / length <= abs(force) / size)

    def source(self, term: int, row: int) -> tuple[int, int]:
        k = self._kept[term]
        kept = self._rows.kept[self._spans[k]] if k in self._spans else None
        return k, row if kept is None else int(np.flatnonzero(kept)[row])
