"""Checks the ``terms=`` of a solve, and readies them for the method of multipliers."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import scipy

from fbtn_core import inputs
from fbtn_core.backends import NUMPY, Array, LinearMap
from fbtn_core.linalg.maps import as_linear_map, checked_column_norms
from fbtn_core.prepare.coupled import Coupled
from fbtn_core.prepare.placement import Placement
from fbtn_core.prox.base import Proximable, checked_term

Pair = tuple[Proximable, LinearMap | None]


def checked_pairs(terms: Iterable[tuple[Proximable, Any]] | None) -> list[Pair]:
    if isinstance(terms, Proximable):
        raise TypeError("terms must be a list of pairs (h, C), such as [(h, None)]")
    pairs: list[Pair] = []
    for number, pair in enumerate(terms or ()):
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(
                f"terms[{number}] must be a pair (h, C), with C = None for the identity"
            )
        h, name = checked_term(f"h of terms[{number}]", pair[0]), f"C of terms[{number}]"
        matrix = None if pair[1] is None else as_linear_map(name, pair[1])
        if matrix is not None:
            checked_column_norms(name, matrix)
        pairs.append((h, matrix))
    return pairs


def placed_term(pair: Pair, number: int, place: Placement, like: Array) -> Coupled:
    """C acts on the flattened x, or else on each column of a matrix x."""
    h, matrix = pair
    shape = place.shape
    if matrix is not None:
        rows, columns = matrix.shape
        if columns == math.prod(shape):
            shape = h.shape if h.shape is not None and math.prod(h.shape) == rows else (rows,)
        elif len(shape) == 2 and columns == shape[0] and matrix.stored:
            matrix, shape = _on_each_column(matrix, shape[1]), (rows, shape[1])
        else:
            raise ValueError(f"C of terms[{number}] has {columns} columns, but x has shape {shape}")
        matrix = matrix.to(place.backend, place.precision)
    return Coupled(
        place.nonsmooth(h, like, shape),
        matrix,
        shape,
        place.backend.full(math.prod(shape), 0.0, like),
    )


def _on_each_column(matrix: LinearMap, columns: int) -> LinearMap:
    entries = matrix.sparse()
    if entries is None:
        entries = (matrix.home() or NUMPY).to_host(matrix.dense())
    return as_linear_map("C", scipy.sparse.kron(entries, scipy.sparse.eye_array(columns), "csc"))


def placed_duals(duals: Sequence[Any], terms: Sequence[Coupled], place: Placement) -> list[Array]:
    """The multipliers of a warm start; zeros if it came from a solve with no terms."""
    if not (len(duals) and terms):
        return [term.zeros for term in terms]
    arrays = [inputs.real_array("warm_start.duals", dual) for dual in duals]
    given, wanted = [tuple(each.shape) for each in arrays], [term.shape for term in terms]
    if given != wanted:
        raise ValueError(f"warm_start.duals have the shapes {given}, but the terms need {wanted}")
    return [place.bring(each) for each in arrays]
