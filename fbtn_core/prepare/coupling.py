"""Checks the g and the ``terms=`` of a solve, and brings each term to flat vectors."""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from fbtn_core import inputs
from fbtn_core.backends import NUMPY, Array, LinearMap, host_view
from fbtn_core.linalg.maps import (
    Product,
    as_linear_map,
    check_entries,
    sparse_if_mostly_zeros,
)
from fbtn_core.parameter import Parameter
from fbtn_core.prepare.coupled import Coupled
from fbtn_core.prepare.flat import FlatProblem
from fbtn_core.prepare.placement import Placement
from fbtn_core.prox.base import Proximable, Shape, checked_term, image_shape
from fbtn_core.prox.box import Box
from fbtn_core.prox.norms import Zero
from fbtn_core.smooth.block_map import BlockMap
from fbtn_core.smooth.blocks import rows_elsewhere, source_of
from fbtn_core.support.keeper import kept

Pair = tuple[Proximable, LinearMap | None]

_ZERO = Zero()


def checked_g(g: Any) -> Proximable:
    """None, or SciPy's ``Bounds``, may stand for a term."""
    if g is None or isinstance(g, Proximable):
        return _ZERO if g is None else g
    if _is_from_scipy(g, "LinearConstraint"):
        raise TypeError("g cannot be a LinearConstraint; pass it as terms=[constraint]")
    return _box(g) if _is_from_scipy(g, "Bounds") else checked_term("g", g)


def _is_from_scipy(value: Any, name: str) -> bool:
    # Importing scipy.optimize takes longer than many a solve. Whoever built one has done it.
    module = sys.modules.get("scipy.optimize")
    return module is not None and isinstance(value, getattr(module, name, ()))


def _box(limits: Any) -> Box:
    """SciPy turns single numbers into arrays of one."""
    return Box(
        *(
            each.item() if np.size(each) == 1 else each
            for each in map(np.asarray, (limits.lb, limits.ub))
        )
    )


def listed_terms(terms: Any) -> list[Any]:
    if type(terms) in (list, tuple):
        return list(terms)
    if isinstance(terms, Proximable):
        raise TypeError("terms must be a list of pairs (h, C), such as [(h, None)]")
    return [terms] if _is_from_scipy(terms, "LinearConstraint") else list(terms or ())


def checked_pairs(terms: Any) -> list[Pair]:
    return [_checked_pair(pair, f"terms[{k}]") for k, pair in enumerate(listed_terms(terms))]


def are_same(pairs: Sequence[Pair], others: Sequence[Pair]) -> bool:
    return all(a[0] is b[0] and a[1] is b[1] for a, b in zip(pairs, others, strict=True))


def split_pair(pair: Any, name: str) -> tuple[Proximable, Any]:
    """h, and C as it was given."""
    if not (isinstance(pair, (tuple, list)) and len(pair) == 2):
        if not (_is_from_scipy(pair, "LinearConstraint") or _is_from_scipy(pair, "Bounds")):
            raise TypeError(
                f"{name} must be a pair (h, C), with C = None for the identity, "
                "or a LinearConstraint"
            )
        pair = _box(pair), getattr(pair, "A", None)
    h, given = pair
    if not isinstance(h, Proximable):
        h = _box(h) if _is_from_scipy(h, "Bounds") else checked_term(f"h of {name}", h)
    return h, given


def _checked_pair(pair: Any, name: str) -> Pair:
    h, given = split_pair(pair, name)
    given = given.value if isinstance(given, Parameter) else given
    if given is None:
        return h, None
    plain = type(given) is np.ndarray
    if (
        not plain
        and getattr(given, "ndim", None) == 2
        and (rows := rows_elsewhere(given)) is not None
    ):
        return h, BlockMap(source_of(given), rows)
    matrix = as_linear_map(f"C of {name}", given, vector_as_row=True)
    matrix = sparse_if_mostly_zeros(matrix)
    if matrix.home() is not None:  # any other operator waits for the arrays of the solve
        check_entries(f"C of {name}", host_view(matrix))
    return h, matrix


