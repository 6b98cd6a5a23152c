"""Sums of Euclidean norms."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np

from fbtn_core import inputs
from fbtn_core.backends import Array, Pieces, backend_of
from fbtn_core.linalg.eigenform import Eigenform
from fbtn_core.prox.base import (
    ALGEBRA,
    Growth,
    Prox,
    Proximable,
    Shape,
    StructuredTerm,
    flat,
    shape_error,
)
from fbtn_core.prox.conic import Conic, Role
from fbtn_core.prox.entrywise import scale_into, weighted_sum
from fbtn_core.prox.grouped import Grouped
from fbtn_core.prox.norms import l1_weights, soft_threshold, survivors
from fbtn_core.prox.piecewise import Piecewise
from fbtn_core.tangent import Tangent

_BISECTIONS = 52  # one per bit of a double


def block_shrinkage(norms: Array, threshold: Array | float) -> Array:
    """max(0, 1 - threshold / norm), and 1 for a threshold of 0."""
    xp = backend_of(norms).xp
    if isinstance(threshold, float) and backend_of(norms).eps(norms) ** 4 < threshold < 1e30:
        return 1 - threshold / xp.maximum(norms, threshold)
    passes = norms >= threshold
    return xp.where(passes, 1 - threshold / xp.where(passes & (norms > 0), norms, 1.0), 0.0)


class GroupL2(Grouped):
    """g(x) = Σ weight ‖x in the group‖.

    Parameters
    ----------
    groups : array
        A label per entry of x, or per row of a matrix x. Groups may be uneven and interleaved.
    weight : float or array
        One number, or one per group in the order of the sorted labels.
    """

    powers: ClassVar[dict[str, int]] = {"weight": 1}
    weight: Array | float

    def __init__(self, groups: Any, weight: Any = 1.0) -> None:
        super().__init__(groups, weight=inputs.weights("weight", weight, infinite=True))
        self.growth = Growth.LINEAR if inputs.smallest(self.weight) > 0 else Growth.UNKNOWN
        self.finite = inputs.smallest(-self.weight) > -math.inf

    def real_form(self, shape: Shape) -> Self:
        return self._with_both_parts(shape)

    def value(self, x: Array) -> float:
        return weighted_sum(self.weight, self.segments.norms(x))

    def proximal(self, v: Array, gamma: float) -> Prox:
        segments = self.segments
        norms = segments.norms(v)
        shrinkage = block_shrinkage(norms, gamma * self.weight)
        per_entry = segments.spread(shrinkage)

        def eigenform() -> Eigenform:
            # The printed Jacobian of a vanishing group is I; it is 0.
            curved = (shrinkage > 0) & (shrinkage < 1)
            pivots = segments.leaders & segments.spread(curved)
            return Eigenform.along(
                segments, pivots, self._directions(v, norms, curved), 1.0, per_entry
            )

        return Prox(
            per_entry * v, lambda: weighted_sum(self.weight, shrinkage * norms), eigenform=eigenform
        )

    def conjugate(self, u: Array) -> tuple[float, float]:
        return scale_into(self.segments.norms(u), self.weight), 0.0

    def pieces_and_norms(self) -> tuple[Pieces, Array | float] | None:
        return (Pieces(), self.weight) if type(self).proximal is GroupL2.proximal else None

    def conic(self) -> Conic | None:
        proper = self.finite and inputs.smallest(self.weight) > 0
        return Conic(Pieces(0.0, 0.0), Role.TAIL, self._spread(self.weight)) if proper else None

    def plus(self, other: StructuredTerm) -> StructuredTerm | None:
        l1 = l1_weights(other)
        if l1 is None or type(self).proximal is not GroupL2.proximal or not self.finite:
            return None
        weights = {"l1": l1} if isinstance(l1, float) else {"entry_weights": l1}
        both = SparseGroup(None).replaced(segments=self.segments, l2=self.weight, **weights)
        growth = max(self.growth, other.growth)
        shape = tuple(self.segments.labels.shape)
        return both.replaced(shape=shape, separable=True, rescalable=True, growth=growth)


class L2Norm(GroupL2):
    """g(x) = weight ‖x‖."""

    def __init__(self, weight: Any = 1.0) -> None:
        super().__init__(None, weight)


class SparseGroup(Grouped):
    """g(x) = Σ over groups of l1 ‖x‖₁ + l2 ‖x‖.

    Parameters
    ----------
    groups : array
        As for `GroupL2`.
    l1 : float or array
        One number, one per group, or one per entry. Where every group has one entry, per group.
    l2 : float or array
        One number, or one per group.
    """

    powers: ClassVar[dict[str, int]] = {"l1": 1, "l2": 1}
    finite = True
    l1: Array | float
    l2: Array | float
    entry_weights: Array | None = None  # they multiply l1

    def __init__(self, groups: Any, l1: Any = 1.0, l2: Any = 1.0) -> None:
        weights, l2 = inputs.weights("l1", l1), inputs.weights("l2", l2)
        super().__init__(groups, l2=l2)
        self.l1 = weights
        if not isinstance(weights, float) and tuple(weights.shape) != (self._group_count,):
            self.l1, self.entry_weights = 1.0, weights
            if self.shape is not None and tuple(weights.shape)[: len(self.shape)] != self.shape:
                raise ValueError(
                    f"l1 must be one number, one per group ({self._group_count}) or one per entry "
                    f"{self.shape}, but its shape is {tuple(weights.shape)}"
                )
        lightest = inputs.smallest(weights) + l2 if self.l1 is not weights else weights + l2
        self.growth = Growth.LINEAR if inputs.smallest(lightest) > 0 else Growth.UNKNOWN

    def argument_vjp(self, name: str, arguments: Mapping[str, Any], tangent: Tangent) -> Any:
        by_entry = name == "l1" and getattr(self.entry_weights, "shape", 0) == tangent.z.shape
        return np.sign(tangent.z) * tangent.dz if by_entry else None

    def real_form(self, shape: Shape) -> Proximable:
        return ALGEBRA["of moduli"](self, shape)

    @property
    def _mergeable(self) -> bool:
        return super()._mergeable and self.entry_weights is None

    def for_shape(self, shape: Shape, like: Array) -> Self:
        term, weights = super().for_shape(shape, like), self.entry_weights
        if weights is None:
            return term
        xp, own = backend_of(like).xp, tuple(weights.shape)
        if math.prod(own) != math.prod(shape):
            if own != shape[: len(own)]:
                raise shape_error(self, "l1", own, shape)
            weights = xp.broadcast_to(
                xp.reshape(weights, own + (1,) * len(shape[len(own) :])), shape
            )
        return term.replaced(entry_weights=flat(weights))

    def restrict(self, index: Array, scale: Array | None = None) -> Self:
        term, weights = super().restrict(index, scale), self.entry_weights
        if weights is None:
            return term
        return term.replaced(entry_weights=backend_of(index).take(weights, index))

    @property
    def _l1_by_entry(self) -> Array | float:
        spread = self._spread(self.l1)
        return spread if self.entry_weights is None else spread * self.entry_weights

    def value(self, x: Array) -> float:
        norms = self.segments.norms(x)
        return weighted_sum(self._l1_by_entry, abs(x)) + weighted_sum(self.l2, norms)

    def proximal(self, v: Array, gamma: float) -> Prox:
        segments, threshold = self.segments, gamma * self._l1_by_entry
        sparse = soft_threshold(v, threshold)
        norms = segments.norms(sparse)
        shrinkage = block_shrinkage(norms, gamma * self.l2)
        per_entry = segments.spread(shrinkage)
        point = per_entry * sparse

        def eigenform() -> Eigenform:
            curved = (shrinkage > 0) & (shrinkage < 1)
            directions = self._directions(sparse, norms, curved)
            pivots = segments.leaders_among(directions != 0)
            return Eigenform.along(
                segments, pivots, directions, 1.0, per_entry * survivors(v, threshold)
            )

        return Prox(point, lambda: self.value(point), eigenform=eigenform)

    def pieces_and_norms(self) -> tuple[Pieces, Array | float] | None:
        if type(self).proximal is not SparseGroup.proximal:
            return None
        return Pieces(left=-self._l1_by_entry, right=self._l1_by_entry), self.l2

    def as_terms(self, like: Array) -> list[tuple[StructuredTerm, Any]] | None:
        return pieces_then_norms(self, like)

    def conjugate(self, u: Array) -> tuple[float, float]:
        """Bisects, in all groups at once, for the scale at which the prox of t u vanishes."""
        xp, segments, l1 = backend_of(u).xp, self.segments, self._l1_by_entry

        def vanishes(scales: Array) -> Array:
            return segments.norms(soft_threshold(segments.spread(scales) * u, l1)) <= self.l2

        # The first scale is feasible, and within a factor 2√(group size) of the largest that is.
        sizes = segments.norms(xp.where(u == 0, 0.0, u / (l1 + self._spread(self.l2))))
        low = 1 / xp.maximum(sizes, 1.0)
        high = xp.minimum(2 * low * math.sqrt(u.shape[0]), 1.0)
        low = xp.where(vanishes(high), high, low)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            fits = vanishes(middle)
            low, high = xp.where(fits, middle, low), xp.where(fits, high, middle)
        return float(xp.min(low)), 0.0


def pieces_then_norms(term: Grouped, like: Array) -> list[tuple[StructuredTerm, Any]] | None:
    """Its `pieces_and_norms` as two terms."""
    if (form := term.pieces_and_norms()) is None:
        return None
    norms = GroupL2(None).replaced(segments=term.segments, weight=form[1], shape=like.shape)
    return [(Piecewise(form[0], like), None), (norms, None)]
