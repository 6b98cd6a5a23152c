"""Anderson's extrapolation of a fixed-point iteration."""

from __future__ import annotations

import functools
import operator

import numpy as np

from fbtn_core.backends import Array, backend_of

_DEPTH = 5
_SETBACK = 1.5  # a step this many times as long as the last makes the history void


class Anderson:
    """Mixes the latest points so that the same mix of their steps is shortest."""

    def __init__(self) -> None:
        self._points: list[Array] = []
        self._steps: list[Array] = []
        self._gram = np.zeros((0, 0))  # of the steps

    def next(self, point: Array, step: Array) -> Array:
        """Where to go on, given that the iteration has reached `point` by `step`."""
        dot = backend_of(point).dot
        squared = dot(step, step)
        goes_on = self._steps and 0 < squared < _SETBACK**2 * self._gram[-1, -1]
        first = max(len(self._steps) - _DEPTH, 0) if goes_on else len(self._steps)
        self._points, self._steps = [*self._points[first:], point], [*self._steps[first:], step]
        gram = self._gram = np.pad(self._gram[first:, first:], (0, 1))
        gram[-1] = gram[:, -1] = [dot(each, step) for each in self._steps]
        if not goes_on:
            return point
        ridge = backend_of(point).eps(step) ** 0.6 * np.trace(gram) * np.eye(len(gram))
        shares = np.linalg.solve((gram + ridge) / squared, np.ones(len(gram)))
        pairs = zip((shares / shares.sum()).tolist(), self._points, strict=True)
        return functools.reduce(operator.iadd, (share * each for share, each in pairs))
