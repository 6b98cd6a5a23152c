"""Spots the problems that the matrix plugin has methods of their own for."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

import fbtn_core as fbtn
from fbtn_core.extend import Array
from fbtn_cvxpy.blocks import Block
from fbtn_cvxpy.functions import Kinks, Whole, uniform
from fbtn_cvxpy.losses import Residuals


def ready_made(blocks: Sequence[Block], slope: Array) -> partial[fbtn.Result] | None:
    """The solver with its data, for a function of the spectrum of x and one of its entries."""
    if len(blocks) != 2:
        return None
    spectral, entries = sorted(blocks, key=lambda block: block.function.rank)
    whole, on_all = spectral.function, np.arange(len(slope))
    if entries.columns is None or spectral.columns is None or spectral.offset.any():
        return None
    if not (isinstance(whole, Whole) and np.array_equal(spectral.columns, on_all)):
        return None

    def spread(values: Array, others: float) -> Array:
        matrix = np.full(len(slope), others)
        matrix[entries.columns] = values
        return matrix.reshape(whole.shape)

    other: Any = entries.function
    if whole.is_a("nuclear_norm") and isinstance(other, Residuals) and other.threshold is None:
        weight = uniform(other.weight)
        if isinstance(weight, float) and weight > 0 and whole.weight > 0 and not slope.any():
            seen = spread(-other.offset, np.nan)
            return partial(_plugin().complete_matrix, seen, whole.weight / (2 * weight))
    if whole.is_a("neg_log_det") and isinstance(other, Kinks) and not other.kink.any():
        # The diagonal is positive, so its penalty is linear.
        tilt, penalty = (spread((other.right + sign * other.left) / 2, 0.0) for sign in (1, -1))
        S = (slope.reshape(whole.shape) + tilt + np.diag(np.diag(penalty))) / whole.weight
        if np.all(np.diag(S) > 0):
            return partial(
                _plugin().graphical_lasso, (S + S.T) / 2, (penalty + penalty.T) / (2 * whole.weight)
            )
    return None


def _plugin() -> Any:
    import fbtn_prox_matrix  # it is installed, since the model has one of its operators

    return fbtn_prox_matrix
