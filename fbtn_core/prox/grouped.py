"""What terms that act group by group share: labels, one parameter per group, and restriction."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np

from fbtn_core import inputs
from fbtn_core.backends import Array, backend_of
from fbtn_core.linalg.segments import Segments
from fbtn_core.prox.base import Shape, StructuredTerm, flat, shape_error


class Grouped(StructuredTerm):
    """A sum of one function per group; with no labels, all of x is one group.

    `powers` names the per-group parameters, each with the power of s by which it changes in
    z -> g(s z). Labels with fewer dimensions than x apply to its leading axes.
    """

    powers: ClassVar[dict[str, int]] = {}
    segments: Segments

    def __init__(self, groups: Any, **parameters: Array | float) -> None:
        vars(self).update(parameters)
        self.labelled = groups is not None
        count = 1
        if isinstance(groups, Segments):
            self.shape, self.segments = (groups.size,), groups
        elif self.labelled:
            distinct, codes = _labels(groups)
            self.shape, self.segments = codes.shape, Segments(codes.ravel(), len(distinct))
        if self.labelled:
            count, self.separable, self.rescalable = self.segments.count, True, True
        for name, value in parameters.items():
            if not isinstance(value, float) and tuple(value.shape) != (count,):
                raise ValueError(
                    f"{name} must be one number or one per group ({count}), "
                    f"but its shape is {tuple(value.shape)}"
                )

    @property
    def _group_count(self) -> int:
        return self.segments.count if self.labelled else 1

    @property
    def _mergeable(self) -> bool:
        return not self.labelled and type(self).prox is StructuredTerm.prox

    @classmethod
    def merge(cls, terms: Sequence[Self], sizes: Sequence[int]) -> Self:
        """One term for unlabelled terms of this class on consecutive runs of these sizes."""
        merged = terms[0].replaced()
        parameters = {
            name: np.hstack([getattr(term, name) for term in terms]) for name in cls.powers
        }
        Grouped.__init__(merged, np.repeat(np.arange(len(sizes)), sizes), **parameters)
        merged.growth = min(term.growth for term in terms)
        merged.finite = all(term.finite for term in terms)
        return merged

    def for_shape(self, shape: Shape, like: Array) -> Self:
        backend = backend_of(like)
        if self.shape is None:
            whole = Segments(0 * backend.arange(math.prod(shape)), 1)
            return self.replaced(segments=whole, separable=True, rescalable=True)
        if math.prod(self.shape) == math.prod(shape) and (
            self.shape == shape or len(self.shape) == 1
        ):
            return self
        own = self.shape + (1,) * (len(shape) - len(self.shape))
        if len(own) != len(shape) or any(a not in (1, b) for a, b in zip(own, shape, strict=True)):
            raise shape_error(self, "groups", self.shape, shape)
        labels = backend.xp.broadcast_to(backend.xp.reshape(self.segments.labels, own), shape)
        return self.replaced(segments=Segments(flat(labels), self.segments.count))

    def _with_both_parts(self, shape: Shape) -> Self:
        """The `real_form` of a term that depends on the norms of its groups alone."""
        if not self.labelled:
            return self.replaced()
        labels, count = (
            self.for_shape(shape, self.segments.labels).segments.labels,
            self._group_count,
        )
        both = Segments(backend_of(labels).xp.concat([labels, labels]), count)
        return self.replaced(segments=both, shape=(both.size,))

    def blocks(self) -> Segments:
        return self.segments

    def restrict(self, index: Array, scale: Array | None = None) -> Self:
        backend = backend_of(index)
        segments, kept = self.segments.restrict(index)
        changed = {}
        for name, power in self.powers.items():
            value = getattr(self, name)
            value = value if isinstance(value, float) else backend.take(value, kept)
            changed[name] = (
                value if scale is None else value * backend.take(scale, segments.first) ** power
            )
        return self.replaced(segments=segments, **changed)

    def _spread(self, per_group: Array | float) -> Array | float:
        return per_group if isinstance(per_group, float) else self.segments.spread(per_group)

    def _directions(self, v: Array, norms: Array, chosen: Array) -> Array:
        """v scaled to unit length in the chosen groups, and zero in the others."""
        return v / self.segments.spread(backend_of(v).xp.where(chosen, norms, math.inf))


def _labels(groups: Any) -> tuple[Array, Array]:
    advice = "groups must hold one label per entry of x, such as [0, 0, 1, 1]"
    if isinstance(groups, int):
        raise TypeError(f"{advice}, not a group size")
    try:
        return inputs.host_labels("groups", groups)
    except ValueError as error:
        raise ValueError(f"{advice}: {error}") from None
