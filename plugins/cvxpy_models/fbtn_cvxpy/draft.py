"""A model while variables are taken out of it, and the way back to their values and duals."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence

import numpy as np

from fbtn_core.extend import Array
from fbtn_cvxpy.affine import Affine, Leaf, Product, Slopes
from fbtn_cvxpy.constraints import Values
from fbtn_cvxpy.layout import is_free
from fbtn_cvxpy.parts import Part

# Given the values of the other variables, once the new parts have their multipliers: gives the old
# parts theirs, and returns the values of the variables that were taken out.
Undo = Callable[[Values], dict[Leaf, Array]]


class Draft:
    """The linear function `slopes` plus the `parts`, of the `leaves`. The `kept` ones stay."""

    def __init__(
        self, parts: Iterable[Part], slopes: Slopes, leaves: Iterable[Leaf], kept: Collection[Leaf]
    ) -> None:
        self.kept = kept
        self._parts: dict[Part, None] = {}
        self._uses: dict[Leaf, dict[Part, None]] = defaultdict(dict)
        self.slopes, self._leaves = Slopes(slopes).expand(), dict.fromkeys(leaves)
        self.removed: list[Leaf] = []
        self._undoings: list[Undo] = []
        self._add(parts)

    @property
    def parts(self) -> list[Part]:
        return list(self._parts)

    @property
    def leaves(self) -> list[Leaf]:
        return list(self._leaves)

    def _add(self, parts: Iterable[Part]) -> None:
        for part in parts:
            self._parts[part] = None
            for leaf in part.argument.leaves():
                self._uses[leaf][part] = None

    def uses(self, leaf: Leaf) -> list[Part]:
        return list(self._uses[leaf])

    def is_plain(self, leaf: Leaf) -> bool:
        """Whether its entries are free, and no matrix of data multiplies them."""
        terms = [source for part in self._uses[leaf] for source in part.argument.terms]
        inside = any(isinstance(each, Product) and leaf in each.inner.leaves() for each in terms)
        return leaf in self._leaves and is_free(leaf) and not (inside or leaf in self.kept)

    def cost(self, leaf: Leaf) -> Array:
        return self.slopes.get(leaf, np.zeros(leaf.size))

    def add_cost(self, expression: Affine, weights: Array) -> None:
        self.slopes.add(expression, weights).expand()

    def add_unknowns(self, leaf: Leaf) -> Affine:
        self._leaves[leaf] = None
        return Affine.of(leaf)

    def replace(
        self, leaves: Sequence[Leaf], old: Sequence[Part], new: Sequence[Part], undo: Undo
    ) -> None:
        for leaf in leaves:
            del self._leaves[leaf]
            self.slopes.pop(leaf, None)
        for part in old:
            del self._parts[part]
            for leaf in part.argument.leaves():
                del self._uses[leaf][part]
        self._add(new)
        self.removed += leaves
        self._undoings.append(undo)

    def restore(self, others: Values) -> Values:
        """The values of all the variables. Each part that was replaced receives its multiplier."""
        known: dict[Leaf, Array] = {}

        def values(leaf: Leaf) -> Array:
            return known[leaf] if leaf in known else others(leaf)

        for undo in reversed(self._undoings):
            known |= undo(values)
        return values


def diagonal_of(coefficients: Array) -> Array | None:
    """That of a square matrix which has no other entries, and no zero there."""
    index = np.arange(coefficients.shape[1] + 1)
    is_diagonal = np.array_equal(coefficients.indptr, index)
    is_diagonal = is_diagonal and np.array_equal(coefficients.indices, index[:-1])
    return coefficients.data if is_diagonal and coefficients.data.all() else None


def without(expression: Affine, leaf: Leaf) -> Affine:
    terms = {source: each for source, each in expression.terms.items() if source is not leaf}
    return Affine(terms, expression.offset)
