"""Chooses the entries on which the next model is solved, while the others rest."""

from __future__ import annotations

from fbtn_core import cost
from fbtn_core.backends import Array, backend_of
from fbtn_core.linalg.curvature import Curvature
from fbtn_core.prox.base import StructuredTerm, prox_of
from fbtn_core.smooth.base import Point

_SMALLEST = 100  # entries; below this a smaller model saves nothing
_ROOM = 2  # the set holds this many times the support
_FULL = 0.7  # a support that takes this share of the set is far from its size: the room is squared
_GROWTH = 1.3  # of its least size, each time that the violators do not fit in
_WHOLE_SHARE = 0.4  # beyond this share of the entries, copying their columns does not pay
_CREEP = 1.15  # but for wide data, whose set may go on to twice that share, with this much room
_FEW = 5  # with so few new violators the set is probably final
# The worst violators tend to be near copies of each other. So the last places go to a sample
# from among this many times as many.
_POOL = 200
_SOLVE_COST = 20.0  # of solving a model, per entry of its Hessian


class WorkingSet:
    """Keeps the support, adds the worst violators, and fills up with earlier members.

    It serves a separable g block by block, and any g that offers `on_entries`.

    Attributes
    ----------
    index : array or None
        The chosen entries, ascending; None for all. It is the same object until they change.
    nearly_final : bool
        Whether the last `update` found few violators outside the set.
    """

    def __init__(self, g: StructuredTerm, point: Point, earlier: WorkingSet | None = None) -> None:
        backend = self._backend = backend_of(point.x)
        self._size = point.x.shape[0]
        self._affordable: int = earlier._affordable if earlier else _fewest_entries(point.hessian)
        self._fewest, self._quadratic = self._affordable, point.term.quadratic
        self.index: Array | None = None
        self._members: Array | None = None
        self.nearly_final, self._blocks = True, None
        self._rest: Array | float = 0.0
        self.in_use = _WHOLE_SHARE * self._size > self._fewest
        self._wide = self.in_use and _WHOLE_SHARE * self._size > (
            point.hessian.root_rows or self._size
        )
        if self.in_use and g.separable:
            # The support is whatever has left the point where g alone would hold it.
            rest = prox_of(g, backend.xp.zeros_like(point.x), 1.0)
            self._blocks, form = g.blocks(), rest.eigenform
            self._rest = rest.point if backend.largest(rest.point) else 0.0
            self.in_use = (
                form is not None and backend.total(form.values) < _WHOLE_SHARE * self._size
            )
        elif self.in_use:
            self.in_use = g.on_entries(backend.arange(1)) is not None
        if self.in_use and earlier is not None and earlier.index is not None:
            if self._blocks is None and earlier._blocks is None:
                self._members, self.index = earlier._members, earlier.index
            else:
                ones = backend.full(earlier.index.shape[0], 1.0, point.x)
                self._adopt(self._per_block(backend.scatter(self._size, earlier.index, ones)) > 0)

    def _adopt(self, members: Array) -> None:
        self._members = members
        self.index = self._backend.nonzero(
            members if self._blocks is None else self._blocks.spread(members)
        )

    def _per_block(self, entries: Array) -> Array:
        return entries if self._blocks is None else self._blocks.norms(entries)

    def update(self, x: Array, violation: Array, eager: bool) -> None:
        """A `eager` set grows faster. That suits routes whose cost is linear in its size."""
        if not self.in_use:
            return
        backend, xp = self._backend, self._backend.xp
        scores = self._per_block(violation)
        support = x != self._rest if self._blocks is None else self._per_block(x - self._rest) != 0
        violating = scores != 0
        needed = violating if self._members is None else (violating | support) & ~self._members
        outside = int(xp.count_nonzero(needed))
        self.nearly_final = outside <= _FEW
        if outside == 0 and self._members is not None:
            return
        blocks, kept = scores.shape[0], backend.nonzero(support)
        held = 0 if self._members is None else int(xp.count_nonzero(self._members))
        wanted = max(self._fewest * blocks // self._size, _ROOM * kept.shape[0], 2)
        if eager and kept.shape[0] > _FULL * held > 0:
            wanted = max(wanted, min(_ROOM * wanted, int(_WHOLE_SHARE * blocks)))
        if outside > wanted and self._members is not None:
            self._fewest = int(self._fewest * _GROWTH)
        if wanted > _WHOLE_SHARE * blocks:
            # A support that outnumbers the rows is mostly a passing one, so its set grows slowly.
            wanted = int(max(_WHOLE_SHARE * blocks, _CREEP * kept.shape[0]))
            if not self._wide or wanted > 2 * _WHOLE_SHARE * blocks:
                # The support may yet shrink. But a whole Hessian that serves again is paid for.
                self.in_use = self._members is None or not self._quadratic
                self.index, self._members, self.nearly_final = None, None, True
                return
        room = wanted - kept.shape[0]
        chosen = [kept, self._newcomers(backend.nonzero(violating & ~support), scores, room)]
        if self._members is not None:
            idle = backend.nonzero(self._members & ~(support | violating))
            chosen.append(idle[: min(room - chosen[1].shape[0], idle.shape[0])])
        members = xp.concat(chosen)
        self._adopt(backend.scatter(blocks, members, members >= 0))

    def abandon(self) -> None:
        self.in_use, self.index, self._members, self.nearly_final = False, None, None, True

    def _newcomers(self, violators: Array, scores: Array, room: int) -> Array:
        backend, count = self._backend, violators.shape[0]
        if count <= room:
            return violators
        order = backend.xp.argsort(-abs(backend.take(scores, violators)), stable=False)
        ranked = backend.take(violators, order)
        places = backend.arange(room)
        skipped = (backend.as_real(places, scores) / room) ** 4 * (min(count, _POOL * room) - room)
        return backend.take(ranked, places + backend.as_real(skipped, places))


def _fewest_entries(hessian: Curvature) -> int:
    """The dearer a gradient is, the larger a model it pays for."""
    hessian, entries = hessian.per_output()
    size, affordable = _SMALLEST, hessian.work / 5 + 100 * cost.CALL
    while size < hessian.size:
        larger = size + size // 5
        if hessian.dense_work(larger) + _SOLVE_COST * size**2 > affordable:
            break
        size = larger
    return size * entries.outputs
