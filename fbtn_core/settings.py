"""Settings that can come from outside the call: ``backend``, ``linear_solver`` and ``tol``."""

from __future__ import annotations

import functools
import inspect
import os
import tomllib
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

from fbtn_core import inputs
from fbtn_core.backends import Backend
from fbtn_core.linalg.system import LinearSolver
from fbtn_core.registry import close_names, installed, is_ours, near_matches

KEYS = ("backend", "linear_solver", "tol")
_VARIABLES = {f"FBTN_{key.upper()}": key for key in KEYS}
_FILE_VERSION = 1
_OVERRIDES: ContextVar[Mapping[str, Any] | None] = ContextVar("fbtn_config", default=None)


class _Default(str):
    """Reads as its text in a signature, but unlike an argument it yields to the configuration."""


UNLESS_CONFIGURED = _Default("auto")


class Settings(NamedTuple):
    """What the sources agreed on; None where all were silent."""

    backend: Backend | None
    linear_solver: str | LinearSolver
    tol: float | None

    def new_linear_solver(self) -> LinearSolver:
        chosen = self.linear_solver
        return installed().get("linear solver", chosen)() if isinstance(chosen, str) else chosen

    @property
    def is_automatic(self) -> bool:
        return self.linear_solver == "auto" or self.new_linear_solver().automatic

    @property
    def is_ours(self) -> bool:
        """Whether the linear solver is."""
        return self.linear_solver == "auto" or is_ours(type(self.new_linear_solver()))


def config(**settings: Any) -> AbstractContextManager[None]:
    """Set ``backend``, ``linear_solver`` or ``tol`` for the solves inside a ``with`` block.

    The settings hold in this thread or task only. An argument of `solve` overrides them; they
    override the environment and ``fbtn.toml``.
    """
    return _overriding(checked_settings(settings, "fbtn.config()"))


@contextmanager
def _overriding(settings: Mapping[str, Any]) -> Iterator[None]:
    token = _OVERRIDES.set({**(_OVERRIDES.get() or {}), **settings})
    try:
        yield
    finally:
        _OVERRIDES.reset(token)


def resolve(**arguments: Any) -> Settings:
    """Combine the arguments of `solve` with the weaker sources."""
    chosen = dict(_OVERRIDES.get() or ())
    for key, value in arguments.items():
        if value is not None and value is not UNLESS_CONFIGURED:
            chosen[key] = _checked(key, value, "solve()")
    # Listing os.environ decodes every name, which takes longer than a small solve.
    variables = _our_variables(tuple(getattr(os.environ, "_data", os.environ)))
    for key, (value, source) in (_from_file(variables) | _from_environment(variables)).items():
        if key not in chosen:
            chosen[key] = _checked(key, value, source)
    backend, solver = chosen.get("backend"), chosen.get("linear_solver", "auto")
    return Settings(
        _named_backend(backend) if isinstance(backend, str) else backend,
        solver,
        chosen.get("tol"),
    )


def _named_backend(name: str) -> Backend:
    """``"cupy"``, or ``"cupy:1"`` for a backend whose factory takes a device number."""
    kind, _, device = name.partition(":")
    factory = installed().get("backend", kind)
    if not device:
        return factory()
    if not device.isdigit() or not inspect.signature(factory).parameters:
        raise ValueError(f"backend {kind!r} has no device {device!r}")
    return factory(int(device))


def checked_settings(settings: Mapping[str, Any], source: str) -> dict[str, Any]:
    _check_keys(settings, source)
    return {
        key: _checked(key, value, source) for key, value in settings.items() if value is not None
    }


def _check_keys(settings: Mapping[str, Any], source: str) -> None:
    for key in settings:
        if key not in KEYS:
            raise ValueError(f"{source}: unknown setting {key!r}{near_matches(key, KEYS)}")


def _checked(key: str, value: Any, source: str) -> Any:
    try:
        if key == "tol":
            return inputs.positive("tol", value)
        kind = Backend if key == "backend" else LinearSolver
        if isinstance(value, str):
            installed().get(
                key.replace("_", " "), value.partition(":")[0] if key == "backend" else value
            )
        elif not isinstance(value, kind):
            raise TypeError(
                f"{key} must be a name or a {kind.__name__}, not {type(value).__name__}"
            )
    except (TypeError, ValueError) as error:
        raise type(error)(f"{key} from {source}: {error}") from None
    return value


def _from_environment(variables: Iterable[str]) -> dict[str, tuple[Any, str]]:
    found = {}
    for variable in filter(_VARIABLES.__contains__, variables):
        key, source = _VARIABLES[variable], f"the environment variable {variable}"
        if text := os.environ[variable].strip():
            found[key] = (_number_or_text(text) if key == "tol" else text, source)
    return found


@functools.lru_cache(1)
def _our_variables(names: tuple[str | bytes, ...]) -> list[str]:
    ours = [name for name in map(os.fsdecode, names) if name.startswith("FBTN_")]
    for variable in ours:
        if variable not in _VARIABLES and variable != "FBTN_CONFIG":
            _refuse_misspelling(variable, f"the environment variable {variable}")
    return ours


def _refuse_misspelling(variable: str, source: str) -> None:
    # Other tools may share the prefix, so only a name close to one of ours is an error.
    known = [*_VARIABLES, "FBTN_CONFIG"]
    close = close_names(
        variable.removeprefix("FBTN_"), [name.removeprefix("FBTN_") for name in known]
    )
    if close:
        raise ValueError(f"{source}: unknown setting; did you mean FBTN_{close[0]}?")


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _from_file(variables: Collection[str]) -> dict[str, tuple[Any, str]]:
    named = os.environ["FBTN_CONFIG"] if "FBTN_CONFIG" in variables else None
    path = named or "fbtn.toml"
    if not named and not (os.access(path, os.F_OK) and os.path.isfile(path)):
        return {}
    source = f"{path} (named by FBTN_CONFIG)" if named else os.path.abspath(path)
    table = read_toml(path, source)
    if not is_version(table.pop("version", _FILE_VERSION), _FILE_VERSION):
        raise ValueError(f"{source}: this release reads version = {_FILE_VERSION} only")
    _check_keys(table, source)
    return {key: (value, source) for key, value in table.items()}


def is_version(value: Any, version: int) -> bool:
    """Whether a file names this version, with or without quotes."""
    return str(value).strip() in (str(version), f"{version}.0")


def read_toml(path: str | os.PathLike[str], source: str) -> dict[str, Any]:
    """Read a TOML file, also as Windows editors save it."""
    try:
        with open(path, "rb") as file:
            raw = file.read()
        utf16 = raw.startswith((b"\xff\xfe", b"\xfe\xff"))
        return tomllib.loads(raw.decode("utf-16" if utf16 else "utf-8-sig"))
    except OSError as error:
        raise ValueError(f"{source}: cannot be read: {error.strerror}") from None
    except ValueError as error:
        raise ValueError(f"{source}: not valid TOML: {error}") from None
