"""Solves CVXPY models with FBTN. After this import, call ``problem.solve(method="fbtn")``."""

import cvxpy

from fbtn_cvxpy import method
from fbtn_cvxpy.atoms import add_atom
from fbtn_cvxpy.method import explain

cvxpy.Problem.register_solve("fbtn", method.solve)

__all__ = ["add_atom", "explain"]
