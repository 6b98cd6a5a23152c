"""Which problems the interior-point method can take, and on which it is the faster choice."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fbtn_core import cost
from fbtn_core.backends import NUMPY, LinearMap, all_zero
from fbtn_core.linalg.maps import cheap_to_copy
from fbtn_core.prepare.coupled import Coupled
from fbtn_core.prepare.entries import entries_of
from fbtn_core.prepare.flat import FlatProblem
from fbtn_core.prox.conic import Role

_TINY, _SMALL = 30, 200  # unknowns with which no working set pays; beside curves, the second
# A step beside semidefinite cones may take so many multiplications. Turning an entry is so many.
_SEMIDEFINITE, _TURNING = 2e9, 250
_AFFORDABLE = 2000  # the order of a system whose factorisation takes a fraction of a second
_PRODUCTS = 300  # a factorisation that costs no more beats CG beside a curve


def can_link(problem: FlatProblem) -> bool:
    return problem.backend.xp is NUMPY.xp and all(map(_can_link, problem.parts))


def _can_link(term: Coupled) -> bool:
    return term.conic is not None and (term.matrix is None or term.matrix.stored)


def is_affordable(problem: FlatProblem) -> bool:
    """Whether its steps are sure to be cheap, even where they are not the fastest way."""
    size, rows = len(problem.zeros), sum(len(term.zeros) for term in problem.terms)
    order = size if problem.diagonal is None else min(size, rows)
    copies = all(cheap_to_copy(term.matrix) for term in problem.terms if term.matrix)
    return order <= _AFFORDABLE and copies and not _has(problem.parts, Role.SEMIDEFINITE)


def beats_working_sets(problem: FlatProblem) -> bool:
    """Whether the working sets of the augmented Lagrangian would not be faster.

    They are with a few rows beside a dense Hessian, or a few bounded rows that hold a sparse x.
    Beside cones and a loss, rows that only pick entries do not count, as in overlapping groups.
    Exponential and power cones have no working sets, and nor have semidefinite ones.
    """
    size = problem.zeros.shape[0]
    *terms, own = problem.parts
    matrices = [term.matrix for term in terms if term.matrix is not None]
    product = sum(matrix.work for matrix in matrices)
    # Bounds that were written as rows mark a program, whose x is seldom sparse.
    rows = sum(term.zeros.shape[0] for term in problem.whole.terms)
    if _has(problem.parts, Role.SEMIDEFINITE):
        return _has_cheap_steps(problem.parts, size)
    if own.pieces is None or not all(term.pieces for term in terms):
        if _has(terms, Role.BOUNDED):
            return True
        if _is_curve_over_rows(problem) and cost.cholesky(rows) <= _PRODUCTS * product:
            return True
        if not all(map(cheap_to_copy, matrices)):  # as each step does, to turn the cones' rows
            return False
        tying = rows if problem.f.lipschitz == 0 else sum(map(_tying_rows, matrices))
        small = _SMALL if _has(problem.parts, Role.CURVE, Role.EVEN_CURVE) else _TINY
        return size <= small or 2 * tying > size
    dense = product + problem.sample.hessian.work > rows * size / 5
    if not (dense and 2 * rows <= size):
        return True
    flat = problem.diagonal is not None and all_zero(own.pieces.ridge, problem.diagonal)
    return problem.diagonal is not None and not (flat and all(term.is_box for term in terms))


def _is_curve_over_rows(problem: FlatProblem) -> bool:
    """As in maximum entropy. x has no zeros, and each step needs only a system of the rows."""
    is_curve = _has([problem.own], Role.CURVE, Role.EVEN_CURVE)
    return is_curve and problem.diagonal is not None and all(t.pieces for t in problem.terms)


def _has_cheap_steps(terms: Sequence[Coupled], size: int) -> bool:
    """Beside semidefinite cones, each of which fills its rows in all the columns that it has."""
    work = size**3 / 3
    for term in terms:
        if work > _SEMIDEFINITE or (term.matrix is not None and not cheap_to_copy(term.matrix)):
            work += len(term.zeros) * size * (size / 2 + _TURNING)
            continue
        (row, column, _), labels = entries_of(term), term.labels
        heights = np.bincount(labels)
        used = np.unique(labels[row].astype(np.int64) * size + column)
        widths = np.bincount(used // size, minlength=len(heights))
        work += float((heights * widths) @ (widths / 2 + _TURNING))
    return work <= _SEMIDEFINITE


def _has(terms: Sequence[Coupled], *roles: Role) -> bool:
    return any(np.any(term.conic.role == role) for term in terms if term.conic for role in roles)


def _tying_rows(matrix: LinearMap) -> int:
    entries = matrix.sparse()
    return matrix.shape[0] if entries is None else int(np.sum(np.bincount(entries.indices) > 1))
