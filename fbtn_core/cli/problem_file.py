"""Builds a problem from a TOML file. Terms are looked up by name; nothing in the file is run."""

from __future__ import annotations

import contextlib
import inspect
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fbtn_core import settings
from fbtn_core.cli.readers import DataFile
from fbtn_core.inputs import is_sparse
from fbtn_core.registry import get_prox, get_smooth, near_matches

VERSION = 1
_SECTIONS = ("version", "loss", "penalty", "terms", "solver", "output")
_SOLVER_KEYS = (*settings.KEYS, "method", "max_iter", "time_limit", "options", "x0")
_MATRICES = ("A", "C", "H")  # a file with one row or column is a vector anywhere else


class ProblemFile:
    """The arguments of ``solve`` that a file describes. Paths in it are relative to the file.

    Attributes
    ----------
    names : list of str or None
        The names of the entries of x, if the data has a header.
    inputs : list of Path
        Every file that was read.
    """

    def __init__(self, path: Path) -> None:
        self.names: list[str] | None = None
        self.inputs, self._folder = [path], path.parent
        self._files: list[DataFile] = []
        document = settings.read_toml(path, str(path))
        try:
            self._build(document)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{path}: {error}") from None

    @property
    def notices(self) -> list[str]:
        """What the reader of the solution should know about how the data was read."""
        return [notice for file in self._files for notice in file.notices]

    def _build(self, document: Mapping[str, Any]) -> None:
        if not settings.is_version(document.get("version"), VERSION):
            found = (
                f"has version {document['version']!r}"
                if "version" in document
                else "has no version"
            )
            raise ValueError(
                f"the file {found}; this release reads files that start with version = {VERSION}"
            )
        _table("the file", document, _SECTIONS)
        if not {"loss", "penalty", "terms"} & document.keys():
            raise ValueError("there is nothing to solve: add a [loss]")
        losses = [self._loss(table) for table in _tables("loss", document.get("loss", []))]
        self.f = sum(losses[1:], losses[0]) if losses else None
        self.g = (
            self._term("[penalty]", get_prox, document["penalty"])
            if "penalty" in document
            else None
        )
        self.keywords = dict(_table("[solver]", document.get("solver", {}), _SOLVER_KEYS))
        settings.checked_settings(
            {key: self.keywords.get(key) for key in settings.KEYS}, "[solver]"
        )
        self.keywords["x0"] = self._value("x0", self.keywords.get("x0"))
        self.keywords["terms"] = [
            self._pair(table) for table in _tables("terms", document.get("terms", []))
        ]
        output = _table("[output]", document.get("output", {}), ("file",)).get("file")
        self.output = None if output is None else self._folder / output

    def _file(self, spec: Any) -> DataFile:
        file = DataFile(spec, self._folder)
        self.inputs.append(file.path)
        self._files.append(file)
        return file

    def _loss(self, table: dict[str, Any]) -> Any:
        scale, given = table.pop("scale", 1), []
        if "data" in table:
            samples = self._file(table.pop("data")).samples(table.pop("target", None))
            self.names, given = samples.names, [samples.features, samples.targets]
        term = self._term("[loss]", get_smooth, table, *given)
        return term if scale == 1 else scale * term

    def _pair(self, table: dict[str, Any]) -> tuple[Any, Any]:
        matrix = self._value("C", table.pop("C", None))
        return self._term("[[terms]]", get_prox, table), matrix

    def _term(
        self, where: str, lookup: Callable[[str], Callable[..., Any]], table: Any, *given: Any
    ) -> Any:
        if not isinstance(table, dict) or "name" not in table:
            raise ValueError(f'{where} must be a table with a name, such as name = "l1"')
        factory = lookup(table["name"])
        parameters = inspect.signature(factory).parameters
        if not any(each.kind is each.VAR_KEYWORD for each in parameters.values()):
            _table(where, table, ["name", *list(parameters)[len(given) :]])
        arguments = {key: self._value(key, value) for key, value in table.items() if key != "name"}
        try:
            inspect.signature(factory).bind(*given, **arguments)
            return factory(*given, **arguments)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{where} {table['name']}: {error}") from None

    def _value(self, key: str, value: Any) -> Any:
        """A string or a table with ``file`` is data; a table with ``name`` is a nonsmooth term."""
        if isinstance(value, dict) and "name" in value:
            return self._term(key, get_prox, value)
        if isinstance(value, list):
            return [item if isinstance(item, str) else self._value(key, item) for item in value]
        if not isinstance(value, str | dict):
            return value
        if isinstance(value, str) and not (self._folder / value).exists():
            with contextlib.suppress(ValueError):
                return float(value)  # a number in quotes
        file = self._file(value)
        array = file.array()
        if key in _MATRICES:
            self.names = self.names or (file.names if key == "A" else None)
            return array
        if array.ndim != 2 or 1 not in array.shape:
            return array
        return np.ravel(array.toarray() if is_sparse(array) else array)


def _table(where: str, table: Any, known: Collection[str]) -> Mapping[str, Any]:
    if not isinstance(table, dict):
        raise ValueError(f"{where} must be a table")
    for key in table:
        if key not in known:
            raise ValueError(f"{where} has the unknown key {key!r}{near_matches(key, known)}")
    return table


def _tables(name: str, value: Any) -> list[dict[str, Any]]:
    tables = value if isinstance(value, list) else [value]
    if not all(isinstance(table, dict) for table in tables):
        raise ValueError(f"{name} must be a table, [{name}], or several, [[{name}]]")
    return tables
