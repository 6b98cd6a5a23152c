"""Functions of eigenvalues and singular values for FBTN, and four ready-made problems."""

from fbtn_prox_matrix.completion import complete_matrix
from fbtn_prox_matrix.correlation import nearest_correlation
from fbtn_prox_matrix.low_rank import LowRank
from fbtn_prox_matrix.named import (
    Fantope,
    KyFanNorm,
    NegLogDet,
    NuclearBall,
    NuclearNorm,
    PSDCone,
    SpectralBall,
    SpectralNorm,
    Spectraplex,
)
from fbtn_prox_matrix.precision import graphical_lasso
from fbtn_prox_matrix.robust import robust_pca
from fbtn_prox_matrix.singular import OrthogonallyInvariant
from fbtn_prox_matrix.spectral import Spectral

__all__ = [
    "Fantope",
    "KyFanNorm",
    "LowRank",
    "NegLogDet",
    "NuclearBall",
    "NuclearNorm",
    "OrthogonallyInvariant",
    "PSDCone",
    "Spectral",
    "SpectralBall",
    "SpectralNorm",
    "Spectraplex",
    "complete_matrix",
    "graphical_lasso",
    "nearest_correlation",
    "robust_pca",
]
