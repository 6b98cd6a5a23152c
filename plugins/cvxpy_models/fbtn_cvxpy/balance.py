"""Balances the rotated cones ab ≥ ‖z‖², which conic forms write as a + b ≥ ‖(a - b, 2z)‖.

Where b is far smaller than a, as it is for 1/b ≤ a in small units, that form hides b. But a cone
is the same set for a/k and bk, so the model can be read again with the k that makes them alike.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from fbtn_core.extend import Array
from fbtn_cvxpy.affine import Affine
from fbtn_cvxpy.constraints import Values, cone_rows
from fbtn_cvxpy.tracing import now

_UNLIKE = 1e4  # a smaller ratio of the two sides hides nothing
_NEGLIGIBLE = 1e-3  # of its offset, or of the other cones' z: a z that has vanished


def balanced_rows(constraint: Any, factors: Array | None) -> Any:
    """The rows of a second-order cone constraint, with a over the factors and b times them."""
    rows = cone_rows(constraint)
    if factors is None:
        return rows
    k, head, first = factors[:, None], rows[:, :1], rows[:, 1:2]
    a, b = cp.multiply(0.5 / k, head + first), cp.multiply(0.5 * k, head - first)
    return cp.hstack([a + b, a - b, rows[:, 2:]])


class RotatedCones:
    """Those of one constraint of a conic form. Their `rows` have been balanced by the `factors`."""

    def __init__(self, rows: Affine, count: int, factors: Array | None) -> None:
        self._rows, self._count = rows, count
        self.factors = np.ones(count) if factors is None else factors

    def balanced(self, values: Values) -> Array:
        """The factors that balance them at this point."""
        rows, offsets = (
            now(each).reshape(self._count, -1)
            for each in (self._rows.value(values), self._rows.offset)
        )
        a, b = rows[:, 0] + rows[:, 1], rows[:, 0] - rows[:, 1]
        z, larger = np.linalg.norm(rows[:, 2:], axis=1), np.maximum(a, b)
        given = np.linalg.norm(offsets[:, 2:], axis=1)
        counts = z > _NEGLIGIBLE * np.maximum(given, z.max())
        smaller = np.maximum(np.minimum(a, b), z * z / larger)
        hides = counts & (larger > _UNLIKE * smaller)
        changes = np.where(hides, (larger / smaller) ** np.where(a > b, 0.5, -0.5), 1.0)
        return self.factors * changes


@np.errstate(all="ignore")
def better_factors(cones: Sequence[RotatedCones], values: Values) -> list[Array] | None:
    """None if no cone hides one of its sides."""
    factors = [each.balanced(values) for each in cones]
    changed = any(np.any(new != old.factors) for new, old in zip(factors, cones, strict=True))
    return factors if changed else None
