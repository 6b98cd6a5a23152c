"""Matrix completion with the nuclear norm."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

import fbtn_core as fbtn
from fbtn_core.extend import (
    Array,
    Backend,
    Bounded,
    Diagonal,
    Point,
    SmoothTerm,
    backend_of,
    follow,
    is_sparse,
    nonnegative,
    real_array,
    require_memory,
    warn_if_unfinished,
)
from fbtn_prox_matrix import low_rank
from fbtn_prox_matrix.factored import completions
from fbtn_prox_matrix.keywords import given_start, needs_solve
from fbtn_prox_matrix.low_rank import LowRank
from fbtn_prox_matrix.named import NuclearNorm
from fbtn_prox_matrix.seen import checked_entries, seen_on, with_gaps

_COPIES = 16  # dense arrays of the size of M that `solve` holds
_ADVICE = "Complete fewer rows and columns, or pass factored=True with the default method"


def complete_matrix(
    M: Any, weight: float, *, factored: bool = False, **keywords: Any
) -> fbtn.Result:
    """Minimise Σ over the seen entries of (X - M)²/2, plus weight times the nuclear norm of X.

    Parameters
    ----------
    M : array or sparse matrix
        NaN, a mask or pandas' NA marks a missing entry. Of a sparse matrix the stored entries are
        seen, zeros included.
    factored : bool
        Return ``x`` as a `LowRank`, so that no array of the size of M is needed.
    **keywords
        Those of ``solve``; the start may be a `LowRank`. With ``terms``, ``options``, or another
        ``method`` or ``linear_solver``, the work is done on dense matrices.
    """
    weight = nonnegative("weight", weight)
    dense = needs_solve(keywords) or weight == 0
    if (dense or not factored) and (is_sparse(M) or isinstance(M, np.ndarray)):
        require_memory("M", tuple(M.shape), str(M.dtype), _ADVICE, _COPIES if dense else 3)
    matrix = checked_entries(M)
    if not dense:
        return warn_if_unfinished(_in_factors(matrix, weight, factored, keywords))
    if isinstance(start := given_start(dict(keywords))[1], LowRank):
        keywords["x0"] = start.toarray()
    result = fbtn.solve(_SeenSquares(with_gaps(matrix)), NuclearNorm(weight), **keywords)
    return dataclasses.replace(result, x=low_rank.from_dense(result.x)) if factored else result


def _in_factors(matrix: Any, weight: float, factored: bool, keywords: Any) -> fbtn.Result:
    like, (name, start) = matrix.data if is_sparse(matrix) else matrix, given_start(keywords)
    home, shape = backend_of(like), tuple(matrix.shape)
    precision = home.precision(like) or "float64"
    # In units of the largest entry, fourth powers neither overflow nor vanish.
    unit = 2.0 ** math.frexp(home.largest(home.xp.where(home.xp.isnan(like), 0.0, like)))[1]
    if start is None:
        start = low_rank.from_factors(*(home.full((size, 0), 0.0, like) for size in shape))
    start = start if isinstance(start, LowRank) else real_array(name, start)
    if tuple(start.shape) != shape:
        raise ValueError(f"{name} has shape {tuple(start.shape)}, but M has {shape}")

    def route(backend: Backend, tol: float) -> Iterator[Bounded]:
        x = start if isinstance(start, LowRank) else low_rank.from_dense(start)
        x, seen = (
            low_rank.moved(x, backend, precision, 1 / unit),
            seen_on(matrix * (1 / unit), backend),
        )
        for point in completions(seen, x, weight / unit, tol):
            point.objective *= unit * unit
            yield point

    def exported(x: LowRank) -> Any:
        x = low_rank.moved(x, home, precision, unit)
        return x if factored else x.toarray()

    result = follow(route, like, exported, name="factored_completion", **keywords)
    return dataclasses.replace(result, x=exported(result.x))


class _SeenSquares(SmoothTerm):
    quadratic = has_conjugate = True
    lipschitz = 1.0

    def __init__(self, matrix: Array) -> None:
        backend = self.home = backend_of(matrix)
        xp = backend.xp
        self.shape, self.precision = tuple(matrix.shape), backend.precision(matrix)
        entries = xp.reshape(matrix, (-1,))
        self.seen = backend.as_real(~xp.isnan(entries), entries)
        self.targets = xp.where(xp.isnan(entries), 0.0, entries)

    def at(self, x: Array) -> Point:
        return _SeenPoint(self, x)


class _SeenPoint(Point):
    def __init__(self, term: _SeenSquares, x: Array) -> None:
        super().__init__(term, x)
        self.gradient = term.seen * x - term.targets
        self.value = backend_of(x).dot(self.gradient, self.gradient) / 2
        self.hessian = Diagonal(term.seen)

    def dual_slack(self, t: float) -> float:
        return (1 - t) ** 2 * self.value
