"""The solve method: checks a problem, solves it, and hands CVXPY the solution."""

from __future__ import annotations

import math
import time
import weakref
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse
from cvxpy import settings
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.geo_mean import GeoMean
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.error import ParameterError
from cvxpy.reductions.solution import Solution
from cvxpy.transforms.indicator import indicator

import fbtn_core as fbtn
from fbtn_cvxpy.affine import Affine, Leaf
from fbtn_cvxpy.description import description
from fbtn_cvxpy.model import Model
from fbtn_cvxpy.program import Program

_STATUSES = {
    fbtn.Status.CONVERGED: cp.OPTIMAL,
    fbtn.Status.STALLED: cp.OPTIMAL_INACCURATE,
    fbtn.Status.MAX_ITER: cp.USER_LIMIT,
    fbtn.Status.TIME_LIMIT: cp.USER_LIMIT,
    fbtn.Status.INTERRUPTED: cp.USER_LIMIT,
    fbtn.Status.INFEASIBLE: cp.INFEASIBLE,
    fbtn.Status.UNBOUNDED: cp.UNBOUNDED,
}
_INACCURATE = 1e-4  # a stalled solve with a larger error has failed
_SAME_VALUE = 1e-7
_FINITE_AT_ZERO = (cp.entr, cp.rel_entr, cp.kl_div, cp.xexp, Power, GeoMean, Pnorm)
# What CVXPY asks of a solving chain when it unpacks a result.
_CHAIN = SimpleNamespace(
    invert=lambda solution, _: solution, solver=SimpleNamespace(name=lambda: "FBTN")
)
_LAST_SOLVES: weakref.WeakKeyDictionary[Any, tuple[Any, fbtn.Result]] = weakref.WeakKeyDictionary()


def solve(
    problem: Any,
    *,
    tol: float | None = None,
    time_limit: float | None = None,
    max_iter: int | None = None,
    backend: Any = None,
    verbose: bool = False,
    warm_start: bool = True,
    solver: None = None,
) -> float:
    """What ``problem.solve(method="fbtn")`` calls."""
    if solver is not None:
        raise ValueError(f'pass either method="fbtn" or solver={solver!r}, not both')
    started = time.perf_counter()
    model = _read(problem)
    program = Program(model)
    if verbose:
        print(description(model, program))
    signature, last = _LAST_SOLVES.get(problem, (None, None))
    last = last if warm_start and signature == program.signature() else None
    x0 = program.start() if warm_start and last is None else None
    keywords = {"tol": tol, "time_limit": time_limit, "max_iter": max_iter, "backend": backend}
    prepared = time.perf_counter()
    result = program.solve(x0, warm_start=last, progress=verbose, **keywords)
    status = _status(result)
    facts = {
        settings.SETUP_TIME: prepared - started,
        settings.SOLVE_TIME: time.perf_counter() - prepared,
        settings.NUM_ITERS: result.iterations,
        settings.EXTRA_STATS: result,
    }
    sense = 1 if isinstance(problem.objective, cp.Minimize) else -1
    if status in settings.SOLUTION_PRESENT:
        _LAST_SOLVES[problem] = program.signature(), result
        values = program.share_out(result)
        primal = {v.id: values(model.variables[v.id]).reshape(v.shape) for v in problem.variables()}
        solution = Solution(status, None, primal, _duals(problem, model, values), facts)
    elif status == cp.INFEASIBLE:
        left = None if time_limit is None else max(started + time_limit - time.perf_counter(), 0.0)
        duals = _certificate(problem, **keywords | {"time_limit": left})
        solution = Solution(status, sense * math.inf, {}, duals, facts)
    else:
        solution = Solution(status, -sense * math.inf, {}, {}, facts)
    with np.errstate(all="ignore"):  # it evaluates atoms at the edges of their domains
        problem.unpack_results(solution, _CHAIN, None)
    if status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        _correct_value(problem, model, values)
    _keep_diagonals_sparse(problem)
    solution.opt_val = problem.value
    return problem.value


def explain(problem: Any) -> str:
    """The f, g and terms that a CVXPY problem becomes, as text. Nothing is solved."""
    model = _read(problem)
    return description(model, Program(model))


def _read(problem: Any) -> Model:
    _check(problem)
    model, objective = Model(), problem.objective
    for variable in problem.variables():
        model.leaf(variable)
    model.minimise(objective.expr if isinstance(objective, cp.Minimize) else -objective.expr)
    for constraint in problem.constraints:
        model.require(constraint)
    return model


