"""Inner solvers for FBTN. Choose one by its name, or let ``linear_solver="auto"`` weigh them."""

from fbtn_linear_solvers.minres import Minres
from fbtn_linear_solvers.nystrom import NystromCG
from fbtn_linear_solvers.sparse_direct import SparseDirect

__all__ = ["Minres", "NystromCG", "SparseDirect"]
