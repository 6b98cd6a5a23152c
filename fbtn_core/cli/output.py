"""Writes a solution, whole or not at all."""

from __future__ import annotations

import csv
import io
import os
import re
import uuid
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fbtn_core.result import Result

# A spreadsheet would run these as formulas, or turn them into numbers, dates and truth values.
_NOT_TEXT = re.compile(
    r"\s*([=+\-@\d.]|(true|false)$|"
    r"(jan|feb|mar(ch)?|apr|may|jun|jul|aug|sept?|oct|nov|dec)[ -]?\d+$)|[\t\r]",
    re.IGNORECASE,
)


def check_target(path: Path, inputs: Sequence[Path]) -> None:
    """Fail before the solve, not after it."""
    if path.suffix.lower() not in (".npy", ".csv"):
        raise ValueError(f"{path}: the output must end in .npy or .csv")
    if not path.parent.is_dir() or path.is_dir() or not os.access(path.parent, os.W_OK):
        raise ValueError(f"{path}: cannot write there; its folder must exist and be writable")
    if path.exists() and any(path.samefile(each) for each in inputs):
        raise ValueError(f"{path}: the output would overwrite an input")


def write_solution(path: Path, result: Result, names: Sequence[str] | None) -> None:
    content = io.BytesIO()
    if path.suffix.lower() == ".npy":
        np.save(content, result.x)
    else:
        text = _as_csv(result, names)
        # Without the byte-order mark, Excel misreads names that are not ASCII.
        content.write(text.encode("utf-8" if text.isascii() else "utf-8-sig"))
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        with temporary.open("xb") as file:
            file.write(content.getvalue())
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def _as_csv(result: Result, names: Sequence[str] | None) -> str:
    """One row per entry of x (per row, if x is a matrix), then the intercept."""
    x = np.atleast_1d(result.x)
    rows = x.reshape(len(x), -1).tolist()
    labels = [
        f"'{name}" if _NOT_TEXT.match(name) else name
        for name in names or (f"x{k}" for k in range(len(x)))
    ]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(
        ["name", *(["value"] if x.ndim == 1 else (f"value{k}" for k in range(len(rows[0]))))]
    )
    writer.writerows([label, *row] for label, row in zip(labels, rows, strict=True))
    if result.intercept is not None:
        writer.writerow(["(intercept)", *np.ravel(result.intercept).tolist()])
    return text.getvalue()
