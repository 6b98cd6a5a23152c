"""Different terms on different entries of x."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import scipy

from fbtn_core.backends import Array, Pieces, backend_of, is_array
from fbtn_core.linalg.eigenform import Eigenform
from fbtn_core.linalg.newton import SMALL_JACOBIAN, diagonalise
from fbtn_core.linalg.segments import Segments
from fbtn_core.prox.base import (
    Prox,
    Proximable,
    Shape,
    StructuredTerm,
    checked_term,
    flatten,
)
from fbtn_core.prox.conic import Conic
from fbtn_core.prox.grouped import Grouped
from fbtn_core.prox.norms import Zero
from fbtn_core.tangent import Tangent


class _Selector:
    """A NumPy index. It stays on the host when its term moves to a device."""

    def __init__(self, index: Any) -> None:
        if (
            isinstance(index, slice)
            and index.stop is not None
            and min(index.start or 0, index.stop) >= 0
        ):
            index = range(index.start or 0, index.stop, index.step or 1)
        if not isinstance(index, slice | tuple):
            index = np.atleast_1d(backend_of(index).to_host(index) if is_array(index) else index)
            if index.size and index.dtype.kind not in "iub":
                raise TypeError(f"an index must be integers, a slice or a mask, not {index.dtype}")
        self.index = index
        self.is_list = isinstance(index, np.ndarray) and index.dtype.kind in "iu"


class SeparableSum(StructuredTerm):
    """Σ g(x[index]) over pairs ``(g, index)``; entries that no index names are free.

    Indices follow NumPy (integers, slices, masks, tuples of them) and must not overlap. Parts
    of one class among `L2Norm`, `L2Ball` and `SecondOrderCone` are merged into one grouped
    term, so their number costs no Python loop.
    """

    def __init__(self, parts: Iterable[tuple[Proximable, Any]]) -> None:
        pairs = []
        for pair in parts:
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise TypeError("each part of a SeparableSum must be a pair (g, index)")
            pairs.append((checked_term("the first of each pair", pair[0]), _Selector(pair[1])))
        if not pairs:
            raise ValueError("a SeparableSum needs at least one part")
        self.parts = _merged(pairs)
        listed = [selector.index.ravel() for _, selector in self.parts if selector.is_list]
        if listed:
            everything = _without_overlap(listed)
            if len(listed) == len(self.parts) and everything.min() >= 0:
                self.shape = (int(everything.max()) + 1,)

    def argument_vjp(self, name: str, arguments: Mapping[str, Any], tangent: Tangent) -> Any:
        indices = [_Selector(index).index for _, index in arguments[name]]
        arrays, gamma = tangent[:4], tangent.gamma
        parts = ([np.atleast_1d(each[index]) for each in arrays] for index in indices)
        return [Tangent(z, y, dz, dy, gamma) for z, y, dz, dy in parts]

    def for_shape(self, shape: Shape, like: Array) -> StructuredTerm:
        size = math.prod(shape)
        numbering = np.arange(size).reshape(shape)
        try:
            chosen = [(g, np.atleast_1d(numbering[selector.index])) for g, selector in self.parts]
        except IndexError as error:
            raise ValueError(
                f"SeparableSum: an index does not fit x of shape {shape}: {error}"
            ) from None
        free = np.delete(numbering, _without_overlap([index.ravel() for _, index in chosen]))
        backend = backend_of(like)
        return Partition(
            [
                (flatten(g, index.shape, like), backend.from_host(index.ravel()))
                for g, index in [*chosen, (Zero(), free)]
                if index.size
            ]
        )

    def value(self, x: Array) -> float:
        return self.for_shape(tuple(x.shape), x).value(x)

    def proximal(self, v: Array, gamma: float) -> Prox:
        return self.for_shape(tuple(v.shape), v).proximal(v, gamma)


def _without_overlap(indices: list[Array]) -> Array:
    ordered = np.sort(np.concatenate(indices))
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    if repeated.size:
        raise ValueError(
            f"SeparableSum: the indices overlap at entry {repeated[0]}; "
            "pass overlapping terms to solve through terms="
        )
    return ordered


def _merged(pairs: list[tuple[Proximable, _Selector]]) -> list[tuple[Proximable, _Selector]]:
    alike: dict[type[Grouped], list[tuple[Grouped, Array]]] = defaultdict(list)
    parts = []
    for g, selector in pairs:
        if isinstance(g, Grouped) and g._mergeable and selector.is_list and selector.index.size:
            alike[type(g)].append((g, selector.index.ravel()))
        else:
            parts.append((g, selector))
    for kind, members in alike.items():
        terms, indices = zip(*members, strict=True)
        merged = kind.merge(terms, [len(index) for index in indices])
        parts.append((merged, _Selector(np.concatenate(indices))))
    return parts


class Partition(StructuredTerm):
    """Flat terms, each on its own entries; together they cover the vector."""

    def __init__(self, parts: Sequence[tuple[StructuredTerm, Array]]) -> None:
        self._parts = parts
        terms = [g for g, _ in parts]
        self.separable = all(g.separable for g in terms)
        self.rescalable = all(g.rescalable for g in terms)
        self.finite = all(g.finite for g in terms)
        self.growth = min(g.growth for g in terms)
        self._backend = backend_of(parts[0][1])
        xp = self._backend.xp
        self._order = xp.argsort(xp.concat([index for _, index in parts]))

    def _split(self, x: Array) -> list[tuple[StructuredTerm, Array]]:
        return [(g, self._backend.take(x, index)) for g, index in self._parts]

    def _join(self, pieces: list[Array]) -> Array:
        return self._backend.take(self._backend.xp.concat(pieces), self._order)

    def value(self, x: Array) -> float:
        return sum(g.value(piece) for g, piece in self._split(x))

    def proximal(self, v: Array, gamma: float) -> Prox:
        steps = [g.proximal(piece, gamma) for g, piece in self._split(v)]

        def jacobian(d: Array) -> Array:
            return self._join(
                [p.jacobian(piece) for p, (_, piece) in zip(steps, self._split(d), strict=True)]
            )

        def eigenform() -> Eigenform | None:
            if any(p.eigenform is None and p.point.shape[0] > SMALL_JACOBIAN for p in steps):
                return None
            forms = [p.eigenform or diagonalise(p.jacobian, p.point) for p in steps]
            rotations = [
                rotation.embed(index, v.shape[0])
                for form, (_, index) in zip(forms, self._parts, strict=True)
                for rotation in form.rotations
            ]
            return Eigenform(self._join([form.values for form in forms]), rotations)

        point = self._join([p.point for p in steps])
        return Prox(point, lambda: sum(p.value for p in steps), jacobian, eigenform=eigenform)

    def blocks(self) -> Segments | None:
        partitions = [g.blocks() for g, _ in self._parts]
        if not any(partitions):
            return None
        labels, count = [], 0
        for partition, (_, index) in zip(partitions, self._parts, strict=True):
            own = partition or Segments(self._backend.arange(index.shape[0]), index.shape[0])
            labels.append(own.labels + count)
            count += own.count
        return Segments(self._join(labels), count)

    def restrict(self, index: Array, scale: Array | None = None) -> Self:
        backend, parts = self._backend, []
        # Each entry's new position plus one, or zero if it is left out.
        slots = backend.scatter(self._order.shape[0], index, backend.arange(index.shape[0]) + 1)
        for g, own_slots in self._split(slots):
            kept = backend.nonzero(own_slots)
            if kept.shape[0]:
                positions = backend.take(own_slots, kept) - 1
                own_scale = None if scale is None else backend.take(scale, positions)
                parts.append((g.restrict(kept, own_scale), positions))
        return type(self)(parts)

    def _joined_fields(self, tables: Sequence[Sequence[Array | float]]) -> list[Array]:
        """Each part has a table of fields, which are one number or one per entry."""
        xp = self._backend.xp
        zeros = [self._backend.widened(xp.zeros_like(index)) for _, index in self._parts]

        def spread(own: Array, field: Array | float) -> Array:
            return own + (xp.astype(field, own.dtype) if is_array(field) else float(field))

        return [self._join(list(map(spread, zeros, each))) for each in zip(*tables, strict=True)]

    def pieces(self) -> Pieces | None:
        tables = [pieces for g, _ in self._parts if (pieces := g.pieces())]
        return Pieces(*self._joined_fields(tables)) if len(tables) == len(self._parts) else None

    def conic(self) -> Conic | None:
        forms = [form for g, _ in self._parts if (form := g.conic())]
        if len(forms) < len(self._parts):
            return None
        pieces = Pieces(*self._joined_fields([form.pieces for form in forms]))
        return Conic(pieces, *self._joined_fields([form[1:] for form in forms]))

    def as_terms(self, like: Array) -> list[tuple[StructuredTerm, Any]] | None:
        firsts, others, identity = [], [], scipy.sparse.eye_array(len(like), format="csr")
        for g, index in self._parts:
            if not (terms := [(g, None)] if g.conic() else g.as_terms(like[index])):
                return None
            firsts.append((flatten(terms[0][0], index.shape, like[index]), index))
            others += [
                (h, identity[index] if C is None else C @ identity[index]) for h, C in terms[1:]
            ]
        return [(Partition(firsts), None), *others]

    def piecewise_part(self) -> tuple[StructuredTerm | None, Array]:
        """The parts that have pieces as one term, and its entries."""
        indices = [index for g, index in self._parts if g.pieces()]
        if not indices:
            return None, self._order[:0]
        index = self._backend.xp.sort(self._backend.xp.concat(indices))
        return self.restrict(index), index

    def with_piecewise_part(self, term: StructuredTerm, index: Array) -> Partition:
        return Partition([(term, index), *(part for part in self._parts if not part[0].pieces())])

    def _offsets(self) -> Array | float:
        tables = [[0.0 if g.pieces() else g._offsets()] for g, _ in self._parts]
        plain = all(isinstance(each, float) and not each for (each,) in tables)
        return 0.0 if plain else self._joined_fields(tables)[0]

    def conjugate(self, u: Array) -> tuple[float, float]:
        t = min(g.conjugate(piece)[0] for g, piece in self._split(u))
        return t, sum(g.conjugate(piece)[1] for g, piece in self._split(t * u))
