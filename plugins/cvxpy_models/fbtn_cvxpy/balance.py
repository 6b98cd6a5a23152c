"""Balances the rotated cones ab ≥ ‖z‖², which conic forms write as a + b ≥ ‖(a - b, 2z)‖.

Where b is far smaller than a, as it is for 1/b ≤ a in small units, that form hides b. But a cone
is the same set for a/k and bk, so the model can be read again with the k that makes them alike.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

import fbtn_core as fbtn
from fbtn_core.extend import Array
from fbtn_cvxpy.affine import Affine
from fbtn_cvxpy.constraints import Values, cone_rows
from fbtn_cvxpy.tracing import now

_UNLIKE = 1e4  # a smaller ratio of the two sides hides nothing
_BROKEN = 1e-6  # of ‖z‖²: a product ab that falls short by more is not what the model asks for
_ROUNDING = 1e-14  # of the larger side: the error of the smaller one
_NEGLIGIBLE = 1e-3  # of its offset, or of the other cones' z: a z that has vanished
_LEAST = 1e-9  # a z below this share of the larger side is rounding, and so is that side beside x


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

    def judged(self, values: Values, size: float) -> tuple[Array, bool]:
        """The factors that balance them at a point of this size, and whether any is broken."""
        rows, offsets = (
            now(each).reshape(self._count, -1)
            for each in (self._rows.value(values), self._rows.offset)
        )
        a, b = rows[:, 0] + rows[:, 1], rows[:, 0] - rows[:, 1]
        z, larger = np.linalg.norm(rows[:, 2:], axis=1), np.maximum(a, b)
        given = np.linalg.norm(offsets[:, 2:], axis=1)
        unbalanced = np.maximum(a * self.factors, b / self.factors)
        is_clear = (z > _LEAST * unbalanced) & (unbalanced > _LEAST * size)
        counts = (z > _NEGLIGIBLE * np.maximum(given, z.max())) & (is_clear | (given > 0))
        smaller = np.maximum(np.minimum(a, b), z * z / larger)
        hides = counts & (larger > _UNLIKE * smaller)
        shortfall = np.maximum(z * z - a * b, 0.0) + _ROUNDING * larger**2
        changes = np.where(hides, (larger / smaller) ** np.where(a > b, 0.5, -0.5), 1.0)
        return self.factors * changes, bool(np.any(hides & (shortfall > _BROKEN * z * z)))


@np.errstate(all="ignore")
def better_factors(
    cones: Sequence[RotatedCones], values: Values, result: fbtn.Result
) -> list[Array] | None:
    """None if no cone casts doubt on the point, or has kept the solver from converging."""
    size = float(abs(result.x).max())
    factors, broken = zip(*(each.judged(values, size) for each in cones), strict=True)
    changed = any(np.any(new != old.factors) for new, old in zip(factors, cones, strict=True))
    return list(factors) if any(broken) or (changed and not result.converged) else None
