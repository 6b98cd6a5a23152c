"""Sums and multiples of nonsmooth terms. Parts whose sum has an exact prox are fused into one."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from fbtn_core.backends import Array, Pieces, backend_of
from fbtn_core.prox.base import ALGEBRA, Prox, Proximable, Shape, StructuredTerm, flatten
from fbtn_core.prox.calculus import Regularized, Rule, Scaled
from fbtn_core.prox.entrywise_sums import Bounded, ManyKinks
from fbtn_core.prox.group_sums import GroupSum
from fbtn_core.prox.norms import Zero
from fbtn_core.prox.piecewise import Piecewise


class TermSum(StructuredTerm):
    """g + h. `solve` takes apart what does not fuse."""

    _groups: list[StructuredTerm]  # set by _ready_for

    def __init__(self, parts: Sequence[Proximable]) -> None:
        self.parts: list[Proximable] = []
        for part in parts:
            self.parts += part.parts if isinstance(part, TermSum) else [part]
        shapes = [part.shape for part in self.parts if part.shape is not None]
        self.shape = max(shapes, key=math.prod, default=None)
        self._is_complex = any(part._is_complex for part in self.parts)

    def real_form(self, shape: Shape) -> TermSum:
        return TermSum([part.real_form(shape) for part in self.parts])

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))

    def fused(self, shape: Shape, like: Array) -> list[StructuredTerm]:
        """As few flat terms as the rules allow, constraints first."""
        like = backend_of(like).full(math.prod(shape), 0.0, like)
        flat_parts = [flatten(part, shape, like) for part in self.parts]
        groups: list[StructuredTerm] = []
        # A ridge goes with anything, but hides the rest from further rules. So it comes last.
        for part in sorted(flat_parts, key=lambda part: _ridge_of(part) is not None):
            for k, group in enumerate(groups):
                if both := _fuse(group, part, like) or _fuse(part, group, like):
                    groups[k] = both
                    break
            else:
                groups.append(part)
        return sorted(groups, key=lambda group: group.finite)

    def for_shape(self, shape: Shape, like: Array) -> StructuredTerm:
        return self._only(self.fused(shape, like))

    def _only(self, groups: list[StructuredTerm]) -> StructuredTerm:
        if len(groups) > 1:
            raise ValueError(
                f"{self!r} has no prox: none is known for this sum, and that of a sum does not "
                "follow from those of its parts. Pass it to solve, as g or in terms=, by itself"
            )
        return groups[0]

    def _ready_for(self, x: Array) -> StructuredTerm:
        """A sum has a value even if it has no prox."""
        backend = backend_of(x)
        moved = self.to(backend, backend.precision(x) or "float64")
        return self.replaced(_groups=moved.fused(tuple(x.shape), x))

    def value(self, x: Array) -> float:
        return sum(group.value(x) for group in self._groups)

    def proximal(self, v: Array, gamma: float) -> Prox:
        return self._only(self._groups).proximal(v, gamma)


def _fuse(one: StructuredTerm, other: StructuredTerm, like: Array) -> StructuredTerm | None:
    if one.composed():
        return None
    pieces = other.pieces()
    if pieces and (one.pieces() or isinstance(one, ManyKinks)):
        return ManyKinks.of(one, other, like)
    if both := one.plus(other) or (pieces and GroupSum.of(one, pieces)):
        return both
    if pieces and one.separable and one.blocks() is None and _only(pieces, "lower", "upper"):
        # If the box misses the domain, the two stay apart and a solve proves it.
        both = Bounded(one, other)._around(one)
        return both if both.proximal(like, 1.0).value < math.inf else None
    ridge = _ridge_of(other)
    return None if ridge is None else Regularized(one, ridge)._around(one)


def _only(pieces: Pieces, *names: str) -> bool:
    """Whether all the other fields have their default."""
    fields = zip(Pieces._fields, pieces, Pieces(), strict=True)
    return all(name in names or (isinstance(a, float) and a == b) for name, a, b in fields)


def _ridge_of(term: StructuredTerm) -> float | None:
    pieces = term.pieces()
    plain = pieces and _only(pieces, "ridge") and isinstance(pieces.ridge, float)
    return pieces.ridge if pieces and plain else None


def multiple(term: Proximable, factor: float) -> Proximable:
    if isinstance(term, TermSum):
        return TermSum([multiple(part, factor) for part in term.parts])
    return Scaled(term, factor) if factor else Domain(term)


class Domain(Rule):
    """0 * g, as the limit of small factors: a penalty vanishes, and a constraint stays."""

    def __init__(self, g: Proximable) -> None:
        super().__init__(g)

    def for_shape(self, shape: Shape, like: Array) -> StructuredTerm:  # type: ignore[override]
        zeros = backend_of(like).full(math.prod(shape), 0.0, like)
        return super().for_shape(shape, like)._simplest(zeros)

    @classmethod
    def of_flat(cls, g: StructuredTerm, zeros: Array) -> StructuredTerm:
        """For a term that is flat already, and so has been told its shape."""
        return cls(g)._around(g)._simplest(zeros)

    def _simplest(self, zeros: Array) -> StructuredTerm:
        if self.finite or (pieces := self.inner.pieces()) is None:
            return Zero() if self.finite else self
        table = Piecewise(pieces, zeros)
        return Piecewise(Pieces(table.lower, table.upper), zeros)

    def real_form(self, shape: Shape) -> Domain:
        return Domain(self.g.real_form(shape))

    def _own_traits(self, inner: StructuredTerm) -> dict[str, Any]:
        return {"growth": type(self).growth}

    def value(self, x: Array) -> float:
        return 0.0 if self.inner.value(x) < math.inf else math.inf

    def proximal(self, v: Array, gamma: float) -> Prox:
        p = self.inner.proximal(v, backend_of(v).eps(v) ** 4)  # so short a step only projects
        return Prox(p.point, 0.0, p.jacobian, eigenform=lambda: p.eigenform)


ALGEBRA.update(sum=TermSum, multiple=multiple)
