"""Polyhedral sets and penalties for FBTN, each with an exact prox and its thin factor."""

from fbtn_core.extend import L1Ball, LInfNorm, Max, Simplex, SumLargest
from fbtn_prox_polyhedral.affine import AffineSet
from fbtn_prox_polyhedral.hyperplanes import BoxHyperplane, Halfspace
from fbtn_prox_polyhedral.ordered import Isotonic, SortedL1
from fbtn_prox_polyhedral.polyhedron import Polyhedron
from fbtn_prox_polyhedral.total_variation import FusedLasso, TotalVariation1D

__all__ = [
    "AffineSet",
    "BoxHyperplane",
    "FusedLasso",
    "Halfspace",
    "Isotonic",
    "L1Ball",
    "LInfNorm",
    "Max",
    "Polyhedron",
    "Simplex",
    "SortedL1",
    "SumLargest",
    "TotalVariation1D",
]