@kept
def placed_terms(
    h: Proximable, matrix: LinearMap | None, number: int, place: Placement
) -> list[Coupled]:
    """One for each part of h. C acts on the flat x, or else on each of its columns."""
    shape, like = place.shape, place.zeros
    if h is _ZERO:
        return [Coupled(_ZERO, None, shape, like)]
    if matrix is not None:
        rows, columns = matrix.shape
        if len(shape) == 2 and columns == shape[0] != math.prod(shape) and matrix.stored:
            matrix, shape = _on_each_column(matrix, shape[1]), (rows, shape[1])
        else:
            check_columns(f"terms[{number}]", columns, shape)
            if (
                matrix.keeps_shapes
                and len(shape) > 1 < len(matrix.in_shape)
                and shape != matrix.in_shape
            ):
                takes = f"takes the shape {matrix.in_shape}"
                raise ValueError(f"C of terms[{number}] {takes}, but x has shape {shape}")
            shape = image_shape(h, matrix, shape)
        unchecked, matrix = matrix.home() is None, place.moved(matrix)
        if unchecked:
            check_entries(f"C of terms[{number}]", matrix)
        elif place.guest.on_host:
            matrix = sparse_if_mostly_zeros(matrix)
    zeros = like if matrix is None else place.backend.full(math.prod(shape), 0.0, like)
    return [_opened(Coupled(part, matrix, shape, zeros)) for part in place.parts(h, like, shape)]


def check_columns(name: str, columns: int, shape: Shape) -> None:
    if columns != math.prod(shape):
        raise ValueError(f"C of {name} has {columns} columns, but x has shape {shape}")


def _opened(term: Coupled) -> Coupled:
    """With the matrix of a `composed` term outside it."""
    if (pair := term.h.composed()) is None:
        return term
    h, inner = pair
    matrix = inner if term.matrix is None else Product(inner, term.matrix, term.zeros)
    opened = Coupled(h, matrix, term.shape, term.backend.full(inner.shape[0], 0.0, term.zeros))
    opened.written, opened.inner = term, inner
    return opened


def placed_g(g: Proximable, place: Placement) -> list[Coupled]:
    """The first part stays g, and any others join the terms."""
    parts = placed_terms(g, None, 0, place)
    if not any(part.inner for part in parts):
        return parts
    parts = sorted(parts, key=lambda part: part.inner is not None)
    return placed_terms(_ZERO, None, 0, place) + parts if parts[0].inner else parts


@kept
def _on_each_column(matrix: LinearMap, columns: int) -> LinearMap:
    entries = matrix.sparse()
    if entries is None:
        entries = (matrix.home() or NUMPY).to_host(matrix.dense())
    return as_linear_map("C", scipy.sparse.kron(entries, scipy.sparse.eye_array(columns), "csc"))


def placed_duals(
    name: str, duals: Sequence[Any], shapes: Sequence[Shape], place: Placement
) -> list[Array]:
    """None if they come from a solve with no terms."""
    if not (len(duals) and shapes):
        return []
    arrays = [inputs.real_array(name, dual) for dual in duals]
    given = [tuple(each.shape) or (1,) for each in arrays]
    if given != list(shapes):
        raise ValueError(f"{name} have the shapes {given}, but the terms need {shapes}")
    return [place.bring(each) for each in arrays]


def start_duals(
    duals: Sequence[Any],
    of_parts: Sequence[Array],
    shapes: Sequence[Shape],
    problem: FlatProblem,
    place: Placement,
) -> list[Array]:
    """From those of a result, one for each term that the problem had before its presolve."""
    placed = placed_duals("warm_start.duals", duals, shapes, place)
    return problem.shared_out(
        placed, list(map(place.bring, of_parts if problem.fits(of_parts) else ()))
    )


def exported_duals(
    of_parts: Sequence[Array], shapes: Sequence[Shape], problem: FlatProblem, place: Placement
) -> tuple[list[Array], tuple[Array, ...]]:
    """The other way. Those of the parts are given only where a sum has been taken apart."""
    if len(of_parts) == len(shapes) and not any(problem.inners):
        return list(map(place.export, of_parts, shapes)), ()
    duals = list(map(place.export, problem.summed(of_parts), shapes))
    return duals, tuple(place.export(each, tuple(each.shape)) for each in of_parts)
