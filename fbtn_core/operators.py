"""Sparse matrices for common uses of ``terms=``."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import scipy

from fbtn_core import inputs


def finite_differences(
    shape: int | Sequence[int], *, axes: Sequence[int] | None = None, pad: bool = False
) -> Any:
    """The differences of neighbouring entries of an array of this shape, as a sparse matrix.

    Parameters
    ----------
    axes : sequence of int, optional
        The differences along these axes are stacked in turn; all axes by default.
    pad : bool
        Add zero rows at each axis's far edge, so that each axis has one row per entry. Then
        ``GroupL2(np.tile(np.arange(size), len(axes)))`` gives isotropic total variation.
    """
    lengths = [inputs.whole_number("shape", each, 1) for each in np.atleast_1d(shape).tolist()]
    eye, blocks = scipy.sparse.eye_array, []
    for axis in np.lib.array_utils.normalize_axis_tuple(
        range(len(lengths)) if axes is None else axes, len(lengths), "axes"
    ):
        length = lengths[axis]
        step = eye(length - 1, length, k=1) - eye(length - 1, length)
        step.resize((length - (not pad), length))
        before, after = eye(math.prod(lengths[:axis])), eye(math.prod(lengths[axis + 1 :]))
        blocks.append(scipy.sparse.kron(scipy.sparse.kron(before, step, "csr"), after, "csr"))
    return scipy.sparse.vstack(blocks, format="csr")


def selection(groups: Iterable[Sequence[int]], size: int) -> tuple[Any, Any]:
    """A sparse matrix that lists the entries of each group in turn, and each row's group number.

    Groups may overlap. With ``C, labels = selection(groups, n)``, the overlapping group lasso is
    ``terms=[(GroupL2(labels), C)]``.
    """
    members = [np.atleast_1d(group) for group in groups]
    size = inputs.whole_number("size", size, 1)
    if not members or any(group.ndim != 1 or group.dtype.kind not in "iu" for group in members):
        raise ValueError("groups must be a list of non-empty lists of integer positions")
    columns = np.concatenate(members)
    if columns.min() < 0 or columns.max() >= size:
        raise ValueError(f"groups must hold positions from 0 to {size - 1}")
    rows = np.arange(len(columns))
    matrix = scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(len(rows), size))
    return matrix, np.repeat(np.arange(len(members)), [len(group) for group in members])
