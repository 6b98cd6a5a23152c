"""Runs the solver that was named, or those that suit a problem in turn."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, cast

from fbtn_core.backends import Array
from fbtn_core.linalg.system import LinearSolver
from fbtn_core.methods.options import Options
from fbtn_core.prepare.flat import FlatProblem
from fbtn_core.prepare.huge_data import without_huge_data
from fbtn_core.prepare.lagrangian import LagrangianPoint
from fbtn_core.prepare.metric import Metric
from fbtn_core.registry import installed, near_matches, spelt_as
from fbtn_core.result import Status, Stop
from fbtn_core.smooth.base import Point
from fbtn_core.solvers.base import Algorithm, PrimalDualAlgorithm
from fbtn_core.solvers.first_order_point import FirstOrderPoint
from fbtn_core.solvers.interior_point.suitability import is_affordable
from fbtn_core.solvers.pdhg import Pdhg
from fbtn_core.solvers.primal import Primal
from fbtn_core.solvers.primal_dual import PrimalDual
from fbtn_core.solvers.proximal_newton import ProximalNewton
from fbtn_core.solvers.undamped_newton import UndampedNewton
from fbtn_core.stopping.candidate import Candidate
from fbtn_core.stopping.flat_directions import needed_search
from fbtn_core.stopping.rays import DescendingRay, Infeasible, unbounded, watch_divergence
from fbtn_core.support.lazy import lazy

_FIRST_RANK = 10  # of our solvers
_LOST = 10  # iterations that do not halve the error
_SIDE_ITERATIONS = 30  # that a problem gets which only serves the real one


def checked_method(method: Any) -> str:
    if method == "auto":
        return method
    names = ["auto", *installed().entries["solver"]]
    if (known := spelt_as(method, names) if isinstance(method, str) else None) is None:
        raise ValueError(f"unknown method {method!r}{near_matches(method, names)}")
    return known


class Router:
    """Serves one problem after another, with the same instances of the solvers.

    Attributes
    ----------
    solvers : list of str
        Those that have given a point since it was last cleared, in order.
    failed : sequence of str
        Those that ``"auto"`` leaves out.
    """

    def __init__(self, method: str, solver: LinearSolver, options: Options, tol: float) -> None:
        self._method, self._solver, self._options, self._tol = method, solver, options, tol
        self._measured: tuple[object, object, Metric] | None = None  # f, its Hessian, its metric
        self._set_up: dict[str, FlatProblem] = {}
        self._descent: bool | None = None  # if a search has found one, whether that was conclusive
        self._asked: dict[str, tuple[FlatProblem, bool]] = {}
        self.solvers: list[str] = []
        self.failed: Sequence[str] = ()

    @lazy
    def _algorithms(self) -> dict[str, Algorithm]:
        built = {name: entry.factory() for name, entry in installed().entries["solver"].items()}
        for name, each in built.items():
            each.tol, each.linear_solver, each._options = self._tol, self._solver, self._options
            each.named = name == self._method
        return dict(sorted(built.items(), key=lambda item: item[1].rank))

    def _named_for(self, problem: FlatProblem) -> Algorithm | None:
        """None if the choice is ours, as it also is if the presolve has left the solver no work."""
        named = self._algorithms.get(self._method)
        if named is None or (self._method == "fbtn" and problem.terms):
            return None
        if (cause := named.refusal(problem)) is None:
            return named
        if problem.terms or not problem.whole.terms:
            raise ValueError(
                f'method {self._method!r} refuses this problem: {cause}. Use method="auto"'
            )
        return None

    def _chosen(self, problem: FlatProblem, among: Sequence[str] = ()) -> Iterator[str]:
        if not among and self._named_for(problem):
            return iter([self._method])
        names = among or (name for name in self._algorithms if not self._is_spent(name))
        return (name for name in names if self._suits(name, problem))

    def _suits(self, name: str, problem: FlatProblem) -> bool:
        """Each solver is asked once, since it may have to foresee the fill of a factor."""
        algorithm = self._algorithms[name]
        if algorithm.refusal(problem) is not None:
            return False
        if name not in self._asked or self._asked[name][0] is not problem:
            self._asked[name] = problem, algorithm.suits(problem)
        return self._asked[name][1]

    def _is_spent(self, name: str) -> bool:
        """A first-order method that has handed over has done so for all its kind."""
        known = self._algorithms
        return name in self.failed or (
            isinstance(known[name], Pdhg)
            and any(isinstance(known.get(each), Pdhg) for each in self.solvers)
        )

    def claimant(self, problem: FlatProblem) -> Algorithm | None:
        """A plugin's solver that ``"auto"`` runs before ours."""
        early = (name for name, each in self._algorithms.items() if each.rank < _FIRST_RANK)
        return next((self._algorithms[name] for name in early if self._suits(name, problem)), None)

    def _by_gap(self, problem: FlatProblem) -> Algorithm | None:
        """The solver that runs first, if its points need no other test than a gap."""
        if not (problem.terms or problem.g._is_dear or self._method == "pdhg"):
            return None
        first = self._algorithms.get(next(self._chosen(problem), ""))
        return first if isinstance(first, Pdhg) and problem.saddle.has_gap else None

    def budget(self, problem: FlatProblem) -> tuple[int, int]:
        """The default max_iter and patience: ours, unless a plugin's solver is to run first."""
        ours = PrimalDualAlgorithm if problem.terms else ProximalNewton
        first = self._named_for(problem) or self.claimant(problem) or self._by_gap(problem) or ours
        return first.max_iter, first.patience

    def start(
        self,
        problem: FlatProblem,
        x: Array,
        point: Point | None,
        duals: Sequence[Array],
        slopes: Array | None = None,
    ) -> Candidate:
        """In the domain of g, near x. `point` is f at x, and `slopes` its loss's multiplier."""
        feasible, penalty = problem.feasible(x)
        if x is problem.zeros and problem.at_zero is problem.reference:
            point = problem.reference
        point = point if point and feasible is x else problem.f.at(feasible)
        if self._by_gap(problem):
            slopes = slopes if problem.saddle.fits(slopes) else None
            start: Candidate = FirstOrderPoint(problem, point, penalty, duals, slopes)
        else:
            start = self._first(problem, point, penalty, duals)
        self._descent, start.is_start = None, True
        if problem.origin:  # it was rounded in the user's unknowns
            start.check.spans = problem.origin.spans(feasible)
        return start

    def _first(
        self, problem: FlatProblem, point: Point, penalty: float, duals: Sequence[Array]
    ) -> Candidate:
        if problem.terms:
            return PrimalDual(problem, point, penalty, duals)
        if not problem.f.quadratic:
            return Primal(problem, point, penalty)
        f, hessian, earlier = self._measured or (None, None, None)
        earlier = earlier if f is problem.f or hessian is point.hessian else None
        diagonal = earlier.diagonal if earlier else point.curvature_scales()
        self._measured = problem.f, point.hessian, Metric(diagonal, problem.g, earlier)
        return Primal(problem, point, penalty, self._measured[2])

    def iterates(self, start: Candidate) -> Iterator[Candidate]:
        if isinstance(start, FirstOrderPoint):
            iterates: Iterator[Candidate] = self._first_order(start)
        elif isinstance(start, PrimalDual):
            iterates = self._with_terms(start)
        else:
            steps = self._without_terms(cast(Primal, start))
            iterates = steps if start.problem.has_gap else watch_divergence(start, steps)
        return itertools.chain(self._zero_if_optimal(start), iterates)

    def _zero_if_optimal(self, start: Candidate) -> Iterator[Candidate]:
        """If f is least at zero, x has no scale but its own. So no x near zero is near enough."""
        problem, origin = start.problem, start.problem.reference
        if origin and origin is not start.point and not problem.backend.largest(origin.gradient):
            duals = [term.zeros for term in problem.terms]
            zero = self._first(problem, origin, problem.g.value(origin.x), duals)
            if zero.penalty < math.inf and zero.error <= self._tol:
                yield zero

    def _run(self, name: str, start: Candidate) -> Iterator[Any]:
        algorithm, problem = self._algorithms[name], start.problem
        if self._set_up.get(name) is not problem:
            algorithm.set_up(problem)
            self._set_up[name] = problem
        latest = start
        for found in algorithm.iterate(start):
            if self.solvers[-1:] != [name]:
                self.solvers.append(name)
            yield (latest := found if isinstance(found, Candidate) else _taken(name, found, latest))

    def _first_order(self, best: FirstOrderPoint) -> Iterator[Candidate]:
        """It has no need of the scaling, which the solvers after it begin with."""
        for found in self._run(next(self._chosen(best.problem)), best):
            yield found
            best = found if found.better_than(best) else best
        if not self._named_for(best.problem):
            yield from self.iterates(
                self._first(best.problem, best.point, best.penalty, best.duals)
            )

    def _without_terms(self, best: Primal) -> Iterator[Primal]:
        for name in self._chosen(best.problem):
            for candidate in self._run(name, best):
                yield candidate
                best = candidate if candidate.better_than(best) else best

    def _with_terms(self, start: PrimalDual) -> Iterator[PrimalDual]:
        try:
            if start.from_search:  # the damping of other solvers would take x back
                by_qr = self._method == "auto" and "interior_point_qr" not in self.solvers
                names = ["interior_point_qr"] * by_qr + ["augmented_lagrangian"]
                yield from self._in_turn(start, self._chosen(start.problem, names))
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
        for name in names or self._chosen(best.problem):
            start = best
            for found in self._run(name, start):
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
        if not (is_piecewise or self._method in ("auto", "interior_point")):
            return
        first = PrimalDual.at(lifted, lifted.feasible(start.x)[0], lifting.lifted(start.duals))
        # With curves or cones, the other solvers do better on the terms as they were.
        iterates = self._in_turn(
            first, self._chosen(lifted, () if is_piecewise else ["interior_point"])
        )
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
        if easier is None or ((named := self._named_for(problem)) and named.refusal(easier)):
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
        """If they lose their way, try the interior point, which may only have seemed slower."""
        problem, name = start.problem, "interior_point"
        for each, is_lost in _with_losses(iterates):
            yield each
            if is_lost:
                is_left = self._method == "auto" and not self._suits(name, problem)
                if (
                    is_left
                    and not self._algorithms[name].refusal(problem)
                    and is_affordable(problem)
                ):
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
        side = Router("auto", self._solver, self._options, self._tol)
        side.solvers, iterates = self.solvers, itertools.chain([start], side._in_turn(start))
        try:
            return any(map(self._is_feasible, itertools.islice(iterates, 2 * _SIDE_ITERATIONS)))
        except Infeasible as proof:
            ray = iter(proof.ray)
            raise Infeasible([t.zeros if t.h.finite else next(ray) for t in whole.terms]) from None

    def search(self, here: Candidate) -> tuple[Candidate | None, bool]:
        """That of the flat directions, as the driver wants it."""
        metric = here.metric if isinstance(here, Primal) else here.problem.metric
        if (search := needed_search(here.check, metric, self._tol)) is None:
            return None, True
        point, penalty, conclusive = UndampedNewton(search, here.check, self._descent).run()
        if point is None:
            return None, conclusive
        self._descent = conclusive
        self.solvers.append("flat_directions")
        if isinstance(here, Primal):
            return here.following(point, penalty), True
        lower = cast(LagrangianPoint, point)
        found = PrimalDual.of_splits(here.problem, lower.inner, penalty, lower.splits, False)
        found.from_search = True
        return found, True


