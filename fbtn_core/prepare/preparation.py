"""From the user's terms to the flat, centred, clipped and presolved problem."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from fbtn_core.backends import Array
from fbtn_core.linalg.shear import unit_vector
from fbtn_core.prepare import origins
from fbtn_core.prepare.coupled import Coupled
from fbtn_core.prepare.coupling import Pair, placed_g, placed_terms
from fbtn_core.prepare.flat import FlatProblem
from fbtn_core.prepare.noise import without_cancelled_columns, without_noise
from fbtn_core.prepare.origins import Origin
from fbtn_core.prepare.orthogonal import without_orthogonal
from fbtn_core.prepare.outliers import Clipping
from fbtn_core.prepare.placement import Placement
from fbtn_core.prepare.presolve import presolved
from fbtn_core.prox.base import Growth, Proximable
from fbtn_core.smooth.base import SmoothTerm
from fbtn_core.smooth.design import Design, Move
from fbtn_core.smooth.linear_model import as_design
from fbtn_core.smooth.squares import with_memory
from fbtn_core.support.lazy import lazy


class Preparation:
    """Serves one f and its terms with any number of g. The same data gives the same object f."""

    def __init__(
        self, place: Placement, f: SmoothTerm, pairs: Sequence[Pair] = (), x0: Array | None = None
    ) -> None:
        self._place, self.zeros = place, place.zeros
        self._latest: FlatProblem | None = None
        self._f = place.smooth(f, self.zeros)
        self.guess = self._f._first_guess(self.zeros)
        self.x0 = next(each for each in (x0, self.guess, self.zeros) if each is not None)
        self._weights, parts = zip(*self._f._weighted_parts(), strict=True)
        self._given = list(map(as_design, parts))
        placed = [placed_terms(*pair, k, place) for k, pair in enumerate(pairs)]
        self._owners = [k for k, parts in enumerate(placed) for _ in parts]
        self._inners = [term.inner for parts in placed for term in parts]
        terms = without_noise([term for parts in placed for term in parts], self._owners)
        self.dual_shapes = [parts[0].shape for parts in placed]
        self._parts: list[Any] = [*map(self._centred, self._given), *terms]
        self._move: Move | None = None
        self._origin: Origin | None = None
        self._clip(self._parts)

    def problem(self, g: Proximable) -> FlatProblem:
        """The first part of a sum with no prox stays g, and the others join the terms."""
        own = placed_g(g, self._place)
        # A g that grows in all directions leaves no entry free.
        moves = (
            self._moves if all(p.h.growth is Growth.UNKNOWN and not p.inner for p in own) else ()
        )
        move = next((each for each in moves if all(self._ignores(p, each) for p in own)), None)
        if move is not self._move:
            self._move, self._origin = move, move and Origin(move)
            self._clip([self._moved(part, move) for part in self._parts])
        self._g = [Clipping(part) for part in own]
        return self._assembled()

    def widened(self, z: Array) -> FlatProblem | None:
        """The latest problem with less clipped, if its solution z comes near a clipped target."""
        changed = [each.widen(z) for each in self._clippings.values()]
        if any(changed):
            self._gather()
        changed += [each.widen(z) for each in self._g]
        return self._assembled() if any(changed) else None

    def problem_at(self, g: Proximable, x: Array) -> tuple[FlatProblem, Array]:
        """The problem with nothing clipped that the user's flat x comes near, and x in it."""
        problem = self.problem(g)
        z = problem.inward(x)
        while wider := self.widened(z):
            problem = wider
        return problem, z

    def _centred(self, part: SmoothTerm) -> SmoothTerm:
        if not (isinstance(part, Design) and part.intercept):
            return part
        move = origins.centring(part, None, (part.shape or ())[1:])
        return part if move is None else part.moved(move)

    def _has_columns(self, part: Any) -> bool:
        """Whether the part is a matrix times x, with one column per row of x."""
        if isinstance(part, Coupled):
            return part.matrix is not None and len(self._place.shape) == 1
        is_image = getattr(getattr(part, "matrix", None), "keeps_shapes", False)
        is_flat = isinstance(part, Design) and getattr(part, "shape", None) == self._place.shape
        return is_flat and not is_image

    @lazy
    def _moves(self) -> list[Move]:
        """Those along a constant column, that every part can follow or ignore."""
        with_columns = list(filter(self._has_columns, self._parts))
        # The data is in f, or else in the tallest term. In few constraints, all columns look alike.
        terms = [part for part in with_columns if isinstance(part, Coupled)]
        data = [part for part in with_columns if part not in terms]
        found = []
        terms = [t for t in terms if t.h.finite or t.zeros.shape[0] > self.zeros.shape[0]]
        for part in data or sorted(terms, key=lambda term: -term.zeros.shape[0])[:1]:
            for anchor in () if part.intercept else origins.constant_columns(part):
                move = origins.centring(part, anchor, self._place.shape[1:])
                if move is None:
                    break
                followers = [each for each in self._parts if not self._ignores(each, move)]
                if not all(each.has_targets for each in with_columns):
                    move = move._replace(level=0 * move.level)
                found += [move] * all(map(self._has_columns, followers))
        return found

    def _ignores(self, part: Any, move: Move) -> bool:
        assert move.anchor is not None
        outputs, zeros = math.prod(self._place.shape[1:]), self.zeros
        entries = range(move.anchor * outputs, (move.anchor + 1) * outputs)
        if not isinstance(part, Coupled):
            harmless = part.quadratic and not isinstance(part, Design)  # to evaluate far away
            return harmless and origins.ignores(lambda x: part.at(x).value, zeros, entries)
        if part.matrix is None:
            return origins.ignores(part.h.value, part.nearest(zeros).point, entries)
        images = (part.image(unit_vector(zeros.shape[0], entry, zeros)) for entry in entries)
        return not any(map(part.backend.largest, images))

    def _moved(self, part: Any, move: Move | None) -> Any:
        if move is None or not self._has_columns(part):
            return part
        moved = part.moved(move)
        return without_cancelled_columns(moved, part) if isinstance(part, Coupled) else moved

    def _clip(self, parts: list[Any]) -> None:
        self._unclipped = parts
        self._clippings = {
            k: Clipping(part)
            for k, part in enumerate(parts)
            if isinstance(part, Design) and part.linear_beyond is not None
        }
        self._gather()

    def _gather(self) -> None:
        parts, count = list(self._unclipped), len(self._given)
        for k, clipping in self._clippings.items():
            parts[k] = clipping.clipped
        smooth, self._terms = parts[:count], parts[count:]
        if not self._terms:
            smooth = [with_memory(part, self.zeros) for part in smooth]
        if all(new is old for new, old in zip(smooth, self._given, strict=True)):
            self._prepared_f = self._f
        elif self._weights == (1.0,):
            self._prepared_f = smooth[0]
        else:
            self._prepared_f = self._f.replaced(parts=list(zip(self._weights, smooth, strict=True)))

    def _assembled(self) -> FlatProblem:
        weights = dict(enumerate(self._weights))
        clippings: list[tuple[float, Clipping[Any]]] = [(1.0, each) for each in self._g]
        clippings += [(weights.get(k, 1.0), each) for k, each in self._clippings.items()]
        constant = sum(weight * each.constant for weight, each in clippings)
        g, *others = (part.clipped for part in self._g)
        terms = [*self._terms, *others]
        whole = FlatProblem(
            self._prepared_f, g, terms, self._owners, constant, self._origin, self.x0
        )
        whole.inners = self._inners
        whole.remnant = sum(weight * each.remnant for weight, each in clippings)
        problem = (without_orthogonal(whole) or presolved(whole)) if terms else whole
        problem.inherit(self._latest)
        self._latest = problem
        return problem
