"""Reads the cells of a CSV file as numbers, whichever decimal mark they use."""

import re
from collections.abc import Iterable

_SPACES = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2019": "'"})
_OTHER = {".": ",", ",": "."}
_INFINITY = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)
_AMOUNT = re.compile(r"([A-Z]{3} |\W*)\d[\d.,' ]*\D{0,4}")


def _plain(mark: str) -> re.Pattern[str]:
    return re.compile(rf"[+-]?(\d+[{mark}]?\d*|[{mark}]\d+)([eE][+-]?\d+)?", re.ASCII)


def _grouped(mark: str) -> re.Pattern[str]:
    return re.compile(
        rf"[+-]?[1-9]\d{{0,2}}([{_OTHER[mark]} '])\d{{3}}(\1\d{{3}})*([{mark}]\d*)?", re.ASCII
    )


_PLAIN = {mark: _plain(mark) for mark in _OTHER}
_GROUPED = {mark: _grouped(mark) for mark in _OTHER}


def cleaned(cell: str) -> str:
    return cell.translate(_SPACES).strip()


def parse(cell: str, mark: str) -> float | None:
    """The number in a cell, if it is one with this decimal mark."""
    if _PLAIN[mark].fullmatch(cell) or _INFINITY.fullmatch(cell):
        return float(cell.replace(",", "."))
    if _GROUPED[mark].fullmatch(cell):
        return float(re.sub(f"[{_OTHER[mark]} ']", "", cell).replace(",", "."))
    return None


def is_number(cell: str) -> bool:
    return parse(cell, ".") is not None or parse(cell, ",") is not None


def is_amount(cell: str) -> bool:
    """Whether a cell is a number, perhaps with a currency or a unit: $12.50, 5%, (3) or 7 kg."""
    return is_number(cell) or _AMOUNT.fullmatch(cell) is not None


def decimal_mark(cells: Iterable[tuple[int, str]], delimiter: str) -> str:
    """The mark that the cells, given with their rows, prove. Doubt is an error, never a guess."""
    proof: dict[str, tuple[int, str]] = {}
    doubt: dict[str, tuple[int, str]] = {}
    for row, cell in cells:
        point, comma = parse(cell, "."), parse(cell, ",")
        if (point is None) != (comma is None):
            proof.setdefault("." if comma is None else ",", (row, cell))
        elif point != comma:  # such as 1,234
            doubt.setdefault("." if "." in cell else ",", (row, cell))
    if len(proof) == 2:
        (first, one), (second, other) = sorted(proof.values())
        raise ValueError(
            f"row {first} has {one!r} but row {second} has {other!r}: the decimal marks differ"
        )
    # Only semicolon files commonly use a point between thousands.
    mark = next(iter(proof), None if delimiter == ";" else ".")
    for sign, (row, cell) in doubt.items():
        if sign != mark:
            raise ValueError(
                f"row {row}: in {cell!r} the {sign!r} may mark decimals or thousands; "
                'set decimal = "." or ","'
            )
    return mark or "."