def _with_losses(iterates: Iterator[PrimalDual]) -> Iterator[tuple[PrimalDual, bool]]:
    """Each iterate, and whether the solvers have lost their way by then."""
    lowest, idle = math.inf, 0
    for each in iterates:
        lowest, idle = (each.merit, 0) if each.merit < lowest / 2 else (lowest, idle + 1)
        yield each, idle >= _LOST


def _taken(name: str, found: Any, latest: Candidate) -> Candidate:
    """A copy of what a solver has yielded, since it may go on to overwrite that."""
    problem = latest.problem
    x, duals = found if isinstance(found, tuple) else (found, ())
    shapes = [tuple(getattr(each, "shape", ())) for each in (x, *duals)]
    wanted = [tuple(each.zeros.shape) for each in (problem.own, *problem.terms)]
    if shapes != wanted:
        raise ValueError(
            f"the solver {name!r} must yield x, and a multiplier for each term, "
            f"in the shapes {wanted}, but gave {shapes}"
        )
    x, *duals = (problem.backend.xp.astype(each, problem.zeros.dtype) for each in (x, *duals))
    x, penalty = problem.feasible(x)
    if isinstance(latest, Primal):
        return latest.following(problem.f.at(x), penalty)
    return PrimalDual(problem, problem.f.at(x), penalty, duals)
