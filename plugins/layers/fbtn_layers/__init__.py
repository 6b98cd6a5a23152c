"""Convex problems as layers in PyTorch and JAX. Each name imports its framework when it is used."""

import importlib
from typing import TYPE_CHECKING, Any

from fbtn_layers.batches import LayerError

if TYPE_CHECKING:
    from fbtn_layers.for_cvxpy import CvxpyLayer
    from fbtn_layers.for_jax import jax_layer
    from fbtn_layers.for_torch import TorchLayer

__all__ = ["CvxpyLayer", "LayerError", "TorchLayer", "jax_layer"]

_MODULES = {"CvxpyLayer": "for_cvxpy", "TorchLayer": "for_torch", "jax_layer": "for_jax"}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
    except ModuleNotFoundError as error:
        message = f"{name} needs the package {error.name}, which is not installed"
        raise ModuleNotFoundError(message, name=error.name) from error
