"""Removes the variables that only name an expression, as r does in ``r == A @ x - b``."""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import scipy.sparse

from fbtn_core.extend import Array
from fbtn_cvxpy.affine import Affine, Leaf, Product, Slopes, Source
from fbtn_cvxpy.constraints import Values
from fbtn_cvxpy.functions import Bounds, Rank
from fbtn_cvxpy.layout import is_free
from fbtn_cvxpy.losses import Loss
from fbtn_cvxpy.parts import Part


class Definitions:
    """Such a variable is in no other constraint. Its losses and penalties give the dual.

    Attributes
    ----------
    meanings : dict
        The expression that each of them names.
    parts, slopes
        Those of the model without them.
    """

    def __init__(self, parts: Sequence[Part], slopes: Slopes) -> None:
        self.meanings: dict[Leaf, Affine] = {}
        self._equalities: dict[Part, Leaf] = {}
        self.parts, self.slopes, self._given_slopes = list(parts), slopes, slopes
        for leaf, part in _constrained_once(parts):
            if part not in self._equalities and (meaning := _meaning(leaf, part)):
                self.meanings[leaf], self._equalities[part] = meaning, leaf
        if self.meanings:
            self._substitute()

    def _names_any(self, expression: Affine) -> bool:
        return not self.meanings.keys().isdisjoint(expression.leaves())

    def _substitute(self) -> None:
        @functools.cache  # a product that several losses share stays one
        def of_source(source: Source) -> Affine:
            if isinstance(source, Leaf) or not self._names_any(source.inner):
                return self.meanings.get(source) or Affine.of(source)  # type: ignore[arg-type]
            inner = replaced(source.inner)
            return Product(source.data, source.columns, inner.linear()).shifted(inner.offset)

        def replaced(expression: Affine) -> Affine:
            parts = [of_source(source).mapped(each) for source, each in expression.terms.items()]
            return Affine.total([*parts, Affine({}, expression.offset)])

        kept = [part for part in self.parts if part not in self._equalities]
        self._rewritten = {
            p: Part.of(p.function, replaced(p.argument), coupled=not isinstance(p.function, Loss))
            for p in kept
            if self._names_any(p.argument)
        }
        self.parts = [self._rewritten.get(part, part) for part in kept]
        self.slopes = Slopes(self.slopes).expand()
        for leaf in self.meanings.keys() & self.slopes.keys():
            self.slopes.add(self.meanings[leaf], self.slopes.pop(leaf))

    def restore(self, others: Values) -> Values:
        """The values of all the variables. The equalities receive their multipliers."""
        if not self.meanings:
            return others
        named = {leaf: meaning.value(others) for leaf, meaning in self.meanings.items()}

        def values(leaf: Leaf) -> Array:
            return named[leaf] if leaf in named else others(leaf)

        gradient = Slopes(self._given_slopes)
        for part, rewritten in self._rewritten.items():
            own, function = rewritten.dual, part.function
            if isinstance(function, Loss):
                loss = function.smooth(scipy.sparse.eye_array(len(own), format="csr"), (), False)
                own = loss.gradient(part.argument.value(values))
            gradient.add(part.argument, own)
        gradient.expand()
        for part, leaf in self._equalities.items():
            part.receive(-gradient.get(leaf, 0.0) / part.argument.terms[leaf].data)
        return values


def _constrained_once(parts: Sequence[Part]) -> list[tuple[Leaf, Part]]:
    """Variables with their only constraint. Those whose penalty is the better g come last."""
    constraints, ranks = defaultdict(list), defaultdict(list)
    for part in parts:
        function = part.function
        for leaf in part.argument.leaves():
            if function.is_constraint or function.rank is Rank.BARRIER:
                constraints[leaf].append(part)
            elif not isinstance(function, Loss):
                ranks[leaf].append(function.rank)
    once = [leaf for leaf, own in constraints.items() if len(own) == 1]
    once.sort(key=lambda leaf: (-min(ranks[leaf], default=np.inf), leaf.expression.id))
    return [(leaf, constraints[leaf][0]) for leaf in once]


def _meaning(leaf: Leaf, part: Part) -> Affine | None:
    """What an equality makes the variable, if each of its rows has the entry of that number."""
    bounds, terms = part.function, dict(part.argument.terms)
    own, index = terms.pop(leaf, None), np.arange(leaf.size + 1)
    if own is None or not (isinstance(bounds, Bounds) and np.all(bounds.lower == bounds.upper)):
        return None
    diagonal = np.array_equal(own.indptr, index) and np.array_equal(own.indices, index[:-1])
    rest = Affine(terms, part.argument.offset - bounds.lower)
    if not (diagonal and own.data.all() and terms and is_free(leaf)) or leaf in rest.leaves():
        return None
    return rest.scaled(-own.data, np.divide)
