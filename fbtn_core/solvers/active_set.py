"""A small, strictly convex quadratic program, solved through its dual by the pivoting kernel.

The conjugate of a pair of bounds is a kink, and that of a kink is a pair of bounds. So the dual
is a quadratic plus a piecewise linear function of each multiplier.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np
import scipy

from fbtn_core.backends import Array, Pieces
from fbtn_core.backends.models import table_of
from fbtn_core.linalg.system import LinearSolver
from fbtn_core.prepare.flat import FlatProblem
from fbtn_core.prox.base import prox_of
from fbtn_core.solvers.base import PrimalDualAlgorithm
from fbtn_core.solvers.primal_dual import PrimalDual

_MOST_UNKNOWNS, _MOST_ROWS = 200, 600  # beyond these, pivoting one row at a time is too slow
_UNLIKE = 1e6  # squared sizes of rows that are further apart are evened out
_WORST_CONDITION = 1e10  # of the Hessian, as its factor's diagonal shows it


class ActiveSet(PrimalDualAlgorithm):
    rank = 10

    def suits(self, problem: FlatProblem) -> bool:
        return True

    def iterate(self, start: PrimalDual) -> Iterator[PrimalDual]:
        return dual_pivoting(start, self.linear_solver, self.tol)


def dual_pivoting(start: PrimalDual, solver: LinearSolver, tol: float) -> Iterator[PrimalDual]:
    problem, size = start.problem, start.x.shape[0]
    terms, kernel = (
        problem.parts if problem.has_g else problem.terms,
        problem.backend.minimise_pieces,
    )
    small = size <= _MOST_UNKNOWNS and sum(term.zeros.shape[0] for term in terms) <= _MOST_ROWS
    if not (
        kernel and problem.backend.xp is np and small and solver.automatic and problem.f.quadratic
    ):
        return
    if not all(term.pieces and (term.matrix is None or term.matrix.stored) for term in terms):
        return
    table = np.concatenate([table_of(t.pieces, len(t.zeros)) for t in terms if t.pieces], axis=1)
    pieces, root = _conjugate(Pieces(*table)), _inverse_root(start.point.hessian.dense())
    if pieces is None or root is None:
        return
    # With H⁻¹ = root' root, x moves by -root'(pull + columns y).
    blocks = [root if term.matrix is None else root @ term.matrix.dense().T for term in terms]
    columns, pull = np.concatenate(blocks, axis=1), root @ start.point.gradient
    images, duals = [*start.check.images, start.x], list(start.duals)
    if problem.has_g:  # it takes up what is left of the slope, where x is at a kink or a bound
        at_edge = (table[:3, -size:] == start.x).any(axis=0)
        duals.append(-sum(start.check.adjoints, start.point.gradient) * at_edge)
    y = np.concatenate(duals).clip(pieces.lower, pieces.upper)
    y = np.where(np.isfinite(np.where(y > 0, pieces.right, pieces.left)), y, 0.0)
    slope = (pull + columns @ y) @ columns - np.concatenate(images[: len(terms)])
    gram, unit = columns.T @ columns, 1.0
    sizes = gram.diagonal()
    if sizes.max() > _UNLIKE * sizes.min():  # the kernel takes its largest row's rounding for all
        unit = np.ldexp(1.0, np.frexp(sizes)[1] // -2)
        gram *= unit * unit[:, None]
        points, slopes = pieces[:3], pieces[3:5]
        pieces = Pieces(*[each / unit for each in points] + [each * unit for each in slopes])
    y = unit * kernel(gram, slope * unit, y / unit, pieces, 0.0, 0.0)[0]
    x = (start.x - (pull + columns @ y) @ root).astype(start.x.dtype)
    ends = itertools.accumulate((len(term.zeros) for term in terms), initial=0)
    duals = [y[first:end].astype(x.dtype) for first, end in itertools.pairwise(ends)]
    if problem.has_g:  # its multipliers hold x exactly on its kinks and bounds
        gamma = 1 / problem.backend.largest(problem.scaling.diagonal)
        x = prox_of(problem.g, x + gamma * duals.pop(), gamma).point
    yield PrimalDual.at(problem, x, duals)


def _conjugate(p: Pieces) -> Pieces | None:
    """None unless each entry has either bounds or a kink."""
    bounded, straight = (p.lower > -np.inf) | (p.upper < np.inf), p.left == p.right
    if np.count_nonzero(p.ridge) or np.count_nonzero(bounded > straight):
        return None
    return Pieces(
        np.where(bounded, -np.inf, p.left),
        np.where(bounded, np.inf, p.right),
        np.where(bounded, p.left, 0.0),
        np.where(bounded, p.lower, p.kink),
        np.where(bounded, p.upper, p.kink),
    )


def _inverse_root(hessian: Array) -> Array | None:
    try:
        lower = np.linalg.cholesky(hessian.astype(float))
    except np.linalg.LinAlgError:
        return None
    if not (lower.diagonal() ** 2 * _WORST_CONDITION > hessian.diagonal()).all():
        return None
    return scipy.linalg.lapack.dtrtri(lower, lower=1)[0]
