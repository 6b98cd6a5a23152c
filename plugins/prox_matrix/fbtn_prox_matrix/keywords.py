"""Decides from its keywords whether a ready-made problem takes its own method, or `solve`."""

from __future__ import annotations

from typing import Any

import fbtn_core as fbtn

_FOR_ANY = {"x0", "warm_start", "backend", "tol", "max_iter", "time_limit", "callback", "progress"}
_NEUTRAL = {"method": "auto", "linear_solver": "auto", "terms": (), "options": None}


def needs_solve(keywords: dict[str, Any]) -> bool:
    """Whether any asks for what only `solve` has. Those that ask for nothing are removed."""
    for name, neutral in _NEUTRAL.items():
        if isinstance(keywords.get(name), str | tuple | None) and keywords.get(name) == neutral:
            keywords.pop(name, None)
    return not keywords.keys() <= _FOR_ANY


def given_start(keywords: dict[str, Any]) -> tuple[str, Any]:
    """Removes ``x0`` and ``warm_start``. Returns the name of the starting point, and it or None."""
    earlier, x0 = keywords.pop("warm_start", None), keywords.pop("x0", None)
    if earlier is not None and not isinstance(earlier, fbtn.Result):
        raise TypeError(
            f"warm_start must be a Result, not {type(earlier).__name__}; pass an array as x0"
        )
    return ("warm_start.x", earlier.x) if x0 is None and earlier is not None else ("x0", x0)
