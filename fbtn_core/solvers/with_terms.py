"""The course of a solve with terms: easier forms first, then each solver, then the reserve."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator

from fbtn_core.prepare.flat import FlatProblem
from fbtn_core.prepare.huge_data import without_huge_data
from fbtn_core.result import Status, Stop
from fbtn_core.solvers.interior_point.suitability import is_affordable
from fbtn_core.solvers.primal_dual import PrimalDual
from fbtn_core.solvers.roster import Roster
from fbtn_core.stopping.rays import DescendingRay, Infeasible, unbounded

_LOST = 10  # iterations that do not halve the error
_SIDE_ITERATIONS = 30  # that a problem gets which only serves the real one


class WithTerms:
    def __init__(self, roster: Roster) -> None:
        self._roster, self._tol = roster, roster.tol

    def iterates(self, start: PrimalDual) -> Iterator[PrimalDual]:
        try:
            if start.from_search:  # the damping of other solvers would take x back
                roster, by_qr = self._roster, "interior_point_qr"
                is_left = roster.method == "auto" and by_qr not in roster.solvers
                names = [by_qr] * is_left + ["augmented_lagrangian"]
                yield from self._in_turn(start, roster.chosen(start.problem, names))
                return
            yield from self._without_huge_data(start)
            yield from self._from(start)
        except DescendingRay:
            if self._finds_feasible_point(start.problem):
                raise unbounded() from None
            cause = "the objective falls along a ray, but no x was found that meets the constraints"
            raise Stop(Status.STALLED, f"{cause}. The problem is unbounded or infeasible") from None

    def _from(self, start: PrimalDual) -> Iterator[PrimalDual]:
        iterates = itertools.chain(self._lifted(first := start.or_cold()), self._in_turn(first))
        watched = iterates if start.problem.finite else self._watching_feasibility(iterates)
        return self._with_reserve(watched, first)

    def _in_turn(
        self, best: PrimalDual, names: Iterable[str] | None = None
    ) -> Iterator[PrimalDual]:
        """Each solver from the best point so far, until that suffices."""
        for name in names or self._roster.chosen(best.problem):
            start = best
            for found in self._roster.run(name, start):
                if found.objective == math.inf and found.problem.reference is None:
                    break  # it has left the domain of f, which a line search does not
                yield (found := found.cleaned(self._tol).or_zero(self._tol))
                best = min(best, found, key=lambda each: (each.error > self._tol, each.merit))
            if best is not start and best.suffices(self._tol):
                return

    def _lifted(self, start: PrimalDual) -> Iterator[PrimalDual]:
        """Points of the same problem with a simplex, say, written as bounds and a row."""
        problem, lifting = start.problem, start.problem.lifting
        if lifting is None or lifting.is_plain:
            return
        lifted = dataclasses.replace(problem, own=lifting.own, terms=lifting.terms, reduction=None)
        is_piecewise = all(term.pieces for term in lifted.parts)
        if not (is_piecewise or self._roster.method in ("auto", "interior_point")):
            return
        first = PrimalDual.at(lifted, lifted.feasible(start.x)[0], lifting.lifted(start.duals))
        # With curves or cones, the other solvers do better on the terms as they were.
        names = self._roster.chosen(lifted, () if is_piecewise else ["interior_point"])
        iterates = self._in_turn(first, names)
        try:
            for each in itertools.islice(iterates, _SIDE_ITERATIONS):
                yield PrimalDual.at(
                    problem, problem.feasible(each.x)[0], lifting.restored(each.duals)
                )
        except Infeasible as proof:
            raise Infeasible(lifting.restored(proof.ray)) from None

    def _without_huge_data(self, start: PrimalDual) -> Iterator[PrimalDual]:
        """Points of an easier problem, as long as they may solve this one too."""
        problem, easier = start.problem, without_huge_data(start.problem)
        if easier is None or ((named := self._roster.named_for(problem)) and named.refusal(easier)):
            return
        first = PrimalDual.at(easier, start.x, start.duals)
        first.is_start = start.is_start
        with contextlib.suppress(DescendingRay):
            for each in itertools.islice(self._from(first), _SIDE_ITERATIONS):
                yield PrimalDual.at(problem, problem.feasible(each.x)[0], each.duals)
                if each.error <= self._tol / 100:
                    return

    def _watching_feasibility(self, iterates: Iterator[PrimalDual]) -> Iterator[PrimalDual]:
        """If the solvers lose their way before any point is feasible, ask whether one exists."""
        for each, is_lost in _with_losses(iterates):
            yield each
            if is_lost or each.check.rounding > self._tol:
                if not self._is_feasible(each):
                    self._finds_feasible_point(each.problem)
                break
        yield from iterates

    def _with_reserve(
        self, iterates: Iterator[PrimalDual], start: PrimalDual
    ) -> Iterator[PrimalDual]:
        """If they lose their way, try the interior point from the start, unless it went first."""
        roster, problem, name = self._roster, start.problem, "interior_point"
        for each, is_lost in _with_losses(iterates):
            yield each
            if is_lost:
                is_left = roster.method == "auto" and next(roster.chosen(problem), None) != name
                if is_left and not roster.refuses(name, problem) and is_affordable(problem):
                    yield from self._in_turn(start, [name])
                break
        yield from iterates

    def _is_feasible(self, iterate: PrimalDual) -> bool:
        return max(iterate.check.primal, iterate.check.rounding) <= self._tol

    def _finds_feasible_point(self, whole: FlatProblem) -> bool:
        """Solve for the constraints alone. That raises if they contradict each other."""
        problem = whole.constraints_only()
        if not problem.terms:
            return True
        start = PrimalDual.cold_start(problem)
        side = WithTerms(self._roster.for_side_problem())
        iterates = itertools.chain([start], side._in_turn(start))
        try:
            return any(map(self._is_feasible, itertools.islice(iterates, 2 * _SIDE_ITERATIONS)))
        except Infeasible as proof:
            ray = iter(proof.ray)
            raise Infeasible([t.zeros if t.h.finite else next(ray) for t in whole.terms]) from None


def _with_losses(iterates: Iterator[PrimalDual]) -> Iterator[tuple[PrimalDual, bool]]:
    """Each iterate, and whether the solvers have lost their way by then."""
    lowest, idle = math.inf, 0
    for each in iterates:
        lowest, idle = (each.merit, 0) if each.merit < lowest / 2 else (lowest, idle + 1)
        yield each, idle >= _LOST
