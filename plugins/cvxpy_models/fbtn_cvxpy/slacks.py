"""Removes a slack for each scenario, where it is a hinge, an absolute value or a maximum."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

import fbtn_core as fbtn
from fbtn_core.extend import Array
from fbtn_cvxpy.affine import Affine, Leaf
from fbtn_cvxpy.constraints import Values
from fbtn_cvxpy.draft import Draft, diagonal_of, without
from fbtn_cvxpy.functions import Bounds, Kinks
from fbtn_cvxpy.losses import Margins, Residuals
from fbtn_cvxpy.parts import Part
from fbtn_cvxpy.tracing import fixed, is_zero, now


class _Limit(NamedTuple):
    """A `part` that says: side times the slack is at least the `expression`."""

    part: Part
    side: float
    expression: Affine
    diagonal: Array  # the slack's coefficients in the part

    def receive(self, multiplier: Array) -> None:
        self.part.receive(-self.side * multiplier / self.diagonal)


def remove_slacks(draft: Draft) -> None:
    for leaf in sorted(draft.leaves, key=lambda each: -each.size):
        parts = draft.uses(leaf)
        ridges = [part for part in parts if is_ridge_of(leaf, part)]
        bounds = [part for part in parts if part not in ridges]
        if not (0 < len(bounds) <= 2 and len(ridges) <= 1 and draft.is_plain(leaf)):
            continue
        if not all(isinstance(part.function, Bounds) and _has_each(leaf, part) for part in bounds):
            continue
        if all(len(part.argument.terms) == 1 for part in bounds):
            continue
        limits = [each for part in bounds if (each := _limit(leaf, part))]
        if len(limits) == len(bounds) and limits[0].side == limits[-1].side:
            limits.sort(key=lambda each: -len(each.expression.terms))
            if ridges:
                _as_squared_hinge(draft, leaf, limits, ridges[0])
            elif np.all((cost := limits[0].side * draft.cost(leaf)) >= 0):
                _as_maximum(draft, leaf, limits, cost)


def is_ridge_of(leaf: Leaf, part: Part) -> bool:
    loss = part.function
    return isinstance(loss, Residuals) and loss.is_ridge() and part.argument.bare_source() is leaf


def _has_each(leaf: Leaf, part: Part) -> bool:
    return diagonal_of(part.argument.terms[leaf]) is not None


def _limit(leaf: Leaf, part: Part) -> _Limit | None:
    """None unless all the rows bound the slack from the same side."""
    bounds: Bounds = part.function  # type: ignore[assignment]
    diagonal, rest = part.argument.terms[leaf].data, without(part.argument, leaf)
    is_below = fixed(np.isfinite(bounds.lower))
    sides = np.where(is_below, 1.0, -1.0) * np.sign(diagonal)
    if np.any(is_below == np.isfinite(bounds.upper)) or np.any(sides != sides[0]):
        return None
    offset = rest.offset - np.where(is_below, bounds.lower, bounds.upper)
    expression = Affine(rest.terms, offset).scaled(-sides[0] * diagonal, np.divide)
    return _Limit(part, float(sides[0]), expression, diagonal)


def _as_maximum(draft: Draft, leaf: Leaf, limits: list[_Limit], cost: Array) -> None:
    """max(a, b) is b + pos(a - b), and also the mean of both plus |a - b| / 2."""
    first, last, new = limits[0], limits[-1], []
    share = cost if first is last else cost / 2 if last.expression.terms else np.zeros(leaf.size)
    if first is not last and not is_zero(cost):
        less = last.expression.scaled(np.full(leaf.size, -1.0))
        kinks = Kinks(-share, cost - share, np.zeros(leaf.size))
        new.append(Part.of(kinks, Affine.total([first.expression, less]), coupled=True))
    if not is_zero(share):
        for limit in limits:
            draft.add_cost(limit.expression, share)

    def undo(values: Values) -> dict[Leaf, Array]:
        multiplier = now(share) + sum(part.dual for part in new)
        last.receive(cost - multiplier)
        first.receive(multiplier)
        return {leaf: first.side * np.max([e.expression.value(values) for e in limits], axis=0)}

    draft.replace([leaf], [limit.part for limit in limits], new, undo)


def _as_squared_hinge(draft: Draft, leaf: Leaf, limits: list[_Limit], ridge: Part) -> None:
    first, *others = limits
    floors = [each.expression for each in others]
    if not is_zero(draft.cost(leaf)) or any(e.terms or not is_zero(e.offset) for e in floors):
        return
    weight, ones = ridge.function.weight, np.ones(leaf.size)  # type: ignore[attr-defined]
    hinge = Part.of(Margins(weight, -ones, -ones, fbtn.SquaredHinge), first.expression)

    def undo(values: Values) -> dict[Leaf, Array]:
        slack = np.maximum(first.expression.value(values), 0.0)
        first.receive(2 * weight * slack)
        for each in others:
            each.receive(np.zeros(leaf.size))
        return {leaf: first.side * slack}

    draft.replace([leaf], [ridge, *(limit.part for limit in limits)], [hinge], undo)
