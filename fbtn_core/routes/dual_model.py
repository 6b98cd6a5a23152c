"""A ridge plus kinks of Cx, as in a support vector machine, solved through its dual.

That dual is least squares in a box, with a column for each row of C. So the fast path serves it,
with its working sets and sweeps. A few entries of x may have no ridge, as a bias has none: they
get a proximal term, whose centre follows them.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from fbtn_core import cost
from fbtn_core.backends import Array, LinearMap, Pieces, all_zero
from fbtn_core.backends.models import is_smooth
from fbtn_core.linalg.gram import Gram
from fbtn_core.linalg.maps import transposed
from fbtn_core.linalg.system import LinearSolver
from fbtn_core.prepare.problem import Problem
from fbtn_core.prox.piecewise import Piecewise
from fbtn_core.routes.estimate import Estimate
from fbtn_core.routes.landing import Landing
from fbtn_core.routes.model_steps import ModelSteps
from fbtn_core.routes.proximal_newton import proximal_newton
from fbtn_core.routes.smoothed_path.fill import elimination
from fbtn_core.smooth.expansion import Expansion

_DEAR = 50  # products: a tall C takes this route if one factorisation costs more
_FILLED = 0.1  # a sparse factor with this share of a dense one's work is as slow
_MOST_FLAT = 5  # entries with no ridge
_LOOSENING = 1.5  # of their proximal term, from one centre to the next
_MOST_CENTRES, _MOST_STEPS = 12, 40


def dual_model(start: Estimate, solver: LinearSolver, tol: float) -> Iterator[Estimate]:
    problem = start.problem
    term, *others, own = problem.parts
    if others or not (solver.automatic and problem.finite and problem.diagonal is not None):
        return
    if not (term.pieces and all_zero(term.pieces.ridge) and own.pieces and is_smooth(own.pieces)):
        return
    if problem.backend.xp is not np or term.matrix is None or not _fills_up(term.matrix):
        return
    curvature = problem.diagonal + own.pieces.ridge
    flat = curvature == 0
    if np.count_nonzero(flat) > min(_MOST_FLAT, len(flat) - 1):
        return
    give = _inverse(curvature, flat, term.matrix.squared_column_norms())
    kinks, columns = Piecewise(term.pieces, term.zeros), transposed(term.matrix)
    flat_columns = term.matrix.columns(np.flatnonzero(flat)).dense()
    slope = start.point.gradient + own.pieces.left + own.pieces.ridge * start.x
    # The dual is in float64, since x needs more of its digits than float32 has.
    box = Piecewise(Pieces(kinks.left, kinks.right), term.zeros.astype(float))
    steps = ModelSteps(solver)
    x, y = start.x, np.clip(start.splits[0].multiplier * (not start.cold), box.lower, box.upper)
    for _ in range(_MOST_CENTRES):
        free = np.where(flat, x, start.x) - give * slope  # where x rests if y = 0
        point = Expansion(Gram(columns, give, y), kinks.kink - term.image(free)).at(y)
        first = Landing(Problem.plain(point.term, box, 0 * y), point, 0.0)
        for dual in itertools.islice(proximal_newton(first, steps, tol / 100), _MOST_STEPS):
            y = dual.x
            if dual.error <= tol / 100:
                break
        x = free - give * term.pull(y)
        if flat.any():  # their large give magnifies the error in y, which the kinks put right
            held = (y > box.lower) & (y < box.upper)
            x[flat] += np.linalg.lstsq(flat_columns[held], (kinks.kink - term.image(x))[held])[0]
        yield Estimate.at(problem, x.astype(start.x.dtype), [y.astype(start.x.dtype)])
        if not flat.any():
            return
        give = np.where(flat, _LOOSENING * give, give)


def _fills_up(matrix: LinearMap) -> bool:
    """Whether the smoothed path would factorise a dense matrix, and that is the dearer way."""
    if not matrix.stored or matrix.remote:
        return False
    rows, size = matrix.shape
    entries, flops = elimination(matrix)
    product = max(matrix.work, cost.DENSE_ENTRY * entries)  # the dual holds every entry
    dense = flops >= _FILLED * min(rows, size) ** 3 / 3
    return dense and (rows < size or cost.cholesky(size) > _DEAR * product)


def _inverse(curvature: Array, flat: Array, squares: Array) -> Array:
    """A flat entry weighs as much in the dual's Hessian as all the others together."""
    give = 1 / np.where(flat, np.inf, curvature)
    return np.where(flat, (give @ squares) / np.where(squares > 0, squares, 1), give)
