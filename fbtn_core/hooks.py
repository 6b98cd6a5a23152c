"""The hooks that a plugin may implement. Each returns a dict from name to class or factory."""

from collections.abc import Callable
from typing import Any

import pluggy

_hookspec = pluggy.HookspecMarker("fbtn")
hookimpl = pluggy.HookimplMarker("fbtn")

Factories = dict[str, Callable[..., Any]]


@_hookspec
def fbtn_prox_operators() -> Factories:
    """Nonsmooth terms: subclasses of ``Proximable``."""
    raise NotImplementedError


@_hookspec
def fbtn_smooth_terms() -> Factories:
    """Smooth terms: subclasses of ``SmoothTerm``."""
    raise NotImplementedError


@_hookspec
def fbtn_solvers() -> Factories:
    """Solvers that ``method=`` may name: subclasses of ``Algorithm``."""
    raise NotImplementedError


@_hookspec
def fbtn_linear_solvers() -> Factories:
    """Inner solvers: each factory takes no argument and returns a ``LinearSolver``."""
    raise NotImplementedError


@_hookspec
def fbtn_backends() -> Factories:
    """Backends: each factory takes no argument and returns a ``Backend``."""
    raise NotImplementedError


@_hookspec
def fbtn_data_sources() -> Factories:
    """Holders of data outside this process: subclasses of ``RowBlocks``."""
    raise NotImplementedError
