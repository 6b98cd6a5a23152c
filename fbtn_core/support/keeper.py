"""Keeps the results of pure functions from one solve of a `Problem` to the next.

Arguments count as the same if they are the same objects, so a result goes exactly when a changed
parameter has replaced something that it was made of. Outside such a solve nothing is kept.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

T = TypeVar("T")
P = ParamSpec("P")

_BY_VALUE = {bool, int, float, str, bytes}


class Keeper:
    """Active inside its ``with`` block, if it is `enabled`."""

    def __init__(self, enabled: bool) -> None:
        self._enabled, self.is_building = enabled, False
        self._used: dict[Any, Any] = {}
        self._earlier: dict[Any, Any] = {}

    def __enter__(self) -> None:
        self._token = _ACTIVE.set(self if self._enabled else None)

    def __exit__(self, *error: object) -> None:
        self.is_building = False
        _ACTIVE.reset(self._token)

    def building(self) -> Keeper:
        """For a block that builds terms, from arrays that are known not to change."""
        self.is_building = True
        return self

    def forget_unused(self) -> None:
        """Drop what has not been asked for since the last call."""
        self._earlier, self._used = self._used, {}

    def get(self, parts: tuple[Any, ...], compute: Callable[[], T]) -> T:
        key = tuple([(each,) if type(each) in _BY_VALUE else id(each) for each in parts])
        # The entry holds the parts, so that no other object can take their identity.
        entry = self._used.get(key) or self._earlier.get(key) or (compute(), parts)
        self._used[key] = entry
        return entry[0]


_ACTIVE: ContextVar[Keeper | None] = ContextVar("fbtn_keeper", default=None)


def keep(parts: tuple[Any, ...], compute: Callable[[], T]) -> T:
    """``compute()``, which must depend on nothing but the `parts`."""
    keeper = _ACTIVE.get()
    return compute() if keeper is None else keeper.get(parts, compute)


def kept(function: Callable[P, T], only_building: bool = False) -> Callable[P, T]:
    @functools.wraps(function)
    def keeping(*arguments: P.args, **keywords: P.kwargs) -> T:
        keeper = _ACTIVE.get()
        if keeper is None or (only_building and not keeper.is_building):
            return function(*arguments, **keywords)
        parts = function, *arguments, *keywords, *keywords.values()
        return keeper.get(parts, lambda: function(*arguments, **keywords))

    return keeping


def kept_while_building(function: Callable[P, T]) -> Callable[P, T]:
    """For a function of plain arrays, which other callers may overwrite."""
    return kept(function, only_building=True)
