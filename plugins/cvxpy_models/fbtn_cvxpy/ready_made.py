"""Spots the problems that the matrix plugin has methods of their own for."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import fbtn_core as fbtn
from fbtn_core.extend import Array
from fbtn_cvxpy.blocks import Block
from fbtn_cvxpy.functions import Bounds, Kinks, Whole
from fbtn_cvxpy.losses import Residuals
from fbtn_cvxpy.tracing import uniform


class ReadyMade(NamedTuple):
    """A solver with its matrix, and what finds the multipliers of the blocks beside g."""

    solver: partial[fbtn.Result]
    duals: Callable[[fbtn.Result], dict[Block, Array]] = lambda _: {}
    takes_start: bool = True

    def solve(self, x0: Array | None, **keywords: Any) -> fbtn.Result:
        if x0 is not None and self.takes_start:
            keywords["x0"] = x0.reshape(self.solver.args[0].shape)
        return self.solver(**keywords)


def ready_made_for(blocks: Sequence[Block], slope: Array) -> ReadyMade | None:
    """For a function of the spectrum of x, and one or two of its entries."""
    if len(blocks) not in (2, 3) or any(block.columns is None for block in blocks):
        return None
    spectral, *others = sorted(blocks, key=lambda block: block.function.rank)
    whole, on_all = spectral.function, np.array_equal(spectral.columns, np.arange(len(slope)))  # type: ignore[arg-type]
    if not (isinstance(whole, Whole) and on_all) or spectral.offset.any():
        return None
    if len(others) == 2:
        bounds, distance = sorted(others, key=lambda block: not block.function.is_constraint)
        return None if slope.any() else _correlation(whole, bounds, distance)
    return _completion(whole, others[0], slope) or _graphical_lasso(whole, others[0], slope)


def _spread(block: Block, values: Array, others: float, shape: tuple[int, ...]) -> Array:
    matrix = np.full(block.matrix.shape[1], others)
    matrix[block.columns] = values
    return matrix.reshape(shape)


def _completion(whole: Whole, entries: Block, slope: Array) -> ReadyMade | None:
    loss = entries.function
    if not (whole.is_a("nuclear_norm") and isinstance(loss, Residuals) and loss.threshold is None):
        return None
    weight = uniform(loss.weight)
    if not (isinstance(weight, float) and weight > 0 and whole.weight > 0) or slope.any():
        return None
    seen = _spread(entries, -loss.offset, np.nan, whole.shape)
    return ReadyMade(partial(_plugin().complete_matrix, seen, whole.weight / (2 * weight)))


def _graphical_lasso(whole: Whole, entries: Block, slope: Array) -> ReadyMade | None:
    kinks = entries.function
    if not (whole.is_a("neg_log_det") and isinstance(kinks, Kinks)) or kinks.kink.any():
        return None
    tilt, penalty = (
        _spread(entries, (kinks.right + sign * kinks.left) / (2 * whole.weight), 0.0, whole.shape)
        for sign in (1, -1)
    )
    # The diagonal is positive, so its penalty is linear.
    S = slope.reshape(whole.shape) / whole.weight + tilt + np.diag(np.diag(penalty))
    solver = partial(_plugin().graphical_lasso, (S + S.T) / 2, (penalty + penalty.T) / 2)
    return ReadyMade(solver) if np.all(np.diag(S) > 0) else None


def _correlation(whole: Whole, diagonal: Block, distance: Block) -> ReadyMade | None:
    """The distance is a sum of squares. A plain norm has been squared by now."""
    bounds, order = diagonal.function, whole.shape[0]
    if not (whole.is_a("psd_cone") and isinstance(bounds, Bounds)):
        return None
    on_diagonal = np.array_equal(diagonal.columns, np.arange(order) * (order + 1))  # type: ignore[arg-type]
    if not (on_diagonal and np.all((bounds.lower == 1) & (bounds.upper == 1))):
        return None
    function = distance.function
    if not (isinstance(function, Residuals) and function.threshold is None):
        return None
    weight, offset = uniform(function.weight), function.offset
    if not (isinstance(weight, float) and weight > 0 and len(offset) == order**2):
        return None
    G = _spread(distance, -offset, 0.0, whole.shape)

    def duals(result: fbtn.Result) -> dict[Block, Array]:
        """The solver's are those of half the squared distance."""
        return {diagonal: -2 * weight * result.duals[0]}

    return ReadyMade(partial(_plugin().nearest_correlation, (G + G.T) / 2), duals, False)


def _plugin() -> Any:
    import fbtn_prox_matrix  # it is installed, since the model has one of its operators

    return fbtn_prox_matrix
