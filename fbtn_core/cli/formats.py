"""Arrays from the bytes of NumPy, MATLAB, Matrix Market and LIBSVM files. Nothing is unpickled."""

from __future__ import annotations

import importlib
import io
import math
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy

from fbtn_core.cli.raw import check_size, decode
from fbtn_core.registry import near_matches

_ZLIB_RATIO = 1100  # no deflated stream unpacks to more than this many times its size


def choose(members: Mapping[str, Any], key: str | None) -> Any:
    if key is None and len(members) == 1:
        return next(iter(members.values()))
    if key is None or key not in members:
        problem = (
            "it holds several arrays, so set key" if key is None else f"it holds no array {key!r}"
        )
        raise ValueError(problem + near_matches(key, members))
    return members[key]


def read_npy(raw: bytes, key: str | None) -> Any:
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


def read_npz(raw: bytes, key: str | None) -> Any:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}

        def load(name: str | None) -> Any:
            member = choose(members, name)
            check_size([], member.file_size, _ZLIB_RATIO * len(raw))
            return read_npy(archive.read(member), None)

        if key is not None or not {"format", "shape", "data"} <= members.keys():
            return load(key)
        check_size({name: load(name) for name in members}["shape"].tolist())
    return _sound(scipy.sparse.load_npz(io.BytesIO(raw)))


def _sound(matrix: Any) -> Any:
    """SciPy trusts the indices in a file, and would read out of bounds with bad ones."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix


def read_mat(raw: bytes, key: str | None) -> Any:
    if scipy.io.matlab.matfile_version(io.BytesIO(raw))[0] == 2:
        raise ValueError("MATLAB's v7.3 format is not supported; save it with -v7")
    name, shape, kind = choose(
        {entry[0]: entry for entry in scipy.io.whosmat(io.BytesIO(raw))}, key
    )
    if kind in ("cell", "struct", "object", "function", "char", "opaque"):
        raise ValueError(f"{name} is a MATLAB {kind}, not a numeric array")
    check_size(
        shape, 0 if kind in ("sparse", "logical") else math.prod(shape), _ZLIB_RATIO * len(raw)
    )
    return _sound(scipy.io.loadmat(io.BytesIO(raw), variable_names=[name], spmatrix=False)[name])


def read_matrix_market(raw: bytes, key: str | None) -> Any:
    text = (decode(raw).strip() + "\n").encode()
    rows, columns, entries, layout, *_ = scipy.io.mminfo(io.BytesIO(text))
    check_size(
        (rows, columns), max(entries, rows * columns if layout == "array" else 0), 2 * len(text)
    )
    return scipy.io.mmread(io.BytesIO(text), spmatrix=False)


def read_libsvm(raw: bytes) -> tuple[Any, Any]:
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
