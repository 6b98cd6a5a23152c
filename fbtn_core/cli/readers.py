"""Reads arrays from data files. Nothing here unpickles or runs anything."""

from __future__ import annotations

import importlib
import io
import math
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy

from fbtn_core.cli.raw import check_size, decode, read_bytes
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
_CSV_OPTIONS = ("delimiter", "decimal", "header")
OPTIONS = ("file", "format", "key", "column", "columns", "drop", "encoding", *_CSV_OPTIONS)
_ZLIB_RATIO = 1100  # no deflated stream unpacks to more than this many times its size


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

    def array(self) -> Any:
        """The one array in the file, or the one that the options choose."""
        key = self._options.get("key")
        with self._reading() as (kind, raw):
            if kind == "csv":
                table, chosen = self._table(raw)
                self.names = table.names and [table.names[k] for k in chosen]
                return (
                    table.numbers(chosen)
                    if len(chosen) > 1
                    else table.numbers_or_labels(chosen[0], [])[:, None]
                )
            if kind == "libsvm":
                return _choose(dict(zip("Ay", _libsvm(raw), strict=True)), key)
            return {"npy": _npy, "npz": _npz, "mat": _mat, "mtx": _matrix_market}[kind](raw, key)

    def samples(self, target: Any) -> Samples:
        """Features and targets together: a LIBSVM file, or a CSV file with a `target` column."""
        with self._reading() as (kind, raw):
            if kind == "libsvm":
                return Samples(*_libsvm(raw), None)
            if kind != "csv":
                raise ValueError(
                    "data takes a CSV or LIBSVM file; name arrays one by one, as in A = {file = "
                    '"...", key = "X"}'
                )
            if target is None:
                raise ValueError(
                    'say which column to predict, as in target = "price" or target = -1'
                )
            table, chosen = self._table(raw)
            position = table.position(target)
            features = [k for k in chosen if k != position]
            targets = table.numbers_or_labels(position, features)
            numeric = [*features, position] if targets.dtype.kind == "f" else features
            names = table.names and [table.names[k] for k in features]
            return Samples(table.numbers(numeric)[:, : len(features)], targets, names)


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _choose(members: Mapping[str, Any], key: str | None) -> Any:
    if key is None and len(members) == 1:
        return next(iter(members.values()))
    if key is None or key not in members:
        problem = (
            "it holds several arrays, so set key" if key is None else f"it holds no array {key!r}"
        )
        raise ValueError(problem + near_matches(key, members))
    return members[key]


def _npy(raw: bytes, key: str | None = None) -> Any:
    stream, formats = io.BytesIO(raw), np.lib.format
    read_header = (
        formats.read_array_header_1_0
        if formats.read_magic(stream) == (1, 0)
        else formats.read_array_header_2_0
    )
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise ValueError("it holds pickled Python objects, which are never loaded")
    check_size(shape, math.prod(shape) * dtype.itemsize, len(raw))
    return np.load(io.BytesIO(raw), allow_pickle=False)


def _npz(raw: bytes, key: str | None) -> Any:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}

        def load(name: str | None) -> Any:
            member = _choose(members, name)
            check_size([], member.file_size, _ZLIB_RATIO * len(raw))
            return _npy(archive.read(member))

        if key is not None or not {"format", "shape", "data"} <= members.keys():
            return load(key)
        check_size({name: load(name) for name in members}["shape"].tolist())
    return _sound(scipy.sparse.load_npz(io.BytesIO(raw)))


def _sound(matrix: Any) -> Any:
    """SciPy trusts the indices in a file, and would read out of bounds with bad ones."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix


def _mat(raw: bytes, key: str | None) -> Any:
    if scipy.io.matlab.matfile_version(io.BytesIO(raw))[0] == 2:
        raise ValueError("MATLAB's v7.3 format is not supported; save it with -v7")
    name, shape, kind = _choose(
        {entry[0]: entry for entry in scipy.io.whosmat(io.BytesIO(raw))}, key
    )
    if kind in ("cell", "struct", "object", "function", "char", "opaque"):
        raise ValueError(f"{name} is a MATLAB {kind}, not a numeric array")
    check_size(
        shape, 0 if kind in ("sparse", "logical") else math.prod(shape), _ZLIB_RATIO * len(raw)
    )
    return _sound(scipy.io.loadmat(io.BytesIO(raw), variable_names=[name], spmatrix=False)[name])


def _matrix_market(raw: bytes, key: str | None) -> Any:
    text = (decode(raw).strip() + "\n").encode()
    rows, columns, entries, layout, *_ = scipy.io.mminfo(io.BytesIO(text))
    check_size(
        (rows, columns), max(entries, rows * columns if layout == "array" else 0), 2 * len(text)
    )
    return scipy.io.mmread(io.BytesIO(text), spmatrix=False)


def _libsvm(raw: bytes) -> tuple[Any, Any]:
    try:
        datasets = importlib.import_module("sklearn.datasets")
    except ImportError:
        raise ValueError(
            "reading LIBSVM files needs scikit-learn: pip install scikit-learn"
        ) from None
    try:
        features, targets = datasets.load_svmlight_file(io.BytesIO(decode(raw).encode()))
    except OverflowError:
        raise ValueError(
            "it declares an impossible size: a feature's number is too large"
        ) from None
    check_size(features.shape)
    return features, targets
