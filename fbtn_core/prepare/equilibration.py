"""Units for the rows and columns in which the matrices have entries of about one size."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from fbtn_core.backends import Array, backend_of
from fbtn_core.prepare.coupled import Coupled
from fbtn_core.prepare.entries import entries_of, is_editable
from fbtn_core.support.keeper import keep

_RUIZ_PASSES = 8  # where no exact balance exists, more of them only drive the units apart
_BALANCED = 4.0  # the passes end once the columns' squared norms are within this factor
_UNLIKE = 30.0  # units further apart than this may have misled Ruiz's iteration
_MOST_COLUMNS, _MOST_ENTRIES = 200, 200_000  # for the least squares, which are dense
_DATA_WEIGHT = 1e-3  # of a cost or a bound: they decide only what the matrices leave open
ROUNDED = 0.7  # a datum below this power of eps may be a zero that was rounded
OUTLIER = 1e3  # times the others: a larger datum says nothing about them
BIG_M = 1e7  # beside any smaller bound, a larger one is taken to hold nothing


def largest_bound(sizes: Array) -> float:
    """That which still tells the scale, among bounds of these sizes as the user wrote them."""
    return BIG_M if (sizes <= BIG_M).any() else float(np.finfo(sizes.dtype).max)


def equilibrated(
    diagonal: Array, gradient: Array, terms: Sequence[Coupled]
) -> tuple[Array, list[Array]]:
    """The units of x, and those of each term's rows. f has this gradient and Hessian diagonal."""
    backend, size = backend_of(diagonal), diagonal.shape[0]
    # Bounds and weights play no part in this, so it serves for as long as the matrices do.
    ties = (each for term in terms for each in (term.matrix, None if term.by_entry else term.h))
    key = _ruiz, diagonal.tobytes() if backend.xp is np else diagonal, *ties
    unit, found = keep(key, lambda: _ruiz(diagonal, terms, backend.xp.ones_like(diagonal)))
    row_units = list(found)
    rows = sum(term.zeros.shape[0] for term in terms)
    small = size <= _MOST_COLUMNS and size * rows <= _MOST_ENTRIES
    if not (small and backend.largest(unit) > _UNLIKE * backend.least(unit)):
        return unit, row_units
    if backend.xp is not np or not all(t.matrix is None or is_editable(t) for t in terms):
        return unit, row_units
    return _ruiz(diagonal, terms, _by_logarithms(diagonal, gradient, terms) ** 2)


def _by_logarithms(diagonal: Array, gradient: Array, terms: Sequence[Coupled]) -> Array:
    """Curtis and Reid's least squares on the logarithms, which no change of units can mislead.

    Ruiz's iteration is content once each row and column has one large entry, so along a chain
    of rows its errors multiply. The bounds are one more column here, and the costs one more row.
    """
    size, rounding = len(diagonal), backend_of(diagonal).eps(diagonal) ** ROUNDED
    tables = [np.array([np.append(np.sqrt(diagonal), 0), np.append(abs(gradient), 0)])]
    shares = [np.array([1.0, _DATA_WEIGHT])]
    levels = abs(np.concatenate([[], *(each for term in terms for each in term.levels)]))
    most = largest_bound(levels[levels > rounding])
    for term in terms:
        table, (row, column, value) = np.zeros((len(term.zeros), size + 1)), entries_of(term)
        labels = term.labels
        np.maximum.at(table, (labels[row], column), abs(value))
        for level in (np.abs(each, dtype=float) for each in term.levels):
            np.maximum.at(table[:, size], labels, np.where(level <= most, level, 0.0))
        tables.append(table)
        shares.append(np.ones(len(table)))
    table = np.concatenate(tables, dtype=float)
    for data in (table[1], table[:, size]):
        data[data < rounding * min(data.max(), 1.0)] = 0.0
    weights = (table > 0) * np.concatenate(shares)[:, None]
    weights[:, size] *= _DATA_WEIGHT
    logs = np.log(np.where(table > 0, table, 1.0))
    means = weights / np.maximum(weights.sum(axis=1, keepdims=True), _DATA_WEIGHT**2)
    laplacian = np.diag(weights.sum(axis=0) + _DATA_WEIGHT**3) - weights.T @ means
    misfit = (weights * (logs - np.vecdot(means, logs)[:, None])).sum(axis=0)
    found = np.linalg.solve(laplacian, -misfit)[:size]
    limit = np.log(np.finfo(diagonal.dtype).max) / 8
    return np.exp(np.clip(found - found.mean(), -limit, limit)).astype(diagonal.dtype)


def _ruiz(diagonal: Array, terms: Sequence[Coupled], unit: Array) -> tuple[Array, list[Array]]:
    """From these squared units, in the Euclidean norm, with a root of the Hessian as more rows."""
    backend = backend_of(diagonal)
    xp, size = backend.xp, diagonal.shape[0]
    squared = [None if term.matrix is None else term.squared for term in terms]
    coupled = [k for k, each in enumerate(squared) if each is not None]

    def usable(squares: Array) -> Array:
        return xp.where(squares > 0, squares, 1.0)

    def row_weights(k: int, weights: Array) -> Array:
        products: tuple[Callable[[Array], Array], ...] | None = squared[k]
        return 1 / usable(terms[k].pooled(weights if products is None else products[0](weights)))

    # The passes work on the squares of the units. Flat entries leave the Hessian no rows to count.
    curved_entries = max(int(xp.count_nonzero(diagonal)), 1)
    rows = {k: row_weights(k, unit) for k in coupled}
    for _ in range(_RUIZ_PASSES):
        curved = diagonal * unit
        squares = curved / (backend.total(curved) / curved_entries or 1.0)
        squares = sum((squared[k][1](rows[k]) * unit for k in coupled), squares)  # type: ignore[index]
        squares = usable(squares / (backend.total(squares) / size or 1.0))
        unit = unit / xp.sqrt(squares)
        if backend.largest(squares) * backend.largest(1 / squares) < _BALANCED:
            break
        rows = {k: xp.sqrt(rows[k] * row_weights(k, unit)) for k in coupled}
    return xp.sqrt(unit), [xp.sqrt(row_weights(k, unit)) for k in range(len(terms))]
