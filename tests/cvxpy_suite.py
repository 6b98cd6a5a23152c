"""Runs the tests in CVXPY's wheel with FBTN as the solver: ``python -m tests.cvxpy_suite``.

Clarabel solves each problem too, and the two verdicts are compared. Many of the tests look at
the inside of a particular solver, so it is the solves that count, and not the tests.
"""

import json
import os
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import cvxpy as cp
import pytest

from fbtn_cvxpy import method

TIME_LIMIT = 30  # seconds for one solve
SAME_VALUE = 1e-4  # relative to 1 + |value|: Clarabel's own error can be nearly that
VERDICTS = (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED)
LEFT_OUT = ("nlp_tests", "test_openmp_conflict.py", "ram_limited.py")
# Tests with a solve on which Clarabel's verdict is shown to be wrong, and how.
CLARABEL_IS_WRONG = {
    "test_parameter_bug": "it accepts 1 ≤ x ≤ t² for t = 1 - 2⁻²⁶ and 1 - 2⁻²⁷",
    "test_gen_lambda_max_matrix_completion": "it accepts 0.2 t ≥ 0.8 for t just below 4",
    "test_basic_multiply_qcvx": "it accepts xy ≤ t for x ≤ 7, y ≥ -6 and t just below -42",
    "test_s_eq_0": "its own optimum is FBTN's -1, but CVXPY evaluates the perspective as 0",
    "test_intro": "in a lasso with the weight 1e6, FBTN's x has a lower objective",
}

own_solve = cp.Problem._solve


def is_for_us(problem, options):
    """A continuous problem. Quasiconvex ones come back as their bisections."""
    if any(options.get(each) for each in ("qcp", "nlp", "requires_grad")):
        return False
    follows_rules = problem.is_dgp() if options.get("gp") else problem.is_dcp()
    return follows_rules and not problem.is_mixed_integer() and bool(problem.variables())


def outcome(solve, problem):
    try:
        with warnings.catch_warnings(action="ignore"):
            solve(problem)
    except Exception as error:
        return type(error).__name__, str(error)[:200]
    return problem.status, None if problem.value is None else float(problem.value)


def both_solvers(problem, solver=None, *arguments, **options):
    if arguments or not is_for_us(problem, options):
        return own_solve(problem, solver, *arguments, **options)
    before = [(each, each._value) for each in problem.variables()]
    gp = bool(options.get("gp"))
    theirs = outcome(lambda each: own_solve(each, cp.CLARABEL, gp=gp), problem)
    for variable, value in before:  # FBTN must not start from that answer
        variable._value = value
    ours = outcome(lambda each: method.solve(each, gp=gp, time_limit=TIME_LIMIT), problem)
    test = os.environ.get("PYTEST_CURRENT_TEST", "").split(" (")[0].split("/")[-1]
    with (Path(os.environ["FBTN_SOLVES"]) / str(os.getpid())).open("a") as log:
        print(json.dumps([test, *theirs, *ours]), file=log)
    if isinstance(ours[1], str):  # the test may want that error, or else it can go on
        return own_solve(problem, solver, **options)
    return problem.value


def pytest_configure():
    cp.Problem._solve = both_solvers


def compared(test, their_status, their_value, status, value):
    if their_status not in VERDICTS:
        return "Clarabel gives no verdict"
    if status not in VERDICTS:
        return "FBTN gives no verdict"
    off = status == their_status == cp.OPTIMAL and not (
        value == their_value or abs(value - their_value) <= SAME_VALUE * (1 + abs(their_value))
    )
    if status == their_status and not off:
        return "agree"
    return "Clarabel is wrong" if test.split("::")[-1] in CLARABEL_IS_WRONG else "differ"


def main(*arguments):
    folder = Path(cp.__file__).parent / "tests"
    options = ["-q", "-n", "auto", "--tb=no", "-c", "/dev/null", "-p", "no:cacheprovider", "-rN"]
    options += ["-W", "ignore", "-p", "tests.cvxpy_suite", "--continue-on-collection-errors"]
    options += [f"--ignore={folder / each}" for each in LEFT_OUT]
    with tempfile.TemporaryDirectory() as logs:
        os.environ |= {"FBTN_SOLVES": logs, "OPENBLAS_NUM_THREADS": "1"}
        pytest.main([*options, *arguments, str(folder)])
        lines = [line for log in Path(logs).iterdir() for line in log.read_text().splitlines()]
    tally = Counter()
    for solve in sorted(map(json.loads, lines), key=lambda each: each[0]):
        tally[kind := compared(*solve)] += 1
        if kind not in ("agree", "Clarabel gives no verdict"):
            print(f"{kind}: {solve[0]}: Clarabel {solve[1]} {solve[2]}, FBTN {solve[3]} {solve[4]}")
    print(f"CVXPY {cp.__version__}, {tally.total()} solves: {dict(tally)}")
    return tally["differ"] > 0 or tally["agree"] == 0


if __name__ == "__main__":
    sys.exit(int(main(*sys.argv[1:])))
