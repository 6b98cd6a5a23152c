"""Reflects the first of the `Rows` within their blocks, anew for each Newton system."""

from __future__ import annotations

import copy
from typing import cast

import numpy as np
import scipy

from fbtn_core.backends import NUMPY
from fbtn_core.backends.dense import DenseMap
from fbtn_core.linalg.eigenform import Eigenform, Reflections
from fbtn_core.linalg.segments import Segments
from fbtn_core.solvers.interior_point.rows import Rows


class Turning:
    """Sparse rows get zeros where any row of their block has an entry, so one pattern serves."""

    def __init__(self, rows: Rows, blocks: Segments) -> None:
        self._rows, self._count = rows, len(blocks.labels)
        self._entries = entries = rows.general.sparse()
        if entries is None:
            return
        labels = np.append(blocks.labels, blocks.count + np.arange(rows.count - self._count))
        members = scipy.sparse.csc_array((np.ones(rows.count), (labels, np.arange(rows.count))))
        given, shared = entries.tocoo(), (members.T @ (members @ abs(entries))).tocoo()
        values = np.append(given.data, 0 * shared.data)
        places = np.hstack([given.coords, shared.coords])
        self._entries = scipy.sparse.csc_array((values, places), entries.shape)
        pattern = self._entries.tocoo()
        self._moved = np.flatnonzero(pattern.row < self._count)
        self._row = pattern.row[self._moved]
        # Each column of each block is reflected as a vector of its own.
        keys = labels[self._row] + blocks.count * pattern.col[self._moved].astype(np.int64)
        distinct, vectors = np.unique(keys, return_inverse=True)
        self._vectors = Segments(vectors, len(distinct))

    def turned(self, form: Eigenform) -> Rows:
        """In the basis of its eigenvectors."""
        twin = copy.copy(self._rows)
        if self._entries is None:
            entries = self._rows.general.dense().copy()
            entries[: self._count] = form.unrotate(entries[: self._count])
            twin.general = DenseMap(NUMPY, entries)
        else:
            entries = self._entries.copy()
            for each in cast(list[Reflections], form.rotations):
                spread = Reflections(self._vectors, each.normals[self._row])
                entries.data[self._moved] = spread.apply(entries.data[self._moved])
            twin.general = NUMPY.sparse_map(entries)
        return twin
