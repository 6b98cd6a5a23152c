"""The continuous cases with which CVXPY tests its own solvers: values, duals and verdicts."""

import cvxpy as cp
import pytest
from cvxpy.tests import solver_test_helpers as helpers

import fbtn_cvxpy  # noqa: F401

SUITES = ["LPs", "QPs", "SOCPs", "SDPs", "ECPs", "MixedCPs", "PCPs", "InfeasibleProblems"]
# Integers are refused; lp_7 needs a solver in multiple precision; and these two read the arrays
# that CVXPY would hand to a solver, so their problems are solved further below.
LEFT_OUT = ("test_mi_", "test_lp_7", "test_lp_bound_attr", "test_qp_bound_attr")
CASES = [
    pytest.param(getattr(suite, name), id=name)
    for suite in (getattr(helpers, f"StandardTest{each}") for each in SUITES)
    for name in dir(suite)
    if name.startswith("test_") and not name.startswith(LEFT_OUT)
]


@pytest.fixture(autouse=True)
def every_solve_is_ours(monkeypatch):
    solve = cp.Problem.solve
    monkeypatch.setattr(cp.Problem, "solve", lambda self, *_, **__: solve(self, method="fbtn"))


@pytest.mark.parametrize("case", CASES)
def test_standard_case(case):
    case("FBTN")


@pytest.mark.parametrize("build", [helpers.lp_bound_attr, helpers.qp_bound_attr])
def test_bounds_as_attributes(build):
    case = build()
    case.solve("FBTN")
    case.verify_objective(places=6)
    case.verify_primal_values(places=6)
