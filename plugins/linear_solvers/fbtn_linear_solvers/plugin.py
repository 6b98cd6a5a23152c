"""Registers the solvers with FBTN."""

import fbtn_core as fbtn
from fbtn_linear_solvers import Minres, NystromCG, SparseDirect


@fbtn.hookimpl
def fbtn_linear_solvers() -> dict[str, type]:
    return {"sparse_direct": SparseDirect, "minres": Minres, "nystrom_cg": NystromCG}
