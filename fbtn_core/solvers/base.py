"""The interface of a solver, ours or a plugin's."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

from fbtn_core.linalg.system import LinearSolver
from fbtn_core.methods.options import Options
from fbtn_core.prepare.flat import FlatProblem


class Algorithm(ABC):
    """Proposes points. FBTN judges them, keeps the best and decides when to stop.

    One instance serves all the solves of one `Problem`, so it may keep factors. The `problem` that
    it is shown acts on flat vectors, and has been presolved:

    - ``problem.f.at(x)`` has a ``value``, a ``gradient`` and a ``hessian``.
    - ``problem.g`` has ``value(x)`` and ``proximal(v, gamma)``.
    - Each of ``problem.terms`` has such an ``h``. Its ``image(x)`` is Cx, and ``adjoint(y)`` C'y.

    Attributes
    ----------
    rank : float
        ``"auto"`` asks the solvers from the lowest rank up. Ours have ranks from 10 to 100.
    max_iter, patience : int
        The default limit, and the iterations without progress that count as a stall.
    tol, linear_solver, named
        Set before any method is called. `named` says that the user chose it with ``method=``.
    """

    rank = 0.0
    max_iter, patience = 10_000, 100
    tol: float
    linear_solver: LinearSolver
    named: bool
    _options: Options

    def refusal(self, problem: FlatProblem) -> str | None:
        """Why it cannot take the problem; None if it can. By default it takes no ``terms``."""
        return "it cannot take terms, or a sum that has no prox" if problem.terms else None

    def suits(self, problem: FlatProblem) -> bool:
        """Whether ``"auto"`` should run it on a problem that it does not refuse."""
        return False

    def set_up(self, problem: FlatProblem) -> None:  # noqa: B027
        """Do what does not depend on the start. It is called again whenever the data changes."""

    @abstractmethod
    def iterate(self, start: Any) -> Iterator[Any]:
        """From ``start.x`` and ``start.duals``, yield x, or with terms the pair ``(x, duals)``.

        If it returns before tol is reached, ``"auto"`` gives the best point to the next solver.
        """


class PrimalDualAlgorithm(Algorithm):
    """One of ours, for problems with terms."""

    max_iter, patience = 500, 40

    def refusal(self, problem: FlatProblem) -> str | None:
        return self._lacks(problem) if problem.terms else "it needs terms"

    def _lacks(self, problem: FlatProblem) -> str | None:
        """What else it needs of a problem, if this one does not have that."""
        return None
