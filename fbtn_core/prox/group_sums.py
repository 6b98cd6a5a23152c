"""The exact prox of the norms of groups, plus a ridge for each group or the bound x ≥ 0."""

from __future__ import annotations

import math
from typing import Any, ClassVar

from fbtn_core import inputs
from fbtn_core.backends import Array, Pieces, all_zero, backend_of
from fbtn_core.linalg.eigenform import Eigenform
from fbtn_core.prox.base import Growth, Prox, StructuredTerm
from fbtn_core.prox.entrywise import scale_into, weighted_sum
from fbtn_core.prox.grouped import Grouped
from fbtn_core.prox.groups import block_shrinkage, pieces_then_norms


class GroupSum(Grouped):
    """Σ over groups of weight ‖x‖ + ridge ‖x‖²/2, on x ≥ `lower`, which is 0 or -inf."""

    powers: ClassVar[dict[str, int]] = {"weight": 1, "ridge": 2}
    separable = rescalable = True
    weight: Array | float
    ridge: Array | float
    lower: float

    @classmethod
    def of(cls, norms: StructuredTerm, pieces: Pieces) -> GroupSum | None:
        """The sum of a flat term and of these pieces, if it has this form."""
        form, segments = norms.pieces_and_norms(), norms.blocks()
        if form is None or segments is None:
            return None
        both, lower, ridge = (form[0], pieces), -math.inf, 0.0
        for each in both:
            if not (isinstance(each.lower, float) and isinstance(each.upper, float)):
                return None
            straight = each.upper == math.inf and all_zero(each.left, each.right)
            if not (straight and each.lower in (0, -math.inf)):
                return None
            lower, ridge = max(lower, each.lower), ridge + each.ridge
        if not isinstance(ridge, float):
            backend, per_entry = backend_of(ridge), ridge
            ridge = backend.take(per_entry, segments.first)
            if backend.largest(per_entry - segments.spread(ridge)):
                return None
        growth = Growth.LINEAR if inputs.smallest(form[1]) > 0 else Growth.UNKNOWN
        return cls(None, weight=0.0).replaced(
            segments=segments,
            shape=tuple(segments.labels.shape),
            weight=form[1],
            ridge=ridge,
            lower=lower,
            finite=norms.finite and lower < 0,
            growth=Growth.SUPERLINEAR if inputs.smallest(ridge) > 0 else growth,
        )

    def _allowed(self, v: Array) -> Array:
        return v if self.lower else backend_of(v).xp.maximum(v, 0.0)

    def _of_norms(self, norms: Array) -> float:
        return weighted_sum(self.weight, norms) + weighted_sum(self.ridge, norms * norms) / 2

    def value(self, x: Array) -> float:
        outside = backend_of(x).least(x) < self.lower
        return math.inf if outside else self._of_norms(self.segments.norms(x))

    def proximal(self, v: Array, gamma: float) -> Prox:
        segments, kept, along = self.segments, self._allowed(v), 1 / (1 + gamma * self.ridge)
        norms = segments.norms(kept)
        shrinkage = block_shrinkage(norms, gamma * self.weight)
        per_entry = segments.spread(along * shrinkage)

        def eigenform() -> Eigenform:
            directions = self._directions(kept, norms, (shrinkage > 0) & (shrinkage < 1))
            pivots = segments.leaders_among(directions != 0)
            across = per_entry * backend_of(v).as_real(v > self.lower, v)
            return Eigenform.along(segments, pivots, directions, self._spread(along), across)

        return Prox(
            per_entry * kept, lambda: self._of_norms(along * shrinkage * norms), eigenform=eigenform
        )

    def conjugate(self, u: Array) -> tuple[float, float]:
        backend, norms = backend_of(u), self.segments.norms(self._allowed(u))
        if self.growth is Growth.LINEAR:
            return scale_into(norms, self.weight), 0.0
        excess = backend.xp.maximum(norms - self.weight, 0.0)
        return 1.0, backend.dot(excess, excess / self.ridge) / 2

    def pieces_and_norms(self) -> tuple[Pieces, Array | float]:
        return Pieces(lower=self.lower, ridge=self._spread(self.ridge)), self.weight

    def as_terms(self, like: Array) -> list[tuple[StructuredTerm, Any]] | None:
        return pieces_then_norms(self, like)
