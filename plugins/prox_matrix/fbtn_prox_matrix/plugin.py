"""Registers the operators with FBTN."""

import fbtn_core as fbtn
import fbtn_prox_matrix as matrix


@fbtn.hookimpl
def fbtn_prox_operators() -> dict[str, type]:
    return {
        "spectral": matrix.Spectral,
        "orthogonally_invariant": matrix.OrthogonallyInvariant,
        "psd_cone": matrix.PSDCone,
        "nuclear_norm": matrix.NuclearNorm,
        "spectral_norm": matrix.SpectralNorm,
        "nuclear_ball": matrix.NuclearBall,
        "spectral_ball": matrix.SpectralBall,
        "spectraplex": matrix.Spectraplex,
        "neg_log_det": matrix.NegLogDet,
        "ky_fan_norm": matrix.KyFanNorm,
        "fantope": matrix.Fantope,
    }
