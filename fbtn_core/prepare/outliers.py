"""Clips targets so far out that they only add a constant to a robust loss.

Beyond its bend such a loss is a straight line, whatever the distance. So the solution is the
same as long as no prediction comes near a clipped target, and if one does the radius is widened.
"""

from __future__ import annotations

import math
from typing import Generic, TypeVar

from fbtn_core.backends import Array
from fbtn_core.smooth.design import Design

_MARGIN = 300.0  # the radius, in typical targets: ordinary data stays as it is

D = TypeVar("D", bound=Design)


class Clipping(Generic[D]):
    """A design with its outliers clipped.

    Attributes
    ----------
    clipped : Design
    constant, remnant : float
        What clipping took from its value, and about what the clipped targets still add to it.
    """

    def __init__(self, design: D) -> None:
        self._design = self.clipped = design
        self._radius, self.constant, self.remnant = math.inf, 0.0, 0.0
        if design.linear_beyond is not None:
            # Distinct sizes, since a fill value may be the commonest target.
            sizes = sorted(set(abs(design.some_targets(None)).ravel().tolist())) or [0.0]
            self._clip_at(max(sizes[(len(sizes) - 1) // 2], design.linear_beyond) or 1.0)

    def _clip_at(self, typical: float) -> None:
        self._radius = _MARGIN * typical
        self.clipped, self.constant = self._design.clipped(self._radius)
        self.remnant = self.constant and 2 * self.clipped.clipped(self._radius / 2)[1]

    def widen(self, x: Array) -> bool:
        """Release the targets that the predictions at x have come near. False if there are none."""
        if self.clipped is self._design:
            return False
        reached = self._design.nearest_reached(x, self._radius)
        if reached < math.inf:
            self._clip_at(reached)
        return reached < math.inf
