"""From FBTN's result to CVXPY's: the status, the value and a proof of infeasibility."""

from __future__ import annotations

import math
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse
from cvxpy.atoms.atom import Atom
from cvxpy.transforms.indicator import indicator

import fbtn_core as fbtn
from fbtn_core import extend
from fbtn_cvxpy.affine import Affine, Leaf
from fbtn_cvxpy.model import Model
from fbtn_cvxpy.named_solver import set_outcome
from fbtn_cvxpy.program import Program
from fbtn_cvxpy.written import value_in_domain

_STATUSES = {
    fbtn.Status.CONVERGED: cp.OPTIMAL,
    fbtn.Status.STALLED: cp.OPTIMAL_INACCURATE,
    fbtn.Status.MAX_ITER: cp.USER_LIMIT,
    fbtn.Status.TIME_LIMIT: cp.USER_LIMIT,
    fbtn.Status.INTERRUPTED: cp.USER_LIMIT,
    fbtn.Status.INFEASIBLE: cp.INFEASIBLE,
    fbtn.Status.UNBOUNDED: cp.UNBOUNDED,
}
WITH_A_POINT = {own for own, theirs in _STATUSES.items() if theirs in cp.settings.SOLUTION_PRESENT}
_INACCURATE = 1e-4  # a stalled solve with a larger error has failed
_SAME_VALUE = 1e-7


def status_of(result: fbtn.Result) -> str:
    # As for `verify`, a gap excuses a residual up to its root.
    residual = result.residual
    error = residual if result.gap is None else min(residual, max(result.gap, residual**2))
    failed = result.status is fbtn.Status.STALLED and not error <= _INACCURATE
    if failed or result.status not in _STATUSES:
        raise cp.SolverError(f"FBTN failed, with the status {result.status}: {result.message}")
    return _STATUSES[result.status]


def correct_value(problem: Any, model: Model, values: Any) -> None:
    """CVXPY evaluates the objective by itself, and offers no way to tell it better."""
    if problem.value is not None and (model.bounds or not math.isfinite(problem.value)):
        bounds = {key: bound.value(values) for key, bound in model.bounds.items()}
        value = np.asarray(value_in_domain(problem.objective.expr, bounds)).item()
        if math.isfinite(value) and not math.isclose(value, problem.value, rel_tol=_SAME_VALUE):
            set_outcome(problem, value=value)


def _domain(expression: Any) -> list[Any]:
    """CVXPY's own fails on an indicator."""
    if isinstance(expression, indicator):
        return list(expression.args)
    if not isinstance(expression, Atom):
        return list(expression.domain)
    return [*expression._domain(), *(each for z in expression.args for each in _domain(z))]


def keep_diagonals_sparse(problem: Any) -> None:
    """As CVXPY's solvers do. It comes last, since few atoms can evaluate such a value."""
    for variable in problem.variables():
        if variable.attributes["diag"] and variable.value is not None:
            variable.save_value(scipy.sparse.diags_array(variable.value.diagonal()))


def duals_of(problem: Any, model: Model, values: Any, divisor: float = 1.0) -> dict[int, Any]:
    found = {c.id: model.duals[c.id](values) for c in problem.constraints if c.id in model.duals}
    empty = {c.id: np.zeros(c.shape) for c in problem.constraints if not c.size}
    return empty | {key: _divided(dual, divisor) for key, dual in found.items() if dual is not None}


def _divided(dual: Any, divisor: float) -> Any:
    return [each / divisor for each in dual] if isinstance(dual, list) else dual / divisor


def certificate(problem: Any, **keywords: Any) -> dict[int, Any]:
    """Farkas multipliers: those of the least squared violation of the constraints."""
    model = Model()
    for constraint in [*problem.constraints, *_domain(problem.objective.expr)]:
        model.require(constraint)
    slacks: list[Leaf] = []
    for part in model.parts:
        slacks.append(model.leaf(cp.Variable(part.argument.size)))
        part.argument = Affine.total([part.argument, Affine.of(slacks[-1])])
    model.minimise(sum(cp.sum_squares(slack.expression) for slack in slacks) / 2)
    program = Program(model, ready_made=False)
    with extend.quiet_solves():
        result = program.problem(None, **keywords).solve()
    if not (result.converged and result.objective > 0):
        return {}
    return duals_of(problem, model, program.share_out(result), 2 * result.objective)
