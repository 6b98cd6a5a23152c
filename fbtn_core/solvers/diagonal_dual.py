"""The dual of a problem whose f has a diagonal Hessian: multipliers give their x by one prox."""

from __future__ import annotations

from collections.abc import Sequence

from fbtn_core.backends import Array
from fbtn_core.prepare.flat import FlatProblem


class DiagonalDual:
    """Of the parabola that has this slope at x, and the curvature 1 / `inverse`."""

    def __init__(self, problem: FlatProblem, x: Array, slope: Array, inverse: Array) -> None:
        self._terms, self.inverse = problem.terms, inverse
        self.centre = x - inverse * slope  # where it is least

    def minimiser(self, duals: Sequence[Array]) -> Array:
        """Of the parabola plus Σ y'Cx."""
        first, *others = (term.adjoint(y) for term, y in zip(self._terms, duals, strict=True))
        return self.centre - self.inverse * sum(others, first)
