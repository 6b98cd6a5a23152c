"""A ridge plus kinks of Cx, as in a support vector machine, solved through its dual.

That dual is least squares in a box, with a column for each row of C. So proximal Newton serves it,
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
from fbtn_core.prepare.flat import FlatProblem
from fbtn_core.prox.piecewise import Piecewise
from fbtn_core.smooth.expansion import Expansion
from fbtn_core.solvers.base import PrimalDualAlgorithm
from fbtn_core.solvers.diagonal_dual import DiagonalDual
from fbtn_core.solvers.interior_point.fill import elimination
from fbtn_core.solvers.model_steps import ModelSteps
from fbtn_core.solvers.primal import Primal
from fbtn_core.solvers.primal_dual import PrimalDual
from fbtn_core.solvers.proximal_newton import proximal_newton

_DEAR = 50  # products: a tall C takes this route if one factorisation costs more
_FILLED = 0.1  # a sparse factor with this share of a dense one's work is as slow
_MOST_FLAT = 5  # entries with no ridge
_LOOSENING = 1.5  # of their proximal term, from one centre to the next
_MOST_CENTRES, _MOST_STEPS = 12, 40


class DualNewton(PrimalDualAlgorithm):
    """Proximal Newton on the dual."""

    rank = 20

    def _lacks(self, problem: FlatProblem) -> str | None:
        term, *others = problem.terms
        if others or problem.backend.xp is not np or not (term.matrix and term.matrix.stored):
            return "it needs one term, whose C is stored on the host"
        if not (problem.finite and term.pieces and all_zero(term.pieces.ridge)):
            return "it needs an h that has kinks and nothing else"
        curvature = _curvature(problem)
        enough = np.count_nonzero(curvature) >= max(len(curvature) - _MOST_FLAT, 1)
        return None if enough else "it needs f + g to be a ridge on nearly all entries"

    def suits(self, problem: FlatProblem) -> bool:
        return self.linear_solver.automatic and _fills_up(problem.terms[0].matrix)

    def iterate(self, start: PrimalDual) -> Iterator[PrimalDual]:
        return _iterates(start, self.linear_solver, self.tol)


def _curvature(problem: FlatProblem) -> Array:
    """That of f + g, if both are smooth with constant diagonal Hessians; else zeros."""
    pieces = problem.own.pieces
    if problem.diagonal is None or pieces is None or not is_smooth(pieces):
        return problem.zeros
    return problem.diagonal + pieces.ridge


def _iterates(start: PrimalDual, solver: LinearSolver, tol: float) -> Iterator[PrimalDual]:
    problem = start.problem
    term, own = problem.parts
    assert term.matrix and term.pieces and own.pieces
    curvature = _curvature(problem)
    flat = curvature == 0
    inverse = _inverse(curvature, flat, term.matrix.squared_column_norms())
    kinks, columns = Piecewise(term.pieces, term.zeros), transposed(term.matrix)
    flat_columns = term.matrix.columns(np.flatnonzero(flat)).dense()
    slope = start.point.gradient + own.pieces.left + own.pieces.ridge * start.x
    # The dual is in float64, since x needs more of its digits than float32 has.
    box = Piecewise(Pieces(kinks.left, kinks.right), term.zeros.astype(float))
    steps = ModelSteps(solver)
    x, y = start.x, np.clip(start.splits[0].multiplier * (not start.cold), box.lower, box.upper)
    for _ in range(_MOST_CENTRES):
        dual = DiagonalDual(problem, np.where(flat, x, start.x), slope, inverse)
        point = Expansion(Gram(columns, inverse, y), kinks.kink - term.image(dual.centre)).at(y)
        first = Primal(FlatProblem.plain(point.term, box, 0 * y), point, 0.0)
        for each in itertools.islice(proximal_newton(first, steps, tol / 100), _MOST_STEPS):
            y = each.x
            if each.error <= tol / 100:
                break
        x = dual.minimiser([y])
        if flat.any():  # their large inverse magnifies the error in y, which the kinks put right
            held = (y > box.lower) & (y < box.upper)
            x[flat] += np.linalg.lstsq(flat_columns[held], (kinks.kink - term.image(x))[held])[0]
        yield PrimalDual.at(problem, x.astype(start.x.dtype), [y.astype(start.x.dtype)])
        if not flat.any():
            return
        inverse = np.where(flat, _LOOSENING * inverse, inverse)


def _fills_up(matrix: LinearMap | None) -> bool:
    """Whether the interior point would factorise a dense matrix, and that is the dearer way."""
    if matrix is None or matrix.remote:
        return False
    rows, size = matrix.shape
    entries = getattr(matrix.sparse(), "nnz", rows * size)
    product = max(matrix.work, cost.DENSE_ENTRY * entries)  # the dual holds every entry
    is_dearer = rows < size or cost.cholesky(size) > _DEAR * product
    return is_dearer and elimination(matrix)[1] >= _FILLED * min(rows, size) ** 3 / 3


def _inverse(curvature: Array, flat: Array, squares: Array) -> Array:
    """A flat entry weighs as much in the dual's Hessian as all the others together."""
    inverse = 1 / np.where(flat, np.inf, curvature)
    return np.where(flat, (inverse @ squares) / np.where(squares > 0, squares, 1), inverse)
