"""Makes ``solver="FBTN"`` reach the model before CVXPY lifts it to cones.

CVXPY has no public way to do that. Every private name that it takes is in this file.
"""

from __future__ import annotations

import functools
import sys
import warnings
from collections.abc import Callable
from typing import Any

import cvxpy as cp

import fbtn_core as fbtn

NAME = "FBTN"
# Modules that copy the list of installed solvers when they are imported.
_COPIERS = ("skfolio.optimization.convex._base",)

cvxpy_solve: Callable[..., Any] = getattr(cp.Problem, "_solve", cp.Problem.solve)


def register(solve: Callable[..., Any]) -> None:
    try:
        from cvxpy.reductions.solvers import defines

        solvers, names, original = (
            defines.SOLVER_MAP_CONIC,
            defines.INSTALLED_SOLVERS,
            cp.Problem._solve,
        )
        entry = _entry()
    except (ImportError, AttributeError, TypeError) as error:
        advice = 'solver="FBTN" is not available. Use method="fbtn"'
        message = f"CVXPY {cp.__version__} has changed its inner workings ({error}), so {advice}"
        warnings.warn(message, fbtn.PluginWarning, stacklevel=3)
        return

    def _solve(problem: Any, *arguments: Any, **keywords: Any) -> Any:
        solver = arguments[0] if arguments else keywords.get("solver")
        is_ours = isinstance(solver, str) and solver.upper() == NAME
        return (solve if is_ours else original)(problem, *arguments, **keywords)

    # CVXPY's warnings blame the first frame outside its folder, which must stay the user's.
    _solve.__code__ = _solve.__code__.replace(
        co_filename=f"{original.__code__.co_filename}<{NAME}>"
    )
    cp.Problem._solve, solvers[NAME] = functools.wraps(original)(_solve), entry
    copies = [getattr(sys.modules.get(each), "INSTALLED_SOLVERS", None) for each in _COPIERS]
    for each in (names, *copies):
        if isinstance(each, list) and NAME not in each:
            each.append(NAME)


def _entry() -> Any:
    from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver

    class Entry(ConicSolver):  # type: ignore[misc]
        """Lists FBTN as installed. CVXPY never chooses it, and never gives it cones."""

        def name(self) -> str:
            return NAME

        def import_solver(self) -> None:
            """It has been imported."""

        def can_solve(self, problem_form: Any) -> bool:
            return False

        def _refuse(self, *arguments: Any, **keywords: Any) -> Any:
            raise cp.SolverError("FBTN takes no data in conic form. Use fbtn_cvxpy.prepare")

        invert = solve_via_data = cite = _refuse

    return Entry()


def set_outcome(problem: Any, **fields: Any) -> None:
    """Of properties such as ``value`` and ``solve_time``, which have no setters."""
    for name, value in fields.items():
        setattr(problem, f"_{name}", value)
