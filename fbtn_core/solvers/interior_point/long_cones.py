"""A few long cones, whose rows are not turned, since that would fill each with the entries of all.

W² is a multiple of the identity but along two directions. The Newton system gets that multiple,
and Woodbury's formula adds the rest.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fbtn_core.backends import NUMPY, Array
from fbtn_core.solvers.interior_point.cones import ConePairs

Step = Callable[[Array], tuple[Array, Array]]  # from the links' excess to dx and dy


class LongConePairs(ConePairs):
    def linearise(self) -> Array:
        per_link = super().linearise()
        per_link[self.links] = self.blocks.spread(self._ratio)
        return per_link

    def corrections(self) -> tuple[Array, Array]:
        """Those directions as rows on the links, and the compliance that each lacks."""
        labels, directions, lacks = self.blocks.labels, [], []
        for places in filter(np.any, (self._is_head, self._pivots)):
            rows = np.zeros((self.count, self._link_count))
            rows[labels, self.links] = self.compliance.rotate(1.0 * places)
            directions.append(rows[labels[places]])
            lacks.append(self.compliance.values[places] - self._ratio[labels[places]])
        return np.vstack(directions), np.concatenate(lacks)


class Woodbury:
    """Adds compliance along some directions of the links. `response` has no dual residual."""

    def __init__(self, directions: Array, lacks: Array, response: Step) -> None:
        self._directions, self._lacks = directions, lacks
        self._dx, self._dy = map(np.array, zip(*map(response, directions), strict=True))
        capacitance = np.eye(len(lacks)) + lacks[:, None] * (directions @ self._dy.T)
        (self._inverse,) = NUMPY.decompose(lambda: (np.linalg.inv(capacitance),))

    def corrected(self, step: Step, excess: Array) -> tuple[Array, Array]:
        # A soft direction takes up nearly all of its excess. Left in, that would cancel in dy.
        taken = (self._lacks > 0) * (self._directions @ excess)
        dx, dy = step(excess - taken @ self._directions)
        shares = self._inverse @ (self._lacks * (self._directions @ dy) - taken)
        return dx - shares @ self._dx, dy - shares @ self._dy
