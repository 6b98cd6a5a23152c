"""Units for the entries of x in which a Hessian has an even diagonal."""

from __future__ import annotations

import math

from fbtn_core.backends import Array, backend_of
from fbtn_core.linalg.segments import Segments
from fbtn_core.prox.base import StructuredTerm


class Metric:
    """The change of variables x = scale * z, where g allows one.

    Scales are powers of two, so going back and forth rounds nothing and bounds stay exact.
    An `earlier` metric must be of the same Hessian; its measurements are reused where they apply.

    Attributes
    ----------
    scale : array or None
        None if the units are left as they are.
    curvature : float
        The largest diagonal entry of the Hessian; 0 if f is flat.
    g : StructuredTerm
        g as a function of z.
    """

    scale: Array | None
    curvature: float
    _by_entry: bool

    def __init__(self, diagonal: Array, g: StructuredTerm, earlier: Metric | None = None) -> None:
        backend = self._backend = backend_of(diagonal)
        self.diagonal = diagonal
        blocks = g.blocks() if g.rescalable else None
        self._by_entry = g.rescalable and blocks is None
        if earlier is not None and earlier._by_entry and self._by_entry:
            self.curvature = earlier.curvature
            self.scale = earlier.scale
        else:
            self._measure(diagonal, blocks, g.rescalable)
        self.g = (
            g if self.scale is None else g.restrict(backend.arange(diagonal.shape[0]), self.scale)
        )

    def _measure(self, diagonal: Array, blocks: Segments | None, rescalable: bool) -> None:
        backend, xp, pooled = self._backend, self._backend.xp, diagonal
        if blocks is not None:
            pooled = blocks.spread(blocks.sum(diagonal) / blocks.sum(xp.ones_like(diagonal)))
        self.curvature, self.scale = backend.largest(pooled), None
        if not 0 < self.curvature < math.inf:
            self.curvature = 0.0
            return
        if rescalable and backend.least(pooled) < self.curvature / 2:
            ratios = xp.where(pooled > 0, pooled / self.curvature, 1.0)
            smallest = backend.eps(diagonal) ** 3  # keeps the squares of the scales finite
            self.scale = backend.power_of_two(xp.round(xp.log2(xp.maximum(ratios, smallest)) / -2))

    def inward(self, x: Array) -> Array:
        """A point in the new units."""
        return x if self.scale is None else x / self.scale

    def outward(self, z: Array) -> Array:
        """A point in the old units; also a gradient in the new ones."""
        return z if self.scale is None else z * self.scale

    def natural_step(self, z: Array, gradient: Array) -> float:
        """A step length in the problem's own units."""
        if self.curvature:
            return 1 / self.curvature
        return (self._backend.largest(z) or 1.0) / (self._backend.largest(gradient) or 1.0) or 1.0
