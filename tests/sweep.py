"""Judges many random problems: ``python -m tests.sweep [COUNT [FIRST [PROCESSES]]]``."""

import sys
import warnings
from collections import Counter
from multiprocessing import Pool
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from threadpoolctl import threadpool_limits

import fbtn_core as fbtn
from tests.random_problems import random_problem

# A converged objective may exceed CVXPY's by this share, and a constraint be off by this much.
SLACK = {"float64": 1e-6, "float32": 2e-3}
TIME_LIMIT = 60  # seconds; a solve this long counts as a fault


class Verdict(NamedTuple):
    label: str
    outcome: str  # a status, or "false ..." if the judge refutes it, or "crash"
    must_converge: bool  # "auto" in float64, on a problem that has a minimiser
    detail: str = ""


def reference(problem):
    """CVXPY's optimum; None if it finds no feasible one."""
    try:
        problem.model.solve(solver="CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    except cp.SolverError:
        return None
    if not problem.model.status.startswith("optimal"):
        return None
    feasible = all(
        np.max(constraint.violation()) < 1e-8 for constraint in problem.model.constraints
    )
    # Rounding to float32 turns a null space into a valley whose far minimum it cannot resolve.
    feasible &= problem.precision == "float64" or np.abs(problem.x.value).max() < 1e4
    return problem.model.objective.value if feasible else None


def judge(seed):
    problem = random_problem(seed)
    with warnings.catch_warnings(action="ignore"):
        best = reference(problem)
        try:
            result = fbtn.solve(*problem.arguments, time_limit=TIME_LIMIT, **problem.keywords)
        except Exception as error:
            return Verdict(problem.label, "crash", False, repr(error))
        if best is None:
            return Verdict(problem.label, "no reference", False)
        must_converge = problem.keywords["method"] == "auto" and problem.precision == "float64"
        for variable in problem.model.variables():
            variable.value = np.zeros(variable.shape)
        # Where the optimum is near zero, a share of the objective at the origin sets the scale.
        scale = abs(best) + 1e-3 * abs(problem.model.objective.value) + 1e-6
        # On separable classes the loss only tends to zero, so there is no minimum to converge to.
        must_converge &= not (problem.may_separate and best < 1e-3 * scale)
        problem.x.value = result.x.astype(float) / problem.unit
        if problem.intercept is not None:
            problem.intercept.value = np.reshape(result.intercept, problem.intercept.shape).astype(
                float
            )
        excess = (problem.model.objective.value - best) / scale
        violation = max((np.max(each.violation()) for each in problem.model.constraints), default=0)
    size = max(1, np.abs(problem.x.value).max())
    wrong = not max(excess, violation / size) <= SLACK[problem.precision]
    refuted = (result.converged and wrong) or result.status in ("unbounded", "infeasible")
    detail = (
        f"excess {excess:.0e}, violation {violation:.0e}, residual {result.residual:.0e}, gap "
        f"{result.gap}, {result.iterations} iterations, size {size:.0e}"
    )
    return Verdict(
        problem.label,
        f"false {result.status}" if refuted else str(result.status),
        must_converge,
        detail,
    )


def is_fault(verdict):
    return verdict.outcome.startswith("false") or verdict.outcome in ("crash", "time_limit")


def main(count=2000, first=0, processes=None):
    with threadpool_limits(1), Pool(processes) as pool:
        verdicts = pool.map(judge, range(first, first + count), chunksize=5)
    for verdict in verdicts:
        if is_fault(verdict) or (verdict.must_converge and verdict.outcome != "converged"):
            print(f"{verdict.label}: {verdict.outcome}: {verdict.detail}")
    required = [verdict.outcome == "converged" for verdict in verdicts if verdict.must_converge]
    print(dict(Counter(verdict.outcome for verdict in verdicts)))
    print(f'"auto" in float64 converged on {sum(required)} of {len(required)}')
    return any(map(is_fault, verdicts)) or np.mean(required) < 0.995


if __name__ == "__main__":
    sys.exit(int(main(*map(int, sys.argv[1:]))))