def _check(problem: Any) -> None:
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"problem must be a cvxpy.Problem, not {type(problem).__name__}")
    refusal = "FBTN cannot solve this model: "
    if problem.is_mixed_integer():
        raise cp.SolverError(refusal + "it has integer or boolean variables")
    leaves = [*problem.variables(), *problem.parameters(), *problem.constants()]
    if any(leaf.is_complex() for leaf in leaves):
        raise cp.SolverError(refusal + "it has complex variables or data")
    if not problem.is_dcp():
        culprit = next(
            each for each in (problem.objective, *problem.constraints) if not each.is_dcp()
        )
        where = "the objective" if culprit is problem.objective else f"the constraint {culprit}"
        raise cp.SolverError(refusal + f"{where} does not follow the DCP rules")
    for parameter in problem.parameters():
        if (parameter.value if parameter.sparse_idx is None else parameter.value_sparse) is None:
            raise ParameterError(f"the parameter {parameter.name()} has no value")


def _status(result: fbtn.Result) -> str:
    # As for `verify`, a gap excuses a residual up to its root.
    residual = result.residual
    error = residual if result.gap is None else min(residual, max(result.gap, residual**2))
    failed = result.status is fbtn.Status.STALLED and not error <= _INACCURATE
    if failed or result.status not in _STATUSES:
        raise cp.SolverError(f"FBTN failed, with the status {result.status}: {result.message}")
    return _STATUSES[result.status]


def _correct_value(problem: Any, model: Model, values: Any) -> None:
    """CVXPY evaluates the objective by itself, and offers no way to tell it better."""
    if problem.value is not None and (model.bounds or not math.isfinite(problem.value)):
        bounds = {key: bound.value(values) for key, bound in model.bounds.items()}
        value = np.asarray(_value_in_domain(problem.objective.expr, bounds)).item()
        if math.isfinite(value) and not math.isclose(value, problem.value, rel_tol=_SAME_VALUE):
            problem._value = value


@np.errstate(all="ignore")
def _value_in_domain(expression: Any, bounds: dict[int, Any] | None = None) -> Any:
    """At the edge of its domain an atom's formula can give anything, so `bounds` stand for some.

    A constraint holds only to within tol, so an argument that must not be negative may just be.
    """
    if isinstance(expression, indicator):
        return 0.0
    if expression.is_affine() or not isinstance(expression, Atom):
        return expression.value
    if bounds and expression.id in bounds:
        return bounds[expression.id].reshape(expression.shape)
    arguments = [_value_in_domain(each, bounds) for each in expression.args]
    value = expression.numeric(arguments)
    if isinstance(expression, _FINITE_AT_ZERO) and not np.all(np.isfinite(value)):
        return expression.numeric([np.maximum(each, 0.0) for each in arguments])
    if isinstance(expression, cp.log):  # only a weight of zero lets it reach its edge
        return np.nan_to_num(value, nan=0.0, neginf=0.0)
    return value


def _domain(expression: Any) -> list[Any]:
    """CVXPY's own fails on an indicator."""
    if isinstance(expression, indicator):
        return list(expression.args)
    if not isinstance(expression, Atom):
        return list(expression.domain)
    return [*expression._domain(), *(each for z in expression.args for each in _domain(z))]


def _keep_diagonals_sparse(problem: Any) -> None:
    """As CVXPY's solvers do. It comes last, since few atoms can evaluate such a value."""
    for variable in problem.variables():
        if variable.attributes["diag"] and variable.value is not None:
            variable.save_value(scipy.sparse.diags_array(variable.value.diagonal()))


def _duals(problem: Any, model: Model, values: Any, divisor: float = 1.0) -> dict[int, Any]:
    found = {c.id: model.duals[c.id](values) for c in problem.constraints if c.id in model.duals}
    return {key: dual / divisor for key, dual in found.items() if dual is not None}


def _certificate(problem: Any, **keywords: Any) -> dict[int, Any]:
    """Farkas multipliers: those of the least squared violation of the constraints."""
    model = Model()
    for constraint in [*problem.constraints, *_domain(problem.objective.expr)]:
        model.require(constraint)
    slacks: list[Leaf] = []
    for part in model.parts:
        slacks.append(model.leaf(cp.Variable(part.argument.size)))
        part.argument = Affine.total([part.argument, Affine.of(slacks[-1])])
    model.minimise(sum(cp.sum_squares(slack.expression) for slack in slacks) / 2)
    program = Program(model)
    result = program.solve(None, **keywords)
    if not (result.converged and result.objective > 0):
        return {}
    return _duals(problem, model, program.share_out(result), 2 * result.objective)
