"""Where arrays live, and the operations that the array API standard lacks."""

from fbtn_core.backends.base import Backend
from fbtn_core.backends.linear_map import Array, LinearMap
from fbtn_core.backends.lookup import (
    all_zero,
    backend_of,
    clip,
    host_view,
    is_array,
    namespace,
    use_backend,
)
from fbtn_core.backends.models import Pieces
from fbtn_core.backends.numpy_backend import NUMPY

__all__ = [
    "NUMPY",
    "Array",
    "Backend",
    "LinearMap",
    "Pieces",
    "all_zero",
    "backend_of",
    "clip",
    "host_view",
    "is_array",
    "namespace",
    "use_backend",
]
