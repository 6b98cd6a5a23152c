"""Writes the rows of cones anew for each Newton system, so that its weights stay diagonal."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import scipy

from fbtn_core.backends import NUMPY, Array, LinearMap
from fbtn_core.backends.dense import CHUNK_ENTRIES, DenseMap
from fbtn_core.backends.sparse import with_values
from fbtn_core.linalg.eigenform import Reflections
from fbtn_core.linalg.segments import Segments
from fbtn_core.solvers.interior_point.cones import ConePairs
from fbtn_core.solvers.interior_point.matrix_rows import MatrixRows
from fbtn_core.solvers.interior_point.rows import Rows, by_rows
from fbtn_core.solvers.interior_point.semidefinite import MatrixPairs
from fbtn_core.solvers.interior_point.tangents import Tangents

_MOST_FILL = 32  # times the entries of sparse rows


class TooFull(Exception):
    """Turning would fill the sparse rows."""


class Turning:
    """Reflects the rows `in_cones` within their cones, and adds up those of the tangents.

    Sparse rows get zeros wherever they may get an entry, so that one pattern serves. The
    `matrices` come with their rows.
    """

    def __init__(
        self,
        rows: Rows,
        cones: ConePairs | None,
        in_cones: Array,
        tangents: Tangents | None,
        matrices: Sequence[tuple[MatrixPairs, Array]],
    ) -> None:
        self._rows, self._cones, self._in_cones, self._tangents = rows, cones, in_cones, tangents
        self._matrices = MatrixRows(by_rows(rows.general), matrices) if matrices else None
        self._entries = given = self._matrices.rest if self._matrices else rows.general.sparse()
        if given is None:
            self._dense = rows.general.dense()
            self._sources: Array = tangents and self._dense[tangents.sources]
            return
        self._entries = self._padded(given.tocsr())
        pattern = self._entries.tocoo()
        if cones:
            self._reflected, self._cone_row = _among(in_cones, pattern.row, rows.count)
            # Each column of each block is reflected as a vector of its own.
            keys = pattern.col[self._reflected].astype(np.int64) * cones.count
            distinct, vectors = np.unique(
                keys + cones.blocks.labels[self._cone_row], return_inverse=True
            )
            self._vectors = Segments(vectors, len(distinct))
        if tangents:
            self._added, self._tangent_row = _among(tangents.rows, pattern.row, rows.count)
            lines, columns = given.tocsr(), pattern.col[self._added]
            lines.sort_indices()
            sources = tangents.sources[:, self._tangent_row]
            self._sources = np.array([lines[e, columns] if len(e) else e for e in sources])

    def _padded(self, given: Any) -> Any:
        count, cones, tangents = self._rows.count, self._cones, self._tangents
        sizes, parts = abs(given), [given.tocoo()]
        if cones:
            members = _pattern(cones.blocks.labels, self._in_cones, (cones.count, count))
            shared = members @ sizes
            fill = np.diff(members.indptr) @ np.diff(shared.indptr).astype(float)
            if fill > max(_MOST_FILL * given.nnz, CHUNK_ENTRIES):
                raise TooFull
            parts.append((members.T @ shared).tocoo())
        if tangents:
            used = np.ones(tangents.sources.shape, bool)
            used[0] = tangents.factors[0] != 0
            rows = np.broadcast_to(tangents.rows, used.shape)[used]
            parts.append((_pattern(rows, tangents.sources[used], (count, count)) @ sizes).tocoo())
        values = np.concatenate([parts[0].data, *(0 * each.data for each in parts[1:])])
        places = np.hstack([each.coords for each in parts])
        return scipy.sparse.csc_array((values, places), given.shape)

    def turned(self) -> Rows:
        """As the cones and the tangents are now."""
        twin, general = copy.copy(self._rows), self._general()
        twin.general = self._matrices.turned(general) if self._matrices else general
        return twin

    def _general(self) -> LinearMap:
        cones, tangents = self._cones, self._tangents
        if self._entries is None:
            entries = self._dense.copy()
            if cones:
                entries[self._in_cones] = cones.compliance.unrotate(entries[self._in_cones])
            if tangents:
                entries[tangents.rows] = np.einsum("kr,krc->rc", tangents.factors, self._sources)
            return DenseMap(NUMPY, entries)
        values = self._entries.data.copy()
        for each in cast(list[Reflections], cones.compliance.rotations) if cones else ():
            spread = Reflections(self._vectors, each.normals[self._cone_row])
            values[self._reflected] = spread.apply(values[self._reflected])
        if tangents:
            factors = tangents.factors.take(self._tangent_row, axis=1)
            values[self._added] = np.einsum("ke,ke->e", factors, self._sources)
        return NUMPY.sparse_map(with_values(self._entries, values))


def _pattern(rows: Array, columns: Array, shape: tuple[int, int]) -> Any:
    return scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape)


def _among(chosen: Array, row_of_entry: Array, count: int) -> tuple[Array, Array]:
    """The entries in the chosen rows, and for each the place of its row among those."""
    places = np.full(count, -1)
    places[chosen] = np.arange(len(chosen))
    entries = np.flatnonzero(places[row_of_entry] >= 0)
    return entries, places[row_of_entry[entries]]
