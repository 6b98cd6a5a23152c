"""A matrix that is kept as its singular value decomposition."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from fbtn_core.extend import Array, Backend, backend_of, require_memory

_GATHERED = 2**16  # numbers that are gathered at once; they stay in the cache


@dataclass(frozen=True, eq=False, repr=False)
class LowRank:
    """The matrix ``(U * s) @ Vt``.

    Attributes
    ----------
    U, Vt : array
        With orthonormal columns, and orthonormal rows.
    s : array
        The singular values that are not zero, descending.
    """

    U: Array
    s: Array
    Vt: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.U.shape[0], self.Vt.shape[1]

    @property
    def dtype(self) -> Any:
        return self.s.dtype

    def __repr__(self) -> str:
        return f"LowRank(shape={self.shape}, rank={self.s.shape[0]})"

    def entries(self, rows: Any, columns: Any) -> Array:
        """The entries at these positions, which broadcast as NumPy's indices do."""
        backend = backend_of(self.s)
        i, j = np.broadcast_arrays(
            *map(_positions, ("rows", "columns"), (rows, columns), self.shape)
        )
        found = sampled(
            self.U * self.s, self.Vt.T, *(backend.from_host(each.ravel()) for each in (i, j))
        )
        return backend.xp.reshape(found, i.shape)

    def toarray(self) -> Array:
        """The dense matrix."""
        if isinstance(self.s, np.ndarray):
            require_memory("the matrix", self.shape, str(self.dtype), "Use its method entries")
        return (self.U * self.s) @ self.Vt


def _positions(name: str, given: Any, length: int) -> Array:
    on_device = hasattr(given, "device") and not isinstance(given, np.ndarray | np.generic)
    index = backend_of(given).to_host(given) if on_device else np.asarray(given)
    if index.size and index.dtype.kind not in "iu":
        raise TypeError(f"{name} must be integers, not {index.dtype}")
    if index.size and not -length <= int(index.min()) <= int(index.max()) < length:
        raise IndexError(f"{name} run from {index.min()} to {index.max()}, but there are {length}")
    return index.astype(np.int64) % length


def sampled(left: Array, right: Array, rows: Array, columns: Array) -> Array:
    """Those entries of left @ right.T."""
    xp, size = backend_of(left).xp, rows.shape[0]
    # In row order, since rows are gathered.
    left, right = (xp.reshape(xp.reshape(each, (-1,)), each.shape) for each in (left, right))
    step = _GATHERED // max(left.shape[1], 1) + 1
    runs = [slice(first, min(first + step, size)) for first in range(0, max(size, 1), step)]
    ones = xp.ones_like(left[0, :])  # a product sums short rows twice as fast as vecdot does
    return xp.concat(
        [
            (xp.take(left, rows[run], axis=0) * xp.take(right, columns[run], axis=0)) @ ones
            for run in runs
        ]
    )


def from_factors(left: Array, right: Array) -> LowRank:
    """left @ right.T."""
    backend = backend_of(left)
    if left.shape[1] == 0:
        return LowRank(left, backend.full(0, 0.0, left), right.T)
    (Q, a), (W, b) = (backend.decompose(lambda x=x: backend.xp.linalg.qr(x)) for x in (left, right))  # type: ignore[misc]
    core = from_dense(a @ b.T)
    return LowRank(Q @ core.U, core.s, core.Vt @ W.T)


def from_dense(matrix: Array) -> LowRank:
    """Without the singular values that are rounding."""
    backend = backend_of(matrix)
    whole = LowRank(*backend.svd(matrix))
    return chosen(whole, whole.s > 4 * max(matrix.shape) ** 0.5 * backend.eps(matrix) * whole.s[0])


def chosen(x: LowRank, mask: Array) -> LowRank:
    """Some of its components."""
    backend = backend_of(x.s)
    index = backend.nonzero(mask)
    return LowRank(
        backend.take_columns(x.U, index), backend.take(x.s, index), backend.take(x.Vt, index)
    )


def moved(x: LowRank, backend: Backend, precision: str, factor: float) -> LowRank:
    """A copy, times the factor."""
    parts = (backend.adopt(part, backend_of(part), precision) for part in (x.U, factor * x.s, x.Vt))
    return LowRank(*(backend.xp.asarray(part, copy=True) for part in parts))
