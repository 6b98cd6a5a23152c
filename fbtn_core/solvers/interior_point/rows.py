"""The matrices of all the terms, one below the other, on the host and in equilibrated units."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from fbtn_core.backends import NUMPY, Array, LinearMap
from fbtn_core.backends.dense import CHUNK_ENTRIES, DenseMap
from fbtn_core.linalg.identity import IdentityMap
from fbtn_core.linalg.stack import Stack
from fbtn_core.prepare.coupled import Coupled


class Rows:
    """Rows with a single entry are kept apart, since they only add to the diagonal of a system.

    Attributes
    ----------
    general : LinearMap
        The other rows, and first among them all that are `in_cones`.
    order : array
        The numbers of those rows, then of the single ones.
    """

    def __init__(
        self, terms: Sequence[Coupled], row_unit: Array, unit: Array, in_cones: Array
    ) -> None:
        self.size = size = len(unit)
        identity = IdentityMap(NUMPY, size, "float64")
        owns = [t.matrix if t.matrix is not None or t.pieces else identity for t in terms]
        matrices = [each for each in owns if each is not None]
        single = np.repeat([each is None for each in owns], [len(t.zeros) for t in terms])
        full = [each for each in matrices if each.sparse() is None]
        remote, dense = any(each.remote for each in full), size * sum(m.shape[0] for m in full)
        sparse = sum(getattr(each.sparse(), "nnz", 0) for each in matrices) + np.sum(single)
        self.general: LinearMap
        if remote or dense > max(sparse, size * sum(each.shape[0] for each in matrices) / 2):
            self._columns = np.tile(np.arange(size), np.count_nonzero(single) // size)
            self._values = row_unit[single] * unit[self._columns]
            self.general = Stack(matrices, row_unit[~single], unit)
            in_place = dense > CHUNK_ENTRIES and all(m.precision == "float64" for m in matrices)
            if in_cones.any():
                order = np.argsort(~in_cones[~single], kind="stable")
                self.general = DenseMap(NUMPY, self.general.dense()[order])
            elif not (remote or in_place):
                self.general = DenseMap(NUMPY, self.general.dense())
        else:
            whole = scipy.sparse.vstack([_entries(each or identity) for each in owns], "csr", float)
            lengths = np.diff(whole.indptr)
            whole.data *= np.repeat(row_unit, lengths) * unit[whole.indices]
            single = (lengths == 1) & ~in_cones
            first = whole.indptr[:-1][single]
            self._columns, self._values = whole.indices[first].astype(np.intp), whole.data[first]
            order = np.append(np.flatnonzero(in_cones), np.flatnonzero(~(single | in_cones)))
            self.general = NUMPY.sparse_map(whole[order].tocsc())
        self.count = self.general.shape[0]
        self.order = np.argsort(1 * single - in_cones, kind="stable")

    def image(self, x: Array) -> Array:
        return np.concatenate([self.general_image(x), self.single_image(x)])

    def adjoint(self, y: Array) -> Array:
        return self.general_adjoint(y[: self.count]) + self.single_adjoint(y[self.count :])

    def general_image(self, x: Array) -> Array:
        return self.general.apply(x)

    def general_adjoint(self, y: Array) -> Array:
        return self.general.adjoint(y)

    def single_image(self, x: Array) -> Array:
        return self._values * x[self._columns]

    def single_adjoint(self, y: Array) -> Array:
        return np.bincount(self._columns, self._values * y, self.size)

    def single_diagonal(self, weights: Array) -> Array:
        return self.single_adjoint(self._values * weights)


def _entries(matrix: LinearMap) -> Any:
    entries = matrix.sparse()
    return scipy.sparse.csr_array(matrix.dense() if entries is None else entries)
