"""Short descriptions of terms: their arguments, with arrays by shape."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

_MOST_ITEMS = 4  # of a list that are shown


def brief(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:g}"
    if value is None or isinstance(value, int | str):
        return repr(value)
    if hasattr(value, "dtype") and getattr(value, "shape", None) == ():
        return brief(float(value))
    if hasattr(value, "shape") and not hasattr(value, "replaced"):
        return f"<{' × '.join(map(str, value.shape))}>"
    if isinstance(value, list | tuple):
        if len(value) > _MOST_ITEMS:
            return f"<{len(value)}>"
        items = ", ".join(map(brief, value))
        return f"[{items}]" if isinstance(value, list) else f"({items})"
    return value.__name__ if inspect.isroutine(value) else repr(value)


def remembering_arguments(init: Callable[..., None]) -> Callable[..., None]:
    """Wraps an ``__init__``, so that the object can show how it was first called."""

    @functools.wraps(init)
    def wrapped(self: Any, *arguments: Any, **keywords: Any) -> None:
        init(self, *arguments, **keywords)
        if type(self).__init__ is wrapped:
            # Only the text is kept, so no data outlives its use.
            shown = [*map(brief, arguments), *[f"{k}={brief(v)}" for k, v in keywords.items()]]
            vars(self)["_fbtn_arguments"] = ", ".join(shown)

    return wrapped
