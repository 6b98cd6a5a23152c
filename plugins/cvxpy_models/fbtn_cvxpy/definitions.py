"""Removes the variables that only name an expression, as r does in ``r == A @ x - b``.

Such a variable is in no other constraint but its own bounds. Those, and its losses and penalties,
give the equality its dual.
"""

from __future__ import annotations

import dataclasses
import functools

import numpy as np

from fbtn_core.extend import Array
from fbtn_cvxpy.affine import Affine, Leaf, Slopes, Source
from fbtn_cvxpy.constraints import Values
from fbtn_cvxpy.draft import Draft, diagonal_of, without
from fbtn_cvxpy.functions import Bounds, Rank
from fbtn_cvxpy.layout import is_free
from fbtn_cvxpy.losses import Loss
from fbtn_cvxpy.parts import Part


def substitute_definitions(draft: Draft) -> None:
    meanings: dict[Leaf, Affine] = {}
    equalities: dict[Part, Leaf] = {}
    for leaf, part in _constrained_once(draft):
        if part not in equalities and (meaning := _meaning(leaf, part)):
            meanings[leaf], equalities[part] = meaning, leaf
    if meanings:
        _substitute(draft, meanings, equalities)


def _substitute(draft: Draft, meanings: dict[Leaf, Affine], equalities: dict[Part, Leaf]) -> None:
    @functools.cache  # a product that several losses share stays one
    def of_source(source: Source) -> Affine:
        if isinstance(source, Leaf) or meanings.keys().isdisjoint(source.inner.leaves()):
            return meanings.get(source) or Affine.of(source)  # type: ignore[arg-type]
        inner = replaced(source.inner)
        return dataclasses.replace(source, inner=inner.linear()).shifted(inner.offset)

    def replaced(expression: Affine) -> Affine:
        parts = [of_source(source).mapped(each) for source, each in expression.terms.items()]
        return Affine.total([*parts, Affine({}, expression.offset)])

    touched = dict.fromkeys(p for leaf in meanings for p in draft.uses(leaf) if p not in equalities)
    rewritten = {
        p: Part.of(p.function, replaced(p.argument), coupled=not isinstance(p.function, Loss))
        for p in touched
    }
    costs = Slopes({leaf: draft.slopes[leaf] for leaf in meanings if leaf in draft.slopes})
    for leaf, cost in costs.items():
        draft.add_cost(meanings[leaf], cost)  # type: ignore[index]

    def undo(others: Values) -> dict[Leaf, Array]:
        named = {leaf: meaning.value(others) for leaf, meaning in meanings.items()}
        gradient = Slopes(costs)
        for part, new in rewritten.items():
            own, function = new.dual, part.function
            if isinstance(function, Loss):
                image = part.argument.value(lambda e: named[e] if e in named else others(e))
                own = function.gradient(image)
            part.receive(own)
            gradient.add(part.argument, own)
        gradient.expand()
        for part, leaf in equalities.items():
            part.receive(-gradient.get(leaf, 0.0) / part.argument.terms[leaf].data)
        return named

    draft.replace(list(meanings), [*equalities, *touched], list(rewritten.values()), undo)


def _constrained_once(draft: Draft) -> list[tuple[Leaf, Part]]:
    """Variables with their only constraint. Those that would make the better g come last."""
    found = []
    for leaf in draft.leaves:
        constraints, ranks, is_bounded = [], [np.inf], False
        for part in draft.uses(leaf):
            function = part.function
            if isinstance(function, Bounds) and part.argument.bare_source() is leaf:
                is_bounded = True
            elif function.is_constraint or function.rank is Rank.BARRIER:
                constraints.append(part)
            elif not isinstance(function, Loss):
                ranks.append(function.rank)
        # Bounds are cheap where they are, unless the variable is a slack that nothing else sees.
        is_slack = not any(not p.function.is_constraint for p in draft.uses(leaf))
        if len(constraints) == 1 and (is_slack or not is_bounded) and leaf not in draft.kept:
            found.append(((is_bounded, -min(ranks), leaf.expression.id), leaf, constraints[0]))
    return [(leaf, part) for _, leaf, part in sorted(found, key=lambda each: each[0])]


def _meaning(leaf: Leaf, part: Part) -> Affine | None:
    """What an equality makes the variable, if each of its rows has the entry of that number."""
    bounds, own, rest = part.function, part.argument.terms.get(leaf), without(part.argument, leaf)
    if own is None or not isinstance(bounds, Bounds) or (diagonal := diagonal_of(own)) is None:
        return None
    if not (rest.terms and is_free(leaf) and np.all(bounds.lower == bounds.upper)):
        return None
    if leaf in rest.leaves():
        return None
    return Affine(rest.terms, rest.offset - bounds.lower).scaled(-diagonal, np.divide)
