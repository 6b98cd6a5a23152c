"""Reads a CSV file as people really save it: the clean file's numbers, or the row and the cause."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fbtn_core.cli import cells
from fbtn_core.registry import near_matches

_DELIMITERS = (";", "\t", "|", ",", " ")  # in a tie the earlier wins: 1,5;2,5 has two cells
_SAMPLE_ROWS = 60
_MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "none", "?", "-")


class Row(NamedTuple):
    number: int  # the line of the file, counted from 1
    cells: list[str]

    @property
    def width(self) -> int:
        return max(k for k, cell in enumerate(self.cells) if cell) + 1


class Table:
    """The cells of a file, with its column names if it has a header."""

    def __init__(
        self,
        text: str,
        delimiter: str | None = None,
        decimal: str | None = None,
        header: bool | None = None,
    ) -> None:
        if decimal not in (None, ".", ",") or header not in (None, True, False):
            raise ValueError('decimal must be "." or ",", and header true or false')
        declared = re.match(r'"?sep=(.)"?\n', text)
        if declared:
            text, delimiter = "\n" + text[declared.end() :], delimiter or declared[1]
        self._delimiter, self._decimal = delimiter or _delimiter(text, decimal), decimal
        rows = _split(text, self._delimiter)
        if not rows:
            raise ValueError("it holds no data")
        self._width = Counter(row.width for row in reversed(rows)).most_common(1)[0][0]
        head, self._rows = _separate_header(rows, self._width, header)
        self._width = max(self._width, head.width if head else 0)
        self.names = _padded(head, self._width) if head else None
        for row in self._rows:
            if row.width > self._width:
                raise ValueError(
                    f"row {row.number} has {row.width} cells, but the others have {self._width}"
                )
        self._columns = list(zip(*(_padded(row, self._width) for row in self._rows), strict=True))

    def position(self, column: Any) -> int:
        """Of a column given by its name, or by its position counted from 0."""
        if type(column) is int and -self._width <= column < self._width:
            return self.positions()[column] if column < 0 else column
        if not isinstance(column, str):
            raise ValueError(f"there is no column {column!r}: it has {self._width}, counted from 0")
        if self.names is None:
            raise ValueError(
                f"it has no header, so give the column {column!r} by its position, counted from 0"
            )
        matches = [
            k for k, name in enumerate(self.names) if name.casefold() == column.strip().casefold()
        ]
        matches = [k for k in matches if self.names[k] == column] or matches
        if len(matches) != 1:
            problem = "several columns" if matches else "no column"
            raise ValueError(f"it has {problem} named {column!r}{near_matches(column, self.names)}")
        return matches[0]

    def positions(self) -> list[int]:
        """Of the columns that hold anything."""
        return [
            k for k in range(self._width) if any(self._columns[k]) or (self.names and self.names[k])
        ]

    def numbers(self, positions: Sequence[int]) -> Any:
        """The chosen columns as a matrix."""
        for k in positions:
            if self.names is not None and not self.names[k]:
                raise ValueError(
                    f"column {k} has no name. If it only numbers the rows, set drop = [{k}]"
                )
        everything = (
            (row.number, self._columns[k][i]) for k in positions for i, row in enumerate(self._rows)
        )
        mark = self._decimal or cells.decimal_mark(everything, self._delimiter)
        matrix = np.empty((len(self._rows), len(positions)), order="F")
        for j, k in enumerate(positions):
            values = [cells.parse(cell, mark) for cell in self._columns[k]]
            if None in values:
                raise self._bad_cell(values.index(None), k)
            matrix[:, j] = values
        return matrix

    def numbers_or_labels(self, position: int, context: Sequence[int]) -> Any:
        """One column, which may hold class names. The columns `context` tell the decimal mark."""
        column = self._columns[position]
        # Cells such as $12.50 are no class names: hardly any two are alike.
        measured = 2 * len(set(column)) > len(column) + 2 and re.search(r"\d", column[0])
        if measured or any(map(cells.is_number, column)):
            return self.numbers([*context, position])[:, -1]
        for i, cell in enumerate(column):
            if cell.lower() in _MISSING[:5]:
                raise self._bad_cell(i, position)
        return np.array(column)

    def _bad_cell(self, index: int, position: int) -> ValueError:
        cell = self._columns[position][index]
        name = repr(self.names[position]) if self.names else position
        cause = "the value is missing" if cell.lower() in _MISSING else f"{cell!r} is not a number"
        if not any(map(cells.is_number, self._columns[position])):
            cause += f". To leave the column out, set drop = [{name}]"
        return ValueError(f"row {self._rows[index].number}, column {name}: {cause}")


def _padded(row: Row, width: int) -> list[str]:
    return (row.cells + [""] * width)[:width]


def _split(text: str, delimiter: str) -> list[Row]:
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


def _delimiter(text: str, decimal: str | None) -> str:
    """The one that turns the most of the last rows into numbers."""
    sample = "\n".join(text.strip().split("\n")[-_SAMPLE_ROWS:])

    def score(delimiter: str) -> tuple[bool, float]:
        rows = _split(sample, delimiter)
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


def _separate_header(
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
        header = is_text(rows[0]) and rows[0].cells[0].lower() not in _MISSING[1:]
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
