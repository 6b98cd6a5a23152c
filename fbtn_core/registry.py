"""Finds the installed plugins and looks their contributions up by name."""

import difflib
import importlib
import re
import threading
import tomllib
import warnings
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import pluggy

from fbtn_core import hooks
from fbtn_core.errors import PluginWarning

HOOKS = {
    "prox operator": "fbtn_prox_operators",
    "smooth term": "fbtn_smooth_terms",
    "solver": "fbtn_solvers",
    "linear solver": "fbtn_linear_solvers",
    "backend": "fbtn_backends",
    "data source": "fbtn_data_sources",
}

_OFFERS = tomllib.loads(Path(__file__).with_name("plugins.toml").read_text(encoding="utf-8"))
_PLUGIN_OF = {name: plugin for plugin, names in _OFFERS.items() for name in names.split()}
_CORE, _BUILTIN = "fbtn-core", "fbtn_core.builtin"
_OUR_PACKAGES = {"fbtn_core", "fbtn_cvxpy", "fbtn_sklearn", *(f"fbtn_{name}" for name in _OFFERS)}


def is_ours(kind: Any) -> bool:
    """Whether the class is from this project, and so is known to work on any arrays."""
    return getattr(kind, "__module__", "").partition(".")[0] in _OUR_PACKAGES


@dataclass(frozen=True)
class Entry:
    """One registered name: what it builds and the distribution that provides it."""

    factory: Callable[..., Any]
    provider: str


class Registry:
    """Everything that the entry points of the group ``fbtn`` provide."""

    def __init__(self) -> None:
        self.entries: dict[str, dict[str, Entry]] = {kind: {} for kind in HOOKS}
        self.problems: list[str] = []
        self.has_plugin_solvers = False

    def load(self, provider: str, import_plugin: Callable[[], object]) -> None:
        """Add one plugin, or record why it could not be added. The first claim on a name wins."""
        try:
            offers = _call_hooks(import_plugin())
        except Exception as error:
            self.problems.append(
                f"plugin {provider} failed to load: {type(error).__name__}: {error}"
            )
            return
        for kind, name, factory in offers:
            holder = self.entries[kind].setdefault(name, Entry(factory, provider))
            self.has_plugin_solvers |= kind == "solver" and not is_ours(holder.factory)
            if holder.factory is not factory:
                self.problems.append(
                    f"{kind} {name!r} is claimed by both {holder.provider} and {provider}; "
                    f"the one from {holder.provider} is used"
                )

    def get(self, kind: str, name: str) -> Callable[..., Any]:
        """The factory registered under a name, or an error that says where to get it."""
        if not isinstance(name, str):
            raise TypeError(f"the name of a {kind} must be a string, not {type(name).__name__}")
        if (known := spelt_as(name, self.entries[kind])) is not None:
            return self.entries[kind][known].factory
        message = f"unknown {kind} {name!r}"
        if (known := spelt_as(name, _PLUGIN_OF)) is not None:
            plugin = _PLUGIN_OF[known]
            message += (
                f": it comes with the plugin fbtn-{plugin.replace('_', '-')}. Install that from "
                f"a clone of the FBTN repository with `pip install ./plugins/{plugin}`"
            )
        else:
            message += near_matches(name, self.entries[kind])
        raise ValueError("; ".join([message, *self.problems]))


def spelt_as(name: str, known: Collection[str]) -> str | None:
    """The known name that differs from `name` at most in case, spaces, hyphens and underscores."""

    def bare(text: str) -> str:
        return re.sub(r"[\s_-]", "", text).casefold()

    return name if name in known else next((k for k in known if bare(k) == bare(name)), None)


def close_names(name: str, known: Iterable[str]) -> list[str]:
    """The known names that `name` could be a slip for, the likeliest first."""
    choices = list(known)
    similar = difflib.get_close_matches(name, choices, n=3)
    return similar or [each for each in choices if name.startswith(each) and len(each) > 2]


def near_matches(name: object, known: Iterable[str]) -> str:
    """The tail of a message about an unknown name."""
    choices = sorted(known)
    close = close_names(str(name).lower(), choices)
    if close:
        return f"; did you mean {' or '.join(map(repr, close))}?"
    return f"; choose from {', '.join(choices)}"


def _call_hooks(plugin: object) -> list[tuple[str, str, Callable[..., Any]]]:
    # One manager per plugin ties every offer and every failure to its provider.
    manager = pluggy.PluginManager("fbtn")
    manager.add_hookspecs(hooks)
    manager.register(plugin)
    manager.check_pending()
    return [
        (kind, name, factory)
        for kind, hook in HOOKS.items()
        for offered in getattr(manager.hook, hook)()
        for name, factory in offered.items()
    ]


def discover() -> Registry:
    """Load the built-ins, then every other entry point in the order of its provider's name."""
    found = Registry()
    # The built-ins load by module name, so that a copy without package metadata works too.
    found.load(_CORE, lambda: importlib.import_module(_BUILTIN))
    others = [
        (f"{point.dist.name if point.dist else point.name} ({point.value})", point)
        for point in metadata.entry_points(group="fbtn")
        if point.value != _BUILTIN
    ]
    for provider, point in sorted(others, key=lambda pair: pair[0]):
        found.load(provider, point.load)
    return found


_lock = threading.RLock()
_installed: Registry | None = None


def installed() -> Registry:
    """The registry of this process, loaded on first use."""
    global _installed
    with _lock:
        if _installed is None:
            _installed = discover()
            for problem in _installed.problems:
                warnings.warn(problem, PluginWarning, stacklevel=2)
        return _installed


def get_prox(name: str) -> Callable[..., Any]:
    """Return the class of the nonsmooth term registered as `name`, such as ``"group_l2"``."""
    return installed().get("prox operator", name)


def get_smooth(name: str) -> Callable[..., Any]:
    """Return the class of the smooth term registered as `name`, such as ``"least_squares"``."""
    return installed().get("smooth term", name)
