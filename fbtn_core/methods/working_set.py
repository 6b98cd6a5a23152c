"""Chooses the blocks of a separable g on which the next model is solved."""

from __future__ import annotations

from fbtn_core.backends import Array, backend_of
from fbtn_core.methods.problem import prox_of
from fbtn_core.prox.base import StructuredTerm

_SMALLEST = 100  # entries; below this a smaller model saves nothing
_ROOM = 2.0  # the set holds this many times the support
_WHOLE_SHARE = 0.4  # beyond this share of the entries, copying their columns does not pay
_FEW = 5  # with so few new violators the set is probably final


class WorkingSet:
    """Keeps the support, adds the worst violators, and fills up with earlier members.

    Attributes
    ----------
    index : array or None
        The chosen entries, ascending; None for all.
    changed : bool
        Whether the last `update` changed them.
    nearly_final : bool
        Whether it found few violators outside the set.
    """

    def __init__(self, g: StructuredTerm, like: Array, earlier: WorkingSet | None = None) -> None:
        backend = self._backend = backend_of(like)
        self._size = like.shape[0]
        self.index: Array | None = None
        self.changed, self.nearly_final = True, True
        self._members: Array | None = None
        self._in_use = g.separable and _WHOLE_SHARE * self._size > _SMALLEST
        if self._in_use:
            # The support is whatever has left the point where g alone would hold it.
            rest = prox_of(g, backend.xp.zeros_like(like), 1.0)
            self._rest, self._blocks = rest.point, g.blocks()
            form = rest.eigenform
            self._in_use = form is not None and backend.total(form.values) < _WHOLE_SHARE * self._size
        if self._in_use and earlier is not None and earlier.index is not None:
            inherited = backend.scatter(self._size, earlier.index, backend.full(earlier.index.shape[0], 1.0, like))
            self._adopt(self._per_block(inherited) > 0)

    def _adopt(self, members: Array) -> None:
        self._members = members
        self.index = self._backend.nonzero(members if self._blocks is None else self._blocks.spread(members))

    def _per_block(self, magnitudes: Array) -> Array:
        return magnitudes if self._blocks is None else self._blocks.norms(magnitudes)

    def update(self, x: Array, violation: Array) -> None:
        if not self._in_use:
            self.changed = False
            return
        backend, xp = self._backend, self._backend.xp
        scores = self._per_block(abs(violation))
        support = self._per_block(x - self._rest) != 0
        outside = scores > 0 if self._members is None else (scores > 0) & ~self._members
        violators = int(xp.count_nonzero(outside))
        self.nearly_final = violators <= _FEW
        self.changed = violators > 0 or self._members is None
        if not self.changed:
            return
        blocks = scores.shape[0]
        fewest = max(_SMALLEST * blocks // self._size, 2)
        wanted = max(fewest, int(_ROOM * int(xp.count_nonzero(support))))
        if wanted > _WHOLE_SHARE * blocks:
            self._in_use, self.index, self.nearly_final = False, None, True
            return
        relative = scores / (backend.largest(scores) or 1.0)
        rank = xp.where(support, 3.0, relative + backend.as_real(scores > 0, scores))
        if self._members is not None:
            rank = xp.maximum(rank, backend.as_real(self._members, scores) / 2)
        eligible = backend.nonzero(rank > 0)
        if eligible.shape[0] > wanted:
            eligible = backend.take(eligible, backend.top(backend.take(rank, eligible), wanted))
        self._adopt(backend.scatter(blocks, eligible, backend.take(rank, eligible)) > 0)
