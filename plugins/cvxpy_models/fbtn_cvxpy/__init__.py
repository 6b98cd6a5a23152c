"""Solves CVXPY models with FBTN. After this import, call ``problem.solve(solver="FBTN")``."""

import cvxpy

from fbtn_cvxpy import method, named_solver
from fbtn_cvxpy.atoms import add_atom
from fbtn_cvxpy.method import explain, prepare
from fbtn_cvxpy.translation import Translation

cvxpy.Problem.register_solve("fbtn", method.solve)
named_solver.register(method.solve)

__all__ = ["Translation", "add_atom", "explain", "prepare"]
