"""Total variation and convolution, for images and signals."""

from fbtn_prox_imaging.convolution import Convolution
from fbtn_prox_imaging.total_variation import TotalVariation

__all__ = ["Convolution", "TotalVariation"]
