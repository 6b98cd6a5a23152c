"""Factorises a sparse quasi-definite matrix again and again, as its values change on one pattern.

Such a matrix has an LDL' factorisation in any symmetric order, so the order is chosen once.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy

from fbtn_core.backends import Array
from fbtn_core.errors import FactorizationError


class SuperLUFactor:
    """SciPy's LU, with the interface of `LinearSolver.quasidefinite`.

    It leaves the diagonal only for a pivot below the `threshold` times the rest of its column.
    """

    def __init__(self, upper: Any, threshold: float = 0.0) -> None:
        self._threshold = threshold
        numbered = upper.copy()
        numbered.data = np.arange(1.0, upper.nnz + 1)
        self._whole = scipy.sparse.csc_array(numbered + scipy.sparse.triu(numbered, 1).T)
        self._source = self._whole.data.astype(np.intp) - 1
        self._order = np.argsort(self._factorise(upper, "MMD_AT_PLUS_A").perm_c)
        self._whole.data = self._source + 1.0
        self._whole = scipy.sparse.csc_array(self._whole[self._order][:, self._order])
        self._whole.sort_indices()
        self._source = self._whole.data.astype(np.intp) - 1
        self.update(upper)

    def _factorise(self, upper: Any, ordering: str) -> Any:
        self._whole.data = upper.data[self._source]
        symmetric = {"diag_pivot_thresh": self._threshold, "options": {"SymmetricMode": True}}
        try:
            return scipy.sparse.linalg.splu(self._whole, ordering, **symmetric)
        except RuntimeError as error:
            raise FactorizationError(str(error)) from None

    def update(self, upper: Any) -> None:
        self._factor = self._factorise(upper, "NATURAL")

    def solve(self, rhs: Array) -> Array:
        x = np.empty_like(rhs)
        x[self._order] = self._factor.solve(rhs[self._order])
        return x
