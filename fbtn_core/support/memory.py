"""How much memory things take, and the refusal of work that cannot fit."""

import contextlib
import importlib
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

_ALWAYS_FITS = 2**26  # bytes; asking the system would take longer than allocating them
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class TooLarge(MemoryError, ValueError):
    """The problem cannot fit in this machine's memory."""


def capacity() -> float:
    """The bytes that the machine, its container and the process's limit allow; inf if unknown."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    with contextlib.suppress(ImportError):
        resource = importlib.import_module("resource")
        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def require_memory(
    what: str, shape: tuple[int, ...], precision: str | None, advice: str, copies: int = 1
) -> None:
    """Raise a MemoryError with the size and `advice`, unless that many such arrays fit."""
    each = math.prod(shape) * (4 if precision == "float32" else 8)
    if each * copies > _ALWAYS_FITS and each * copies > (room := capacity()):
        held = f", and about {copies} such arrays are needed" if copies > 1 else ""
        raise TooLarge(
            f"{what} of shape {' × '.join(f'{length:,}' for length in shape)} takes "
            f"{each / 1e9:,.1f} GB as a dense array{held}, but the memory holds "
            f"{room / 1e9:,.1f} GB. {advice}"
        )


def bytes_held(root: object) -> int:
    """Of the arrays in an object's attributes, at any depth. Those that share memory count once."""
    pending: list[Any] = [root]
    seen, spans = set(), {}
    while pending:
        if id(value := pending.pop()) in seen:
            continue
        seen.add(id(value))
        if isinstance(value, np.ndarray):
            spans[value.ctypes.data, value.nbytes] = value.nbytes
        elif isinstance(value, tuple | list):
            pending += value
        elif type(value).__module__.startswith(("fbtn_", "scipy.sparse")):
            pending += getattr(value, "__dict__", {}).values()
    return sum(spans.values())
