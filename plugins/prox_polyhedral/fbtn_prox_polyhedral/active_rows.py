"""The gradient in linear constraints that hold with equality at a solution."""

from typing import Any

import numpy as np
import scipy

from fbtn_core.extend import Array, Outer, Tangent, as_linear_map
from fbtn_prox_polyhedral.host import fetch

_NEAR = 1e-7  # of the numbers in a row: a smaller slack is rounding


def host_rows(matrix: Any) -> Any:
    stored = as_linear_map("A", matrix, vector_as_row=True)
    entries = stored.sparse()
    return (
        fetch(stored.dense()) if entries is None else scipy.sparse.csr_array(entries, dtype=float)
    )


def is_active(rows: Any, bounds: Any, tangent: Tangent) -> Array:
    """Which inequalities hold with equality, and go on doing so."""
    z, dz, sizes = tangent.z.ravel(), tangent.dz.ravel(), abs(rows).sum(axis=1)
    reach = abs(z).max() + tangent.gamma * abs(tangent.y).max()
    pace = abs(dz).max() + tangent.gamma * abs(tangent.dy).max()
    is_tight = np.asarray(bounds) - rows @ z <= _NEAR * sizes * reach
    return is_tight & (abs(rows @ dz) <= _NEAR * sizes * pace)


def row_gradients(rows: Any, active: Array, tangent: Tangent) -> tuple[Outer, Array]:
    """Those in the rows and in their right-hand sides. Dependent rows share evenly."""
    z, y, dz, dy = (each.ravel() for each in tangent[:4])
    chosen, multipliers = rows[np.flatnonzero(active)], np.zeros((len(active), 2))
    if scipy.sparse.issparse(chosen):
        options = {"atol": 1e-14, "btol": 1e-14, "maxiter": 20 * len(z)}
        found = [scipy.sparse.linalg.lsmr(chosen.T, each, **options)[0] for each in (y, dy)]
        multipliers[active] = np.transpose(found)
    else:
        multipliers[active] = np.linalg.lstsq(chosen.T, np.column_stack([y, dy]))[0]
    return Outer(multipliers, np.column_stack([dz, z])), -multipliers[:, 1]
