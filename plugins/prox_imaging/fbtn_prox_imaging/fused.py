"""The primal-dual method, with the steps of a total variation and its bounds in one C kernel."""

from __future__ import annotations

import importlib
import math
from typing import Any

import numpy as np

from fbtn_core.extend import NUMPY, Array, Pdhg, count
from fbtn_prox_imaging.differences import Differences

try:
    _compiled: Any = importlib.import_module("fbtn_prox_imaging._steps")
except ImportError:
    _compiled = None

_MOST_AXES = 8  # as in steps.c
_ENTRIES_PER_CALL = 2e8  # about a fifth of a second, after which the clock and Ctrl-C get a look


class FusedPdhg(Pdhg):
    """A step in the kernel is so cheap that each product with an operator gets six or more."""

    rank = 5

    def fused(self, problem: Any) -> _Steps | None:
        if _compiled is None or problem.backend is not NUMPY or not problem.own.is_box:
            return None
        for index, term in enumerate(problem.terms):
            matrix = term.matrix
            if isinstance(matrix, Differences) and len(matrix.grid) <= _MOST_AXES:
                form = term.h.conic()
                if form and isinstance(radius := _radius(form, matrix.tied), float):
                    return _Steps(index, matrix, radius, problem.own.pieces)
        return None

    def suits(self, problem: Any) -> bool:
        return self.fused(problem) is not None and super().suits(problem)


def _radius(form: Any, tied: int) -> Any:
    """The weight of the norm, unless it has been shifted."""
    pieces = form.pieces
    is_plain = all(isinstance(each, float) for each in pieces)
    return (form.weight if tied > 1 else pieces.right) if is_plain else None


class _Steps:
    def __init__(self, index: int, matrix: Differences, radius: float, box: Any) -> None:
        self.index, self._matrix, self._radius = index, matrix, radius
        self._bounds = [self._field(each) for each in box[:2]]

    def _field(self, values: Array | float) -> Array:
        """With the channels first; or one row of one number."""
        matrix = self._matrix
        if isinstance(values, float):
            return np.full(matrix.grid[-1], values, matrix.precision)
        return np.ascontiguousarray(matrix.by_channels(values), matrix.precision)

    def __call__(
        self, x: Array, y: Array, curvature: Array | float, pull: Array, tau: float, steps: int
    ) -> None:
        matrix, image = self._matrix, self._field(x)
        fields = image, y, self._field(curvature), self._field(pull), *self._bounds
        sizes = matrix.grid, matrix.channels, matrix.tied, x.itemsize
        calls = math.ceil(steps / max(_ENTRIES_PER_CALL // y.size, 1))
        for call in range(calls):
            some = (steps + call) // calls
            _compiled.steps(*fields, *sizes, self._radius, tau, some)
            count("prox", some)
        if not np.may_share_memory(image, x):
            x[:] = matrix.as_given(image)
