"""Registers the operators with FBTN."""

import fbtn_core as fbtn
import fbtn_prox_cones as cones


@fbtn.hookimpl
def fbtn_prox_operators() -> dict[str, type]:
    return {
        "exponential_cone": cones.ExponentialCone,
        "power_cone": cones.PowerCone,
        "rotated_second_order_cone": cones.RotatedSecondOrderCone,
        "neg_log": cones.NegLog,
        "neg_entropy": cones.NegEntropy,
        "power": cones.Power,
        "kl_divergence": cones.KLDivergence,
    }
