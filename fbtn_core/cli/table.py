"""Reads a CSV file as people really save it: the clean file's numbers, or the row and the cause."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from fbtn_core.cli import cells
from fbtn_core.cli.layout import MISSING, Row, find_delimiter, separate_header, split_rows
from fbtn_core.registry import near_matches

_SUMMARY = re.compile(r"((grand|sub) ?)?(totals?|sum|mean|average):?", re.IGNORECASE)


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
        self._delimiter, self._decimal = delimiter or find_delimiter(text, decimal), decimal
        rows = split_rows(text, self._delimiter)
        if not rows:
            raise ValueError("it holds no data")
        self._width = Counter(row.width for row in reversed(rows)).most_common(1)[0][0]
        head, self._rows = separate_header(rows, self._width, header)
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

    def is_text(self, position: int) -> bool:
        """Whether a column holds remarks or names: words, and no number however it is written."""
        filled = [cell for cell in self._columns[position] if cell.lower() not in MISSING]
        return bool(filled) and not any(map(cells.is_amount, filled))

    def refuse_summary_rows(self, position: int) -> None:
        """Without its name, a row of totals would pass for a sample."""
        for row, cell in zip(self._rows, self._columns[position], strict=True):
            if _SUMMARY.fullmatch(cell):
                raise ValueError(
                    f"row {row.number} is named {cell!r}, so it seems to sum up the others. "
                    f"Delete it, or keep it as a sample with drop = [{self.label(position)}]"
                )

    def label(self, position: int) -> str:
        return repr(self.names[position]) if self.names and self.names[position] else str(position)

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
            if cell.lower() in MISSING[:5]:
                raise self._bad_cell(i, position)
        return np.array(column)

    def _bad_cell(self, index: int, position: int) -> ValueError:
        cell = self._columns[position][index]
        name = self.label(position)
        cause = "the value is missing" if cell.lower() in MISSING else f"{cell!r} is not a number"
        if not any(map(cells.is_number, self._columns[position])):
            cause += f". To leave the column out, set drop = [{name}]"
        return ValueError(f"row {self._rows[index].number}, column {name}: {cause}")


def _padded(row: Row, width: int) -> list[str]:
    return (row.cells + [""] * width)[:width]
