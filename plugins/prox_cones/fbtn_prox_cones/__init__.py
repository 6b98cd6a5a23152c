"""Cones, logarithms, entropies and powers for FBTN, each with its prox and thin factor."""

from fbtn_prox_cones.exponential import ExponentialCone
from fbtn_prox_cones.logarithms import KLDivergence, NegEntropy, NegLog
from fbtn_prox_cones.power import PowerCone
from fbtn_prox_cones.powers import Power
from fbtn_prox_cones.rotated import RotatedSecondOrderCone

__all__ = [
    "ExponentialCone",
    "KLDivergence",
    "NegEntropy",
    "NegLog",
    "Power",
    "PowerCone",
    "RotatedSecondOrderCone",
]
