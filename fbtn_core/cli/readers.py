"""A data file that a problem file names: its format, and the array that its options choose."""

from __future__ import annotations

import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import scipy

from fbtn_core.cli.formats import (
    choose,
    read_libsvm,
    read_mat,
    read_matrix_market,
    read_npy,
    read_npz,
)
from fbtn_core.cli.raw import decode, read_bytes
from fbtn_core.cli.table import Table
from fbtn_core.registry import near_matches

_FORMATS = {
    ".npy": "npy",
    ".npz": "npz",
    ".mat": "mat",
    ".mtx": "mtx",
    ".mm": "mtx",
    ".csv": "csv",
    ".tsv": "csv",
}
_READERS = {"npy": read_npy, "npz": read_npz, "mat": read_mat, "mtx": read_matrix_market}
_CSV_OPTIONS = ("delimiter", "decimal", "header")
OPTIONS = ("file", "format", "key", "column", "columns", "drop", "encoding", *_CSV_OPTIONS)


class Samples(NamedTuple):
    features: Any
    targets: Any
    names: list[str] | None


class DataFile:
    """A file with its reading options. Every error names it."""

    def __init__(self, spec: str | Mapping[str, Any], folder: Path) -> None:
        self._options: dict[str, Any] = dict({"file": spec} if isinstance(spec, str) else spec)
        for option in self._options:
            if option not in OPTIONS:
                raise ValueError(
                    f"unknown option {option!r} of a data file{near_matches(option, OPTIONS)}"
                )
        if not isinstance(self._options.get("file"), str):
            raise ValueError('a data file needs file = "its path"')
        self.path = folder / self._options["file"]
        self.names: list[str] | None = None  # of the columns that were read last
        self.notices: list[str] = []

    @contextmanager
    def _reading(self) -> Iterator[tuple[str, bytes]]:
        try:
            raw = read_bytes(self.path)
            yield self._format(raw), raw
        except (ValueError, TypeError, OSError, MemoryError) as error:
            raise ValueError(f"{self.path}: {error}") from None
        except (
            zipfile.BadZipFile,
            zlib.error,
            scipy.io.matlab.MatReadError,
            ArithmeticError,
            LookupError,
            EOFError,
        ) as error:
            raise ValueError(
                f"{self.path}: the file is damaged ({type(error).__name__}: {error})"
            ) from None

    def _format(self, raw: bytes) -> str:
        known = {*_FORMATS.values(), "libsvm"}
        chosen = self._options.get("format") or _FORMATS.get(
            Path(self.path.name.lower().removesuffix(".gz")).suffix
        )
        if chosen is None:
            last_line = decode(raw, self._options.get("encoding")).strip().rpartition("\n")[2]
            return "libsvm" if ":" in last_line or b" 1:" in raw[:10_000] else "csv"
        if chosen not in known:
            raise ValueError(f"unknown format {chosen!r}{near_matches(chosen, known)}")
        return chosen

    def _table(self, raw: bytes) -> tuple[Table, list[int]]:
        options = self._options
        table = Table(
            decode(raw, options.get("encoding")),
            **{name: options[name] for name in _CSV_OPTIONS if name in options},
        )
        wanted = [options["column"]] if "column" in options else options.get("columns")
        dropped = {table.position(column) for column in _listed(options.get("drop", []))}
        chosen = (
            table.positions()
            if wanted is None
            else [table.position(column) for column in _listed(wanted)]
        )
        return table, [k for k in chosen if k not in dropped]

    def _without_text(self, table: Table, chosen: list[int]) -> list[int]:
        """Columns of remarks or row names are left out, unless the options ask for them."""
        text = [k for k in chosen if table.is_text(k)]
        if not text or len(text) == len(chosen) or {"column", "columns"} & self._options.keys():
            return chosen
        table.refuse_summary_rows(text[0])
        labels = ", ".join(map(table.label, text))
        self.notices.append(f"{self.path}: left out for holding only text: column {labels}")
        return [k for k in chosen if k not in text]

    def array(self) -> Any:
        """The one array in the file, or the one that the options choose."""
        key = self._options.get("key")
        with self._reading() as (kind, raw):
            if kind == "csv":
                table, chosen = self._table(raw)
                chosen = self._without_text(table, chosen)
                self.names = table.names and [table.names[k] for k in chosen]
                return (
                    table.numbers(chosen)
                    if len(chosen) > 1
                    else table.numbers_or_labels(chosen[0], [])[:, None]
                )
            if kind == "libsvm":
                return choose(dict(zip("Ay", read_libsvm(raw), strict=True)), key)
            return _READERS[kind](raw, key)

    def samples(self, target: Any) -> Samples:
        """Features and targets together: a LIBSVM file, or a CSV file with a `target` column."""
        with self._reading() as (kind, raw):
            if kind == "libsvm":
                return Samples(*read_libsvm(raw), None)
            if kind != "csv":
                raise ValueError(
                    "data takes a CSV or LIBSVM file; "
                    'name arrays one by one, as in A = {file = "...", key = "X"}'
                )
            if target is None:
                raise ValueError(
                    'say which column to predict, as in target = "price" or target = -1'
                )
            table, chosen = self._table(raw)
            position = table.position(target)
            features = self._without_text(table, [k for k in chosen if k != position])
            targets = table.numbers_or_labels(position, features)
            numeric = [*features, position] if targets.dtype.kind == "f" else features
            names = table.names and [table.names[k] for k in features]
            return Samples(table.numbers(numeric)[:, : len(features)], targets, names)


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]
