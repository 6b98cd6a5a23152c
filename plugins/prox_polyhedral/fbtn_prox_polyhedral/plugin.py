"""Registers the operators with FBTN."""

import fbtn_core as fbtn
import fbtn_prox_polyhedral as polyhedral


@fbtn.hookimpl
def fbtn_prox_operators() -> dict[str, type]:
    return {
        "affine_set": polyhedral.AffineSet,
        "halfspace": polyhedral.Halfspace,
        "polyhedron": polyhedral.Polyhedron,
        "simplex": polyhedral.Simplex,
        "box_hyperplane": polyhedral.BoxHyperplane,
        "l1_ball": polyhedral.L1Ball,
        "l_inf_norm": polyhedral.LInfNorm,
        "max": polyhedral.Max,
        "sum_largest": polyhedral.SumLargest,
        "sorted_l1": polyhedral.SortedL1,
        "total_variation_1d": polyhedral.TotalVariation1D,
        "fused_lasso": polyhedral.FusedLasso,
        "isotonic": polyhedral.Isotonic,
    }
