"""Finds the delimiter, the rows and the header of a CSV file."""

from __future__ import annotations

import csv
import io
import re
from typing import NamedTuple

from fbtn_core.cli import cells

_DELIMITERS = (";", "\t", "|", ",", " ")  # in a tie the earlier wins: 1,5;2,5 has two cells
_SAMPLE_ROWS = 60
MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "none", "?", "-")


class Row(NamedTuple):
    number: int  # the line of the file, counted from 1
    cells: list[str]

    @property
    def width(self) -> int:
        return max(k for k, cell in enumerate(self.cells) if cell) + 1


def split_rows(text: str, delimiter: str) -> list[Row]:
    """The rows that hold anything."""
    if delimiter == " ":
        text = re.sub(r"[ \t]+", " ", text)
    reader, rows = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True), []
    try:
        for raw in reader:
            if any(row := [cells.cleaned(cell) for cell in raw]):
                rows.append(Row(reader.line_num, row))
    except csv.Error as error:
        raise ValueError(f"row {reader.line_num}: {error}") from None
    return rows


def find_delimiter(text: str, decimal: str | None) -> str:
    """The one that turns the most of the last rows into numbers."""
    sample = "\n".join(text.strip().split("\n")[-_SAMPLE_ROWS:])

    def score(delimiter: str) -> tuple[bool, float]:
        rows = split_rows(sample, delimiter)
        found = [cell for row in rows for cell in row.cells if cell]
        splits = 2 * sum(row.width > 1 for row in rows) > len(rows)
        return splits, round(sum(map(cells.is_number, found)) / max(len(found), 1), 1)

    candidates = [each for each in _DELIMITERS if each != decimal or '"' in sample]
    best = max(candidates, key=score)
    # One name above rows like 1,5 shows a single column with decimal commas.
    first, _, _ = text.strip().partition("\n")
    lone = (
        best == ","
        and "," not in first
        and re.fullmatch(r"(\s*[+-]?\d+(,\d+)?\n)+", text.strip()[len(first) :] + "\n")
    )
    return ";" if lone and not cells.is_number(first) else best


def separate_header(
    rows: list[Row], width: int, header: bool | None
) -> tuple[Row | None, list[Row]]:
    """Skip titles, and tell a header from the first row of data."""

    def is_title(row: Row) -> bool:
        filled = [cell for cell in row.cells if cell]
        return filled[0].startswith("#") or (
            not cells.is_number(filled[0]) and len(filled) == 1 < width
        )

    def is_text(row: Row) -> bool:
        return not any(
            cells.is_number(cell) or re.fullmatch(r"[+-]?[\d.,]+\S?", cell) for cell in row.cells
        )

    def is_header(row: Row) -> bool:
        return is_text(row) and sum(map(bool, row.cells)) >= max(width - 1, min(width, 2))

    # Whatever starts with text and stands above a header is a title too.
    preamble = next(
        (
            k
            for k, row in enumerate(rows)
            if cells.is_number(row.cells[0]) or not (is_text(row) or row.width < width)
        ),
        0,
    )
    headers = [k for k in range(preamble) if is_header(rows[k])]
    start = (
        headers[-1]
        if headers
        else next((k for k, row in enumerate(rows) if not is_title(row)), len(rows))
    )
    if width > 1 and len(headers) > 1 and rows[headers[-2]].width == rows[start].width:
        raise ValueError(
            f"rows {rows[headers[-2]].number} and {rows[start].number} both look like headers; "
            "keep one"
        )
    rows = rows[start:]
    if rows and header is None:
        header = is_text(rows[0]) and rows[0].cells[0].lower() not in MISSING[1:]
        if not header and len(rows) > 1:
            _refuse_doubtful_header(rows[0], rows[1], width)
    if len(rows) <= bool(header):
        raise ValueError("it holds no rows of data")
    return (rows[0], rows[1:]) if header else (None, rows)


def _refuse_doubtful_header(first: Row, second: Row, width: int) -> None:
    filled = [cell for cell in first.cells if cell]
    counts_up = width > 2 and filled in (
        [str(k) for k in range(start, start + len(filled))] for start in (0, 1)
    )
    pairs = zip(first.cells, second.cells, strict=False)
    if counts_up or any(
        top and not cells.is_number(top) and cells.is_number(below) for top, below in pairs
    ):
        raise ValueError(f"row {first.number} may be a header or data; set header = true or false")
