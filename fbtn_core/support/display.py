"""What users see: terms with their arrays by shape, and a bar of progress."""

import functools
import inspect
import math
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

_MOST_ITEMS = 4  # of a list that are shown
_BAR_WIDTH, _REDRAW = 30, 0.1  # characters, and seconds


@functools.lru_cache(64)
def _of_shape(shape: tuple[int, ...]) -> str:
    return f"<{' × '.join(map(str, shape))}>"


def brief(value: Any) -> str:
    if type(value) is np.ndarray and value.ndim:
        return _of_shape(value.shape)
    if isinstance(value, float):
        return f"{value:g}"
    if value is None or isinstance(value, int | str):
        return repr(value)
    if (shape := getattr(value, "shape", None)) == () and hasattr(value, "dtype"):
        return brief(float(value))
    if shape is not None and not hasattr(value, "replaced") and not hasattr(value, "is_parameter"):
        return _of_shape(tuple(shape))
    if isinstance(value, list | tuple):
        if len(value) > _MOST_ITEMS:
            return f"<{len(value)}>"
        items = ", ".join(map(brief, value))
        return f"[{items}]" if isinstance(value, list) else f"({items})"
    return value.__name__ if inspect.isroutine(value) else repr(value)


def shown_arguments(arguments: Sequence[Any], keywords: Mapping[str, Any]) -> str:
    named = [f"{name}={brief(value)}" for name, value in keywords.items()] if keywords else []
    return ", ".join([*map(brief, arguments), *named])


class Bar:
    """Shows how many of some solves are done. It redraws one line, in notebooks too."""

    def __init__(self, label: str, total: int) -> None:
        self._label, self._total, self._shown_at = label, total, -math.inf

    def show(self, done: int, converged: int) -> None:
        self._latest = done, converged
        if time.perf_counter() > self._shown_at + _REDRAW:
            self._draw()

    def _draw(self) -> None:
        (done, converged), self._shown_at = self._latest, time.perf_counter()
        bar = "#" * (_BAR_WIDTH * done // max(self._total, 1))
        counts = f"{done}/{self._total} solved, {converged} converged"
        print(f"\r{self._label} [{bar:<{_BAR_WIDTH}}] {counts}", end="", flush=True)

    def close(self) -> None:
        self._draw()
        print()

    _latest = 0, 0
