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

_DENSE_SHARE = 0.4  # of their entries, from which sparse rows are faster written out


class Rows:
    """Rows with a single entry are kept apart, since they only add to the diagonal of a system.

    None among the `matrices` stands for the identity. Rows that are `turned` always count as
    general, and any that this mask has beyond the matrices are empty.

    Attributes
    ----------
    general : LinearMap
        The other rows.
    order : array
        The numbers of those rows, then of the single ones.
    """

    def __init__(
        self, matrices: Sequence[LinearMap | None], row_unit: Array, unit: Array, turned: Array
    ) -> None:
        self.size = size = len(unit)
        identity = IdentityMap(NUMPY, size, "float64")
        heights = [size if each is None else each.shape[0] for each in matrices]
        if spare := len(turned) - sum(heights):
            matrices = [*matrices, NUMPY.sparse_map(scipy.sparse.csc_array((spare, size)))]
            heights.append(spare)
        pairs = zip(matrices, np.split(turned, np.cumsum(heights)[:-1]), strict=True)
        owns = [identity if each is None and own.any() else each for each, own in pairs]
        stored = [each for each in owns if each is not None]
        single = np.repeat([each is None for each in owns], heights)
        full = [each for each in stored if each.sparse() is None]
        remote, dense = any(each.remote for each in full), size * sum(m.shape[0] for m in full)
        sparse = sum(getattr(each.sparse(), "nnz", 0) for each in stored) + np.sum(single)
        self.general: LinearMap
        if remote or dense > max(sparse, size * sum(each.shape[0] for each in stored) / 2):
            self._columns = np.tile(np.arange(size), np.count_nonzero(single) // size)
            self._values = row_unit[single] * unit[self._columns]
            self.general = Stack(stored, row_unit[~single], unit)
            in_place = dense > CHUNK_ENTRIES and all(m.precision == "float64" for m in stored)
            if turned.any() or not (remote or in_place):
                self.general = DenseMap(NUMPY, self.general.dense())
        else:
            whole = scipy.sparse.vstack([by_rows(each or identity) for each in owns], "csr", float)
            lengths = np.diff(whole.indptr)
            whole.data *= np.repeat(row_unit, lengths) * unit[whole.indices]
            single = (lengths == 1) & ~turned
            first = whole.indptr[:-1][single]
            self._columns, self._values = whole.indices[first].astype(np.intp), whole.data[first]
            rest = whole[np.flatnonzero(~single)]
            if rest.nnz > _DENSE_SHARE * rest.shape[0] * size:
                self.general = DenseMap(NUMPY, rest.toarray())
            else:
                self.general = NUMPY.sparse_map(rest.tocsc())
        self.count = self.general.shape[0]
        self.order = np.argsort(single, kind="stable")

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


def by_rows(matrix: LinearMap) -> Any:
    entries = matrix.sparse()
    return scipy.sparse.csr_array(matrix.dense() if entries is None else entries)
