"""Registers the term and its solver with FBTN."""

import fbtn_core as fbtn
from fbtn_prox_imaging.fused import FusedPdhg
from fbtn_prox_imaging.total_variation import TotalVariation


@fbtn.hookimpl
def fbtn_prox_operators() -> dict[str, type]:
    return {"total_variation": TotalVariation}


@fbtn.hookimpl
def fbtn_solvers() -> dict[str, type]:
    return {"fused_pdhg": FusedPdhg}
