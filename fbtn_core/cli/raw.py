"""Reads a file's bytes, gzipped or not, and refuses sizes that cannot be real."""

import gzip
import io
import math
import os
import zlib
from collections.abc import Sequence
from pathlib import Path

_BYTES_PER_LINE = 64  # a solve keeps at least eight vectors per row and per column
_FALLBACK_MEMORY = 1 << 40  # where the system does not tell


def memory() -> int:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return _FALLBACK_MEMORY


def read_bytes(path: Path) -> bytes:
    if not path.is_file():
        raise ValueError("no such file")
    raw = path.read_bytes()
    if raw.startswith(b"\x1f\x8b"):
        limit, unpacked = memory() // 4, io.BytesIO()
        try:
            with gzip.open(io.BytesIO(raw)) as stream:
                while unpacked.write(stream.read(1 << 24)):
                    if unpacked.tell() > limit:
                        raise ValueError("it unpacks to more than fits in memory")
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"the gzip data is damaged: {error}") from None
        raw = unpacked.getvalue()
    if not raw:
        raise ValueError("the file is empty")
    return raw


def check_size(shape: Sequence[int], needed: float = 0, present: float = math.inf) -> None:
    """Refuse a shape that needs more bytes than are present in the file, or than fit in memory."""
    declared = " × ".join(map(str, shape))
    if min(shape, default=0) < 0 or needed > present:
        raise ValueError(
            f"it declares an impossible size, {declared}: the file is too short to hold that"
        )
    if max(needed, _BYTES_PER_LINE * max(shape, default=0)) > memory():
        raise ValueError(f"it declares an impossible size, {declared}: that does not fit in memory")


def decode(raw: bytes, encoding: str | None = None) -> str:
    """Text with newlines as line ends, from whatever encoding the file marks or shows."""
    try:
        text = raw.decode(encoding or _encoding_of(raw))
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(f"row {line} is not valid {error.encoding}; set encoding") from None
    if "\0" in text.rstrip("\0"):
        raise ValueError("it is not a text file")
    return (
        text.replace("\ufeff", "")
        .replace("\r\r\n", "\n")
        .replace("\r\n", "\n")
        .replace("\r", "\n")
        .rstrip("\x1a\0")
    )


def _encoding_of(raw: bytes) -> str:
    if raw.startswith((b"\xff\xfe\0\0", b"\0\0\xfe\xff")):
        return "utf-32"
    if raw.startswith((b"\xff\xfe", b"\xfe\xff")):
        return "utf-16"
    for encoding, high_bytes in (("utf-16-le", raw[1:400:2]), ("utf-16-be", raw[0:400:2])):
        if high_bytes.count(0) > len(high_bytes) / 2:
            return encoding
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError:
        return "cp1252"  # numbers read the same in every code page; only names can differ
    return "utf-8"
