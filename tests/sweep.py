"""Judges many random problems: ``python -m tests.sweep [COUNT [FIRST [PROCESSES [SECONDS]]]]``."""

import pickle
import sys
import warnings
from collections import Counter
from functools import partial
from multiprocessing import Pool
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy.optimize import minimize_scalar
from threadpoolctl import threadpool_limits

import fbtn_core as fbtn
from tests.awkward_problems import awkward_problem
from tests.planted_problems import planted_problem, with_finite_bounds
from tests.random_problems import random_problem

# A converged objective may exceed CVXPY's by this share, and a constraint be off by this much.
SLACK = {"float64": 1e-6, "float32": 2e-3}
X_SLACK = {"float64": 1e-4, "float32": 1e-2}  # and a unique x by this share
FARTHEST = {"float64": 1e11, "float32": 1e4}  # beyond this, a solution is not judged
TIME_LIMIT = 60  # seconds; a solve this long counts as a fault
KNOWN = (534750, 748750)  # their minimum is near zero or not attained; every sweep has them


class Verdict(NamedTuple):
    label: str
    outcome: str  # a status, or "false ..." if the judge refutes it, or "crash"
    must_converge: bool  # "auto" in float64, on a problem that has a minimiser
    detail: str = ""


def minimiser(problem, *constraints):
    """CVXPY's optimum with its x and intercept; None if it finds no feasible one."""
    model = cp.Problem(problem.model.objective, [*problem.model.constraints, *constraints])
    try:
        model.solve(solver="CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    except cp.SolverError:
        return None
    if not model.status.startswith("optimal") or not violation(problem) < 1e-8:
        return None
    # Rounding turns a null space into a valley whose far minimum the precision cannot resolve.
    if np.abs(problem.x.value).max() > FARTHEST[problem.precision]:
        return None
    # At an optimum of zero, what CVXPY gains by being 1e-10 outside is all of its value.
    gained = sum(
        np.max(each.violation()) * np.abs(variable.value).sum()
        for each in problem.model.constraints
        for variable in each.dual_variables
    )
    return problem.model.objective.value + gained, problem.x.value, is_unique(problem)


def reference(problem):
    found = [minimiser(problem)]
    if problem.whitening is not None:
        _, values, right = np.linalg.svd(problem.whitening)
        lengths = np.r_[(values / values[0]) ** -0.8, np.ones(len(right) - len(values))]
        found.append(minimiser(problem, problem.x == right.T * lengths @ cp.Variable(len(right))))
    return min(filter(None, found), key=lambda each: each[0], default=None)


def is_unique(problem):
    """Whether the loss alone curves up clearly in every direction from the model's solution."""
    rows = problem.curved()
    if len(rows) < rows.shape[1]:
        return False
    values = np.linalg.svd(rows, compute_uv=False)
    return values[-1] > max(values[0] / 30, 0.3)


def violation(problem):
    return max((np.max(each.violation()) for each in problem.model.constraints), default=0)


def objective_at(problem, result):
    """The model's objective at a result. An intercept may move by what its digits cannot hold."""
    problem.x.value, intercept, rounding = problem.read(result)
    if problem.intercept is None:
        return problem.model.objective.value

    def value(change):
        problem.intercept.value = np.reshape(intercept, problem.intercept.shape) + np.float64(
            change
        )
        return problem.model.objective.value

    if not rounding:
        return value(0.0)
    return minimize_scalar(lambda t: value(t * rounding), bounds=(-1, 1)).fun


def unverified(problem, result):
    """Why `verify` refuses a converged result, before or after pickling; else None."""
    tol = 1e-5 if result.x.dtype == np.float32 else 1e-8
    for each in (result, pickle.loads(pickle.dumps(result))) if result.converged else ():
        check = fbtn.verify(*problem.arguments[:2], each, terms=problem.keywords.get("terms", ()))
        if not check.error <= tol:
            return f"verify gives {check}, after: {result.message}"
    return None


def judge_planted(seed, seconds=TIME_LIMIT, generate=planted_problem):
    problem = generate(seed)
    expected, keywords = problem.planted.status, problem.keywords | {"time_limit": seconds}
    with warnings.catch_warnings(action="ignore"):
        try:
            start = problem.wrong and fbtn.solve(*problem.wrong, **keywords, max_iter=8)
            result = fbtn.solve(*problem.arguments, **keywords, warm_start=start)
            if fault := unverified(problem, result):
                return Verdict(problem.label, "false converged", True, fault)
        except Exception as error:
            return Verdict(problem.label, "crash", True, repr(error))
        excess, outside = problem.planted.errors(result.x / problem.unit)
    decided = result.status in ("converged", "infeasible", "unbounded")
    wrong = result.status != expected or (result.converged and not max(excess, outside) <= 1e-6)
    detail = (
        f"excess {excess:.0e}, violation {outside:.0e}, residual {result.residual:.0e}, "
        f"{result.iterations} iterations of {', '.join(result.solvers)}"
    )
    outcome = f"false {result.status}" if decided and wrong else str(result.status)
    return Verdict(problem.label, outcome, True, detail)


def judge(seed, generate=random_problem, seconds=TIME_LIMIT):
    problem = generate(seed)
    with warnings.catch_warnings(action="ignore"):
        found = reference(problem)
        try:
            result = fbtn.solve(*problem.arguments, time_limit=seconds, **problem.keywords)
        except Exception as error:
            # A linear solver that is named may decline a system that it is not made for.
            outcome = "declined" if "cannot take this problem" in str(error) else "crash"
            return Verdict(problem.label, outcome, False, repr(error))
        if fault := unverified(problem, result):
            return Verdict(problem.label, "false converged", False, fault)
        if found is None:
            return Verdict(problem.label, "no reference", False)
        best, solution, unique = found
        must_converge = problem.keywords["method"] == "auto" and problem.precision == "float64"
        for variable in problem.model.variables():
            variable.value = np.zeros(variable.shape)
        # Where the optimum is near zero, a share of the objective at the origin sets the scale.
        scale = abs(best) + 1e-3 * abs(problem.model.objective.value) + 1e-6
        # On separable classes the loss only tends to zero, so there is no minimum to converge to.
        must_converge &= not (problem.may_separate and best < 1e-3 * scale)
        excess, outside = (objective_at(problem, result) - best) / scale, violation(problem)
    size, slack = max(1, np.abs(problem.x.value).max()), SLACK[problem.precision]
    # A point with a lower objective than CVXPY's may be the nearer of the two.
    distance = np.abs(problem.x.value - solution).max() / size if unique and excess > 0 else 0
    wrong = not max(excess, outside / size, distance / X_SLACK[problem.precision] * slack) <= slack
    refuted = (result.converged and wrong) or result.status in ("unbounded", "infeasible")
    detail = (
        f"excess {excess:.0e}, violation {outside:.0e}, x off by {distance:.0e}, residual "
        f"{result.residual:.0e}, gap {result.gap}, {result.iterations} iterations, size {size:.0e}"
    )
    outcome = f"false {result.status}" if refuted else str(result.status)
    return Verdict(problem.label, outcome, must_converge, detail)


def judge_either(seed, seconds=TIME_LIMIT):
    """Two of five problems are in awkward units, and the others on awkward data."""
    return judge(seed, random_problem if seed % 5 < 2 else awkward_problem, seconds)


def judge_any(seed, seconds):
    """Nine of ten problems are planted, one of them with finite bounds. CVXPY judges the tenth."""
    if seed % 10 == 0:
        return judge_either(seed // 10, seconds)
    return judge_planted(seed, seconds, with_finite_bounds if seed % 10 == 5 else planted_problem)


def is_finished(verdict):
    return verdict.outcome in ("converged", "infeasible", "unbounded")


def is_fault(verdict):
    return verdict.outcome.startswith("false") or verdict.outcome in ("crash", "time_limit")


def main(count=5000, first=0, processes=None, seconds=TIME_LIMIT):
    seeds, verdicts = [*KNOWN, *range(first, first + count)], []
    with threadpool_limits(1), Pool(processes) as pool:
        for verdict in pool.imap(partial(judge_any, seconds=seconds), seeds, chunksize=5):
            verdicts.append(verdict)
            if is_fault(verdict) or (verdict.must_converge and not is_finished(verdict)):
                print(f"{verdict.label}: {verdict.outcome}: {verdict.detail}", flush=True)
    required = [is_finished(verdict) for verdict in verdicts if verdict.must_converge]
    print(dict(Counter(verdict.outcome for verdict in verdicts)))
    print(f'"auto" in float64 finished {sum(required)} of {len(required)}')
    return any(map(is_fault, verdicts)) or np.mean(required) < 0.995


if __name__ == "__main__":
    sys.exit(int(main(*map(int, sys.argv[1:]))))
