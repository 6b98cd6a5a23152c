"""One term h(Cx) on flat vectors."""

from __future__ import annotations

from typing import Self

from fbtn_core.backends import Array, LinearMap, all_zero, backend_of
from fbtn_core.prox.base import Conic, Prox, Shape, StructuredTerm, prox_of
from fbtn_core.prox.calculus import Shifted
from fbtn_core.prox.entrywise import clip
from fbtn_core.prox.piecewise import Piecewise
from fbtn_core.smooth.design import Design, Move, Rows, first_row, least_reached, sample
from fbtn_core.support.lazy import lazy


class Coupled(Design):
    """h(Cx), where None stands for the identity. Its targets are where h is least.

    Attributes
    ----------
    shape : tuple
        Of Cx, as the user sees it.
    zeros : array
        One per row.
    """

    has_targets = True

    def __init__(
        self, h: StructuredTerm, matrix: LinearMap | None, shape: Shape, zeros: Array
    ) -> None:
        self.h, self.matrix, self.shape, self.zeros = h, matrix, shape, zeros
        self.backend, self.pieces = backend_of(zeros), h.pieces()
        if self.pieces and not isinstance(self.pieces.kink, float):
            self.linear_beyond = 0.0

    def image(self, x: Array) -> Array:
        return x if self.matrix is None else self.matrix.apply(x)

    def pull(self, y: Array) -> Array:
        """C'y."""
        return y if self.matrix is None else self.matrix.adjoint(y)

    def column_squares(self, weights: Array) -> Array:
        return weights if self.matrix is None else self.matrix.squared_column_norms(weights)

    @lazy
    def unweighted_squares(self) -> Array:
        return self.column_squares(self.zeros + 1)

    @lazy
    def is_box(self) -> bool:
        """Whether h only bounds each row."""
        p = self.pieces
        return p is not None and all_zero(p.left, p.right, p.ridge)

    @lazy
    def conic(self) -> Conic | None:
        return Conic(self.pieces) if self.pieces else self.h._conic()

    def pooled(self, per_row: Array) -> Array:
        """The mean over each set of rows that h cannot scale separately."""
        if not self.h.rescalable:
            return self.zeros + self.backend.xp.mean(per_row)
        blocks = self.h.blocks()
        if blocks is None:
            return per_row
        return blocks.spread(blocks.sum(per_row) / blocks.sum(self.zeros + 1))

    def nearest(self, v: Array) -> Prox:
        """The projection onto the domain of h: a prox with a vanishing step."""
        return prox_of(self.h, v, self.backend.eps(v) ** 4)

    @lazy
    def resting_point(self) -> Array:
        """The minimiser of h nearest to zero; if h has none, the nearest point of its domain."""
        backend = self.backend
        if self.is_box:
            return self.nearest(self.zeros).point
        for power in (-1.5, 4):  # a step so long that it minimises, or so short that it projects
            step = backend.eps(self.zeros) ** power
            first, second = (prox_of(self.h, self.zeros, k * step).point for k in (1, 100))
            if backend.largest(first - second) <= 1e-3 * backend.largest(first):
                return first
        return self.zeros

    @property
    def _rows(self) -> Rows:
        assert self.matrix is not None
        return Rows(self.matrix, None, self.zeros)

    def squares(self) -> tuple[Array, float]:
        return self.backend.to_host(self.unweighted_squares), self.zeros.shape[0]

    def first_row(self) -> Array:
        assert self.matrix is not None
        return first_row(self.matrix, None, self.zeros)

    def overlaps(self, anchor: int | None) -> Array:
        return self._rows.overlaps(anchor)

    def some_targets(self, anchor: int | None) -> Array:
        targets = self._kinks() if self.linear_beyond == 0 else self.resting_point
        return sample(targets) if anchor is None else self._rows.sample(targets, anchor)

    def moved(self, move: Move) -> Self:
        matrix, lost = self._rows.moved(move)
        h = self.h
        if self.backend.largest(lost):
            h = Shifted(h, -lost).for_shape(tuple(lost.shape), lost)
        return type(self)(h, matrix, self.shape, self.zeros)

    def _kinks(self) -> Array:
        """Zero where a ridge bends h all the way to its kink."""
        assert self.pieces is not None
        kink = self.backend.xp.astype(self.pieces.kink, self.zeros.dtype)
        return self.backend.xp.where(self.zeros + self.pieces.ridge == 0, kink, 0.0)

    def clipped(self, radius: float) -> tuple[Self, float]:
        assert self.pieces is not None
        kinks = self._kinks()
        if self.backend.largest(kinks) <= radius:
            return self, 0.0
        near = self.backend.xp.where(kinks == 0, self.pieces.kink, clip(kinks, -radius, radius))
        h = Piecewise(self.pieces._replace(kink=near), self.zeros)
        inside = clip(self.zeros, h.lower, h.upper)
        lost = self.h.value(inside) - h.value(inside)
        return type(self)(h, self.matrix, self.shape, self.zeros), lost

    def nearest_reached(self, x: Array, radius: float) -> float:
        return least_reached(self.zeros == 0, self._kinks(), self.image(x), radius, 0.0)
