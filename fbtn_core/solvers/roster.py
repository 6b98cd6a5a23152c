"""The installed solvers: which of them take a problem, and how one is run."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from fbtn_core.linalg.system import LinearSolver
from fbtn_core.methods.options import Options
from fbtn_core.prepare.flat import FlatProblem
from fbtn_core.registry import installed, near_matches, spelt_as
from fbtn_core.solvers.base import Algorithm, PrimalDualAlgorithm
from fbtn_core.solvers.pdhg import Pdhg
from fbtn_core.solvers.primal import Primal
from fbtn_core.solvers.primal_dual import PrimalDual
from fbtn_core.solvers.proximal_newton import ProximalNewton
from fbtn_core.stopping.candidate import Candidate
from fbtn_core.support.lazy import lazy

_FIRST_RANK = 10  # of our solvers


def checked_method(method: Any) -> str:
    if method == "auto":
        return method
    names = ["auto", *installed().entries["solver"]]
    if (known := spelt_as(method, names) if isinstance(method, str) else None) is None:
        raise ValueError(f"unknown method {method!r}{near_matches(method, names)}")
    return known


class Roster:
    """Serves one problem after another, with the same instances of the solvers.

    Attributes
    ----------
    solvers : list of str
        Those that have given a point since it was last cleared, in order.
    failed : sequence of str
        Those that ``"auto"`` leaves out.
    """

    def __init__(self, method: str, solver: LinearSolver, options: Options, tol: float) -> None:
        self.method, self._solver, self._options, self.tol = method, solver, options, tol
        self._set_up: dict[str, FlatProblem] = {}
        self._asked: dict[str, tuple[FlatProblem, bool]] = {}
        self.solvers: list[str] = []
        self.failed: Sequence[str] = ()

    def for_side_problem(self) -> Roster:
        """With solvers of its own, which count among those that have run."""
        side = Roster("auto", self._solver, self._options, self.tol)
        side.solvers = self.solvers
        return side

    @lazy
    def _algorithms(self) -> dict[str, Algorithm]:
        built = {name: entry.factory() for name, entry in installed().entries["solver"].items()}
        for name, each in built.items():
            each.tol, each.linear_solver, each._options = self.tol, self._solver, self._options
            each.named = name == self.method
        return dict(sorted(built.items(), key=lambda item: item[1].rank))

    def named_for(self, problem: FlatProblem) -> Algorithm | None:
        """None if the choice is ours, as it also is if the presolve has left the solver no work."""
        named = self._algorithms.get(self.method)
        if named is None or (self.method == "fbtn" and problem.terms):
            return None
        if (cause := named.refusal(problem)) is None:
            return named
        if problem.terms or not problem.whole.terms:
            raise ValueError(
                f'method {self.method!r} refuses this problem: {cause}. Use method="auto"'
            )
        return None

    def chosen(self, problem: FlatProblem, among: Sequence[str] = ()) -> Iterator[str]:
        if not among and self.named_for(problem):
            return iter([self.method])
        names = among or (name for name in self._algorithms if not self._is_spent(name))
        return (name for name in names if self._suits(name, problem))

    def refuses(self, name: str, problem: FlatProblem) -> bool:
        return self._algorithms[name].refusal(problem) is not None

    def _suits(self, name: str, problem: FlatProblem) -> bool:
        """Each solver is asked once, since it may have to foresee the fill of a factor."""
        if self.refuses(name, problem):
            return False
        if name not in self._asked or self._asked[name][0] is not problem:
            self._asked[name] = problem, self._algorithms[name].suits(problem)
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

    def by_gap(self, problem: FlatProblem) -> Algorithm | None:
        """The solver that runs first, if its points need no other test than a gap."""
        if not (problem.terms or problem.g._is_dear or self.method == "pdhg"):
            return None
        first = self._algorithms.get(next(self.chosen(problem), ""))
        return first if isinstance(first, Pdhg) and problem.saddle.has_gap else None

    def budget(self, problem: FlatProblem) -> tuple[int, int]:
        """The default max_iter and patience: ours, unless a plugin's solver is to run first."""
        ours = PrimalDualAlgorithm if problem.terms else ProximalNewton
        first = self.named_for(problem) or self.claimant(problem) or self.by_gap(problem) or ours
        return first.max_iter, first.patience

    def run(self, name: str, start: Candidate) -> Iterator[Any]:
        algorithm, problem = self._algorithms[name], start.problem
        if self._set_up.get(name) is not problem:
            algorithm.set_up(problem)
            self._set_up[name] = problem
        latest = start
        for found in algorithm.iterate(start):
            if self.solvers[-1:] != [name]:
                self.solvers.append(name)
            yield (latest := found if isinstance(found, Candidate) else _taken(name, found, latest))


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
