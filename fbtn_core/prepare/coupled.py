"""One term h(Cx) on flat vectors."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Self

from fbtn_core.backends import Array, LinearMap, Pieces, all_zero, backend_of, clip
from fbtn_core.linalg.curvature import random_like
from fbtn_core.linalg.maps import root_of_squares, squared_entries
from fbtn_core.linalg.segments import Segments
from fbtn_core.prox.base import Prox, Shape, StructuredTerm, prox_of
from fbtn_core.prox.calculus import Shifted
from fbtn_core.prox.conic import Conic
from fbtn_core.prox.piecewise import Piecewise
from fbtn_core.smooth.design import Design, Move, Rows, first_row, least_reached, sample
from fbtn_core.support.lazy import lazy

_MINIMISING = -1.5  # a step of this power of eps is so long that the prox minimises h
_AGREEMENT = 1e-3  # of two probes that have found the same point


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
    written: Coupled | None = None  # the term as the user wrote it, if that was `composed`
    inner: LinearMap | None = None  # then the matrix that was inside it

    def __init__(
        self, h: StructuredTerm, matrix: LinearMap | None, shape: Shape, zeros: Array
    ) -> None:
        self.h, self.matrix, self.shape, self.zeros = h, matrix, shape, zeros
        self.backend, self.pieces = backend_of(zeros), h.pieces()
        if self.pieces and not isinstance(self.pieces.kink, float):
            self.linear_beyond = 0.0

    def image(self, x: Array) -> Array:
        return x if self.matrix is None else self.matrix.apply(x)

    def adjoint(self, y: Array) -> Array:
        """C'y."""
        return y if self.matrix is None else self.matrix.adjoint(y)

    @lazy
    def squared(self) -> tuple[Callable[[Array], Array], ...]:
        """The products with the matrix of C's squared entries, and with its transpose."""
        assert self.matrix is not None
        return squared_entries(self.matrix)

    def row_sizes(self, x: Array) -> Array:
        """For each entry of Cx, the Euclidean norm of the products that it adds up."""
        return abs(x) if self.matrix is None else root_of_squares(self.squared[0], x)

    def column_sizes(self, y: Array) -> Array:
        """The same for C'y."""
        return abs(y) if self.matrix is None else root_of_squares(self.squared[1], y)

    def column_squares(self, weights: Array) -> Array:
        return weights if self.matrix is None else self.squared[1](weights)

    @lazy
    def unweighted_squares(self) -> Array:
        return self.column_squares(self.zeros + 1)

    @lazy
    def is_box(self) -> bool:
        """Whether h only bounds each row."""
        p = self.pieces
        return p is not None and all_zero(p.left, p.right, p.ridge)

    @lazy
    def kink(self) -> Pieces | None:
        """The pieces of a term that is only a kink."""
        p, xp = self.pieces, self.backend.xp
        if p is None or not (self.h.finite and all_zero(p.ridge)):
            return None
        return Pieces(*(e if isinstance(e, float) else xp.astype(e, self.zeros.dtype) for e in p))

    @lazy
    def conic(self) -> Conic | None:
        return Conic(self.pieces) if self.pieces else self.h.conic()

    @lazy
    def is_cone(self) -> bool:
        """Whether h is known to be the indicator of cones, wherever their apexes lie."""
        form = None if self.pieces else self.conic
        if form is None or not all_zero(form.radius, form.pieces.left, form.pieces.right):
            return False
        return self.backend.least(self.zeros + form.weight) == math.inf

    def pooled(self, per_row: Array) -> Array:
        """The mean over each set of rows that h cannot scale separately."""
        if not self.h.rescalable:
            return self.zeros + self.backend.xp.mean(per_row)
        if (blocks := self._blocks) is None:
            return per_row
        return blocks.spread(blocks.sum(per_row) / blocks.sum(self.zeros + 1))

    def tied(self, sizes: Array) -> Array:
        """For each row, the size of the set of rows that h ties it to."""
        if not self.h.rescalable:
            return self.zeros + self.backend.largest(sizes)
        if (blocks := self._blocks) is None:
            return sizes
        return blocks.spread(root_of_squares(blocks.sum, sizes))

    @lazy
    def _blocks(self) -> Segments | None:
        return self.h.blocks()

    @property
    def labels(self) -> Array:
        """For each row, the number of the set of rows that h ties it to."""
        rows = self.backend.arange(self.zeros.shape[0])
        return (
            rows * self.h.rescalable
            if self._blocks is None
            else self._blocks.labels * self.h.rescalable
        )

    @lazy
    def by_entry(self) -> bool:
        """Whether h ties no rows together."""
        return self.h.rescalable and self._blocks is None

    def nearest(self, v: Array) -> Prox:
        """The projection onto the domain of h: a prox with a vanishing step."""
        return prox_of(self.h, v, self.backend.eps(v) ** 4)

    @lazy
    def nearest_to_zero(self) -> Array:
        return self.zeros if self.h.finite else self.nearest(self.zeros).point

    def _steps_from_zero(self, power: float) -> tuple[Array, Array]:
        """The prox at zero with a step of this power of eps, and with a hundred times that."""
        step = self.backend.eps(self.zeros) ** power
        first, second = (prox_of(self.h, self.zeros, k * step).point for k in (1, 100))
        return first, second

    @lazy
    def _long_steps(self) -> tuple[Array, Array]:
        return self._steps_from_zero(_MINIMISING)

    def _settled(self, first: Array, second: Array) -> Array:
        """Zero where two probes disagree, as they do beside a logarithm's pole."""
        agree = abs(first - second) <= _AGREEMENT * abs(first)
        return self.backend.xp.where(agree, first, 0.0)

    @lazy
    def resting_point(self) -> Array:
        """The minimiser of h nearest to zero; if h has none, the nearest point of its domain."""
        if self.is_box or self.is_cone:
            return self.nearest_to_zero
        first, second = self._long_steps
        if self.backend.largest(first - second) <= _AGREEMENT * self.backend.largest(first):
            return first
        return self._settled(*self._steps_from_zero(4))

    @lazy
    def powers_of_slope(self) -> tuple[Array, Array | float]:
        """The w and k of each row in which the slope of h is ±w / z^k; w is zero in the others."""
        if form := self.conic:
            xp, zeros = self.backend.xp, self.zeros
            orders = zeros - form.exponent
            is_power = (orders != 0) & (zeros + form.weight < math.inf)
            weights = xp.where(is_power, form.weight * (zeros + form.radius) ** orders, 0.0)
            return weights, xp.where(is_power, orders, 1.0)
        root = self.backend.eps(self.zeros) ** (-_MINIMISING / 2)
        first, second = self._long_steps
        weights = self._settled(first * root, second * root / 10)
        return weights * weights, 1.0

    @lazy
    def offsets(self) -> Array | float:
        """The size of what the prox of h takes from its argument, and loses digits to."""
        return 0.0 if self.pieces else self.h._offsets()

    @lazy
    def levels(self) -> list[Array]:
        """The values of each row at which h bends or ends, as far as they are known."""
        if p := self.pieces:
            return [self.zeros + each for each in p[:3] if not _is_nothing(each)]
        found = [self.resting_point, self.zeros + self.offsets, self._far_corner()]
        return [self.backend.xp.sqrt(self.pooled(each * each)) for each in found]

    @property
    def slopes(self) -> list[Array]:
        """Those of a term that has pieces."""
        sides = (self.pieces.left, self.pieces.right) if self.pieces else ()
        return [self.zeros + each for each in sides if not _is_nothing(each)]

    @lazy
    def free(self) -> Array | float:
        """0 in the rows that h fixes, and 1 in the others."""
        p = self.pieces
        fixed = p is not None and p.lower == p.upper
        return 1.0 - fixed if isinstance(fixed, bool) else self.backend.as_real(~fixed, self.zeros)

    def _far_corner(self) -> Array:
        """Where the domain of h ends in a random direction; zero where it does not."""
        if self.h.finite or self.is_cone:
            return self.zeros
        backend = self.backend
        far = random_like(self.zeros, tuple(self.zeros.shape)) / backend.eps(self.zeros)
        nearest = self.nearest(far)
        corner = nearest.point
        if nearest.value:  # at a pole the prox only stops short, by more for a longer step
            corner = self._settled(corner, prox_of(self.h, far, 100 * backend.eps(far) ** 4).point)
        ends = self.tied(abs(corner)) < 1e-6 * self.tied(abs(far))
        return backend.xp.where(ends, corner, 0.0)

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


def _is_nothing(field: Array | float) -> bool:
    return isinstance(field, float) and not 0 < abs(field) < math.inf
