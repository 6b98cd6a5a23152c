"""The solve method: checks a problem, solves it, and hands CVXPY the solution."""

from __future__ import annotations

import contextlib
import math
import time
import weakref
from collections import defaultdict
from types import SimpleNamespace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy import error, settings
from cvxpy.reductions import Dgp2Dcp, EvalParams
from cvxpy.reductions.chain import Chain
from cvxpy.reductions.solution import Solution

import fbtn_core as fbtn
from fbtn_core.extend import Array
from fbtn_cvxpy import outcome
from fbtn_cvxpy.balance import better_factors
from fbtn_cvxpy.complex_norms import RealParts
from fbtn_cvxpy.constraints import Values
from fbtn_cvxpy.description import description
from fbtn_cvxpy.named_solver import NAME, cvxpy_solve, set_outcome
from fbtn_cvxpy.reading import Reading
from fbtn_cvxpy.tracing import Outdated

_OPTIONS = ("tol", "time_limit", "max_iter", "backend")
_OF_BISECTION = ("low", "high", "eps", "max_iters", "max_iters_interval_search")
_MOST_BALANCINGS = 3  # each starts from a point that shows the sizes better
_PAUSE = 20  # iterations
_REFUSAL = "FBTN cannot solve this model: "
# What CVXPY asks of a solving chain when it unpacks a result.
_CHAIN = SimpleNamespace(
    invert=lambda solution, _: solution, solver=SimpleNamespace(name=lambda: NAME)
)
_READINGS: weakref.WeakKeyDictionary[Any, Reading] = weakref.WeakKeyDictionary()


class NotDCP(cp.SolverError, error.DCPError):  # type: ignore[misc]
    """It is caught as a refusal by a solver, and as CVXPY's own."""


class _WithOptions(str):
    """The solver's name. A bisection passes on nothing else to its solves."""

    options: dict[str, Any]


def solve(
    problem: Any,
    solver: Any = None,
    warm_start: bool = True,
    verbose: bool = False,
    bibtex: bool = False,
    gp: bool = False,
    qcp: bool = False,
    requires_grad: bool = False,
    enforce_dpp: bool = False,
    ignore_dpp: bool = False,
    canon_backend: str | None = None,
    nlp: bool = False,
    *,
    solver_verbose: bool | None = None,
    use_quad_obj: bool = True,
    **options: Any,
) -> float:
    """What ``problem.solve`` calls. Its keywords for lifting to cones have nothing to act on."""
    options = getattr(solver, "options", {}) | options
    if unknown := options.keys() - {*_OPTIONS, *(_OF_BISECTION if qcp else ())}:
        raise TypeError(f"FBTN has no option {min(unknown)!r}. It takes {', '.join(_OPTIONS)}")
    if gp and qcp:
        raise ValueError("At most one of `gp` and `qcp` can be True.")
    if requires_grad:
        raise cp.SolverError("FBTN does not take requires_grad. See fbtn_cvxpy.prepare")
    if enforce_dpp and not (ignore_dpp or problem.is_dpp("dgp" if gp else "dcp")):
        raise error.DPPError("enforce_dpp is set, but the problem does not follow the DPP rules")
    keywords = {name: options.pop(name, None) for name in _OPTIONS}
    if qcp and not problem.is_dcp():
        name = _WithOptions(NAME)
        name.options = keywords
        return cvxpy_solve(problem, name, verbose=verbose, qcp=True, **options)
    keywords["progress"] = verbose if solver_verbose is None else solver_verbose
    started = time.perf_counter()
    reductions = [] if problem in _READINGS and not gp else _reductions(problem, gp)
    chain = Chain(problem, reductions)
    real = chain.reduce() if reductions else problem
    solution, values = _solved(real, warm_start, verbose, keywords, started)
    _unpack(problem, _restored(chain, solution) if reductions else solution)
    if solution.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE) and not reductions:
        outcome.correct_value(problem, *values)
    outcome.keep_diagonals_sparse(problem)
    problem.solution.opt_val, facts = problem.value, solution.attr
    times = facts[settings.SETUP_TIME], facts[settings.SOLVE_TIME]
    set_outcome(problem, compilation_time=times[0], solve_time=times[1])
    return problem.value


@np.errstate(all="ignore")
def _unpack(problem: Any, solution: Any) -> None:
    """CVXPY ends by evaluating the objective, whose atoms may be at the edges of their domains."""
    try:
        problem.unpack_results(solution, _CHAIN, None)
    except np.linalg.LinAlgError:
        set_outcome(problem, value=math.nan, status=solution.status, solution=solution)


def _restored(chain: Any, solution: Any) -> Any:
    """The reductions ask for every dual, but approximated cones have none."""
    solution.dual_vars = defaultdict(lambda: None, solution.dual_vars)
    whole = chain.retrieve(solution)
    whole.dual_vars = {key: each for key, each in whole.dual_vars.items() if each is not None}
    return whole


def explain(problem: Any) -> str:
    """The f, g and terms that a CVXPY problem becomes, as text. Nothing is solved."""
    reading = Reading(real_form(problem))
    return description(reading.model, reading.program)


def prepare(problem: Any, **keywords: Any) -> fbtn.Problem:
    """The `fbtn.Problem` behind a CVXPY problem, which takes these keywords.

    It has a `Parameter` for each of its numbers and arrays that the model's parameters change, with
    a name such as ``mu_in_Linear``. `explain` shows which variables make up its x.
    """
    return Reading(real_form(problem), ready_made=False).program.problem(None, **keywords)


def real_form(problem: Any) -> Any:
    reductions = _reductions(problem, gp=False)
    return Chain(problem, reductions).reduce() if reductions else problem


def _reductions(problem: Any, gp: bool) -> list[Any]:
    """Those of CVXPY that make it a real DCP problem; or else a refusal."""
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"problem must be a cvxpy.Problem, not {type(problem).__name__}")
    if problem.is_mixed_integer():
        raise cp.SolverError(_REFUSAL + "it has integer or boolean variables")
    if gp and not problem.is_dgp():
        raise error.DGPError(_REFUSAL + "gp is set, but it does not follow the DGP rules")
    if not (gp or problem.is_dcp()):
        culprit = next(e for e in (problem.objective, *problem.constraints) if not e.is_dcp())
        where = "the objective" if culprit is problem.objective else f"the constraint {culprit}"
        advice = ". Pass gp=True" if problem.is_dgp() else ". Pass qcp=True" * problem.is_dqcp()
        raise NotDCP(_REFUSAL + f"{where} does not follow the DCP rules{advice}")
    leaves = [*problem.variables(), *problem.parameters(), *problem.constants()]
    reductions = [RealParts()] * any(leaf.is_complex() for leaf in leaves) + [Dgp2Dcp()] * gp
    return [EvalParams(), *reductions] if reductions and problem.parameters() else reductions


class _Attempt(NamedTuple):
    """`factors` would balance the cones that cast doubt on the result, if any do."""

    reading: Reading
    result: fbtn.Result
    values: Values | None
    factors: list[Array] | None
    began: float

    @property
    def is_settled(self) -> bool:
        return self.values is None or (self.result.converged and self.factors is None)


def _attempt(
    reading: Reading, warm_start: bool, verbose: bool, keywords: dict[str, Any], pauses: bool = True
) -> _Attempt:
    """Unbalanced cones can make a solver crawl, so it `pauses` once to look at them."""
    began, model, cones = time.perf_counter(), reading.model, reading.model.rotated
    if verbose:
        print(description(model, reading.program))
    pauses = pauses and bool(cones) and keywords["max_iter"] is None
    result = reading.solve(warm_start, **keywords | ({"max_iter": _PAUSE} if pauses else {}))
    if result.status not in outcome.WITH_A_POINT:
        return _Attempt(reading, result, None, None, began)
    values = reading.program.share_out(result)
    goes_on = cones and result.status not in (fbtn.Status.TIME_LIMIT, fbtn.Status.INTERRUPTED)
    factors = better_factors(cones, values) if goes_on else None
    if factors and result.converged and model.written.holds_at(model.variables, values):
        factors = None
    if pauses and factors is None and result.status is fbtn.Status.MAX_ITER:
        reading.last, keywords = result, _in_time_left(keywords, began)
        return _attempt(reading, True, verbose, keywords, pauses=False)._replace(began=began)
    return _Attempt(reading, result, values, factors, began)


def _solved(
    problem: Any, warm_start: bool, verbose: bool, keywords: dict[str, Any], started: float
) -> tuple[Any, Any]:
    """From the last reading, if that still holds. An error leaves none behind."""
    earlier, best = _READINGS.pop(problem, None), None
    with contextlib.suppress(Outdated):
        if earlier:
            earlier.update()
            best = _attempt(earlier, warm_start, verbose, keywords)
    if best is None:
        (reading := Reading(problem)).follow(earlier)
        best = _attempt(reading, warm_start, verbose, keywords)
    latest = best
    for left in reversed(range(_MOST_BALANCINGS)):
        if latest.factors is None:
            break
        reading = Reading(problem, factors=latest.factors)
        latest = _attempt(reading, False, verbose, _in_time_left(keywords, started), left > 0)
        if latest.is_settled or latest.result.converged >= best.result.converged:
            best = latest._replace(began=best.began)
    found = _solution(problem, best, keywords, started)
    _READINGS[problem] = best.reading
    return found


def _in_time_left(keywords: dict[str, Any], started: float) -> dict[str, Any]:
    if (limit := keywords["time_limit"]) is None:
        return keywords
    return keywords | {"time_limit": max(started + limit - time.perf_counter(), 0.0)}


def _solution(
    problem: Any, attempt: _Attempt, keywords: dict[str, Any], started: float
) -> tuple[Any, Any]:
    """CVXPY's `Solution`, and the model with the values of its variables."""
    reading, result, values, _, began = attempt
    model, status = reading.model, outcome.status_of(result)
    status = cp.OPTIMAL_INACCURATE if status == cp.OPTIMAL and not attempt.is_settled else status
    sense = 1 if isinstance(problem.objective, cp.Minimize) else -1
    facts = {
        settings.SETUP_TIME: began - started,
        settings.SOLVE_TIME: time.perf_counter() - began,
        settings.NUM_ITERS: result.iterations,
        settings.EXTRA_STATS: result,
    }
    if values is not None:
        reading.last = result
        primal = {v.id: values(model.variables[v.id]).reshape(v.shape) for v in problem.variables()}
        duals = outcome.duals_of(problem, model, values)
        return Solution(status, 0.0, primal, duals, facts), (model, values)
    if status != cp.INFEASIBLE:
        return Solution(status, -sense * math.inf, {}, {}, facts), None
    duals = outcome.certificate(problem, **_in_time_left(keywords, started) | {"progress": False})
    return Solution(status, sense * math.inf, {}, duals, facts), None
