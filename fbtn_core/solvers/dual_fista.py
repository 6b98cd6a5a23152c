"""Accelerated proximal gradient steps on the dual, for as long as they beat Newton's method.

If f has a diagonal Hessian, multipliers give their x by one prox. A step then costs two products,
which on an image is a thousandth of what the factorisations of a Newton route cost.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from fbtn_core import cost
from fbtn_core.backends import Array, backend_of
from fbtn_core.linalg.curvature import Action
from fbtn_core.methods.first_order import Momentum
from fbtn_core.prepare.coupled import Coupled
from fbtn_core.prepare.flat import FlatProblem
from fbtn_core.prepare.lagrangian import Penalised
from fbtn_core.prox.base import prox_of
from fbtn_core.solvers.base import PrimalDualAlgorithm
from fbtn_core.solvers.diagonal_dual import DiagonalDual
from fbtn_core.solvers.interior_point import beats_working_sets, can_link
from fbtn_core.solvers.primal_dual import PrimalDual
from fbtn_core.solvers.progress import Progress

_FEWEST_STEPS = 300  # with a smaller budget they are not worth starting
_FIRST_BATCH, _BATCH_SHARE = 20, 0.1  # steps between two iterates: that share of all so far
_LONGEST_BATCH = 2000  # so that max_iter bounds the work
_RESTART_TEST = 5  # steps between two looks at the momentum
_POWER_STEPS, _POWER_MARGIN = 15, 1.1  # for the step size, which that iteration overestimates
_FACTORISATIONS = 20  # of the interior point; the augmented Lagrangian takes ten times as many
_SEPARATOR = 40  # a grid of width w costs n w times the smaller of this and w to factorise


class DualFista(PrimalDualAlgorithm):
    """Fast gradient projection (Beck and Teboulle, 2009), for any term."""

    rank = 30
    _too_slow = False

    def _lacks(self, problem: FlatProblem) -> str | None:
        usable = problem.modulus > 0 and (problem.own.by_entry or _is_even(problem.diagonal))
        return None if usable else "it needs an f with a constant, positive diagonal Hessian"

    def suits(self, problem: FlatProblem) -> bool:
        if self._too_slow or not self.linear_solver.automatic:
            return False
        self._budget = _newton_work(problem) / sum(map(_step_work, problem.whole.terms))
        return self._budget >= _FEWEST_STEPS

    def iterate(self, start: PrimalDual) -> Iterator[PrimalDual]:
        budget, dual = math.inf if self.named else self._budget, _Dual(start)
        progress = Progress(start.merit)
        while dual.steps < budget:
            dual.advance(max(_FIRST_BATCH, min(int(_BATCH_SHARE * dual.steps), _LONGEST_BATCH)))
            yield (estimate := dual.estimate())
            progress.note(dual.steps, estimate.merit)
            needed = math.log(max(progress.lowest / self.tol, 1.0))
            if dual.steps >= _FEWEST_STEPS / 2 and not needed < progress.reduction_in(budget):
                break
        self._too_slow = True


def _step_work(term: Coupled) -> float:
    return 12 * cost.CALL + 8 * term.zeros.shape[0] + (2 * term.matrix.work if term.matrix else 0)


def _newton_work(problem: FlatProblem) -> float:
    """Of a whole solve, with a factorisation's cost estimated from the width of the rows."""
    size, work = problem.own.zeros.shape[0], 0.0
    for term in problem.whole.terms:
        entries = None if term.matrix is None else term.matrix.sparse()
        if entries is not None:
            rows = entries.tocsr()
            starts, ends = rows.indptr[:-1], rows.indptr[1:]
            spans = rows.indices[ends[ends > starts] - 1] - rows.indices[starts[ends > starts]]
            width = float(np.quantile(spans, 0.9)) if len(spans) else 0.0
            work += size * width * min(width, _SEPARATOR) / 2 + 100 * entries.nnz
        elif term.matrix is not None and term.matrix.stored:
            work += term.matrix.gram_work(size) + cost.cholesky(size)
        else:
            work += 10 * _step_work(term)  # in CG steps
    return _FACTORISATIONS * (1 if can_link(problem) and beats_working_sets(problem) else 10) * work


class _Dual:
    """FISTA on the multipliers, restarted whenever a step turns against the momentum."""

    def __init__(self, start: PrimalDual) -> None:
        problem = self._problem = start.problem
        assert problem.diagonal is not None
        self._dual = DiagonalDual(problem, start.x, start.point.gradient, 1 / problem.diagonal)
        self._root = self._dual.inverse**0.5
        self._g, self._gamma = problem.g, 1 / problem.modulus
        self._rescaled = problem.has_g and not _is_even(problem.diagonal)
        if self._rescaled:
            self._g = problem.g.restrict(problem.backend.arange(start.x.shape[0]), self._root)
        self._parts = problem.natural
        bound = _POWER_MARGIN * Action(self._dual_curvature, start.x).norm_estimate(_POWER_STEPS)
        self._parts = [Penalised(part.term, part.penalty / bound) for part in self._parts]
        self._y = self._ahead = [split.multiplier for split in start.splits]
        self.steps, self._momentum = 0, Momentum()

    def _dual_curvature(self, d: Array) -> Array:
        d = self._root * d
        return self._root * sum(p.term.adjoint(p.penalty * p.term.image(d)) for p in self._parts)

    def _x(self, duals: list[Array]) -> Array:
        """The minimiser of the Lagrangian."""
        x = self._dual.minimiser(duals)
        if self._rescaled:
            return self._root * prox_of(self._g, x / self._root, 1.0).point
        return prox_of(self._g, x, self._gamma).point if self._problem.has_g else x

    def advance(self, steps: int) -> None:
        dot = self._problem.backend.dot
        for _ in range(steps):
            x, self.steps = self._x(self._ahead), self.steps + 1
            pairs = list(zip(self._parts, self._ahead, strict=True))
            y = [part.next_multiplier(part.term.image(x), ahead) for part, ahead in pairs]
            moves = [new - old for new, old in zip(y, self._y, strict=True)]
            triples = zip(pairs, y, moves, strict=True)
            turns = (
                dot((ahead - new) / part.penalty, move) for (part, ahead), new, move in triples
            )
            share = self._momentum.next(restart=self.steps % _RESTART_TEST == 0 and sum(turns) > 0)
            for move, new in zip(moves, y, strict=True):
                move *= share
                move += new
            self._y, self._ahead = y, moves

    def estimate(self) -> PrimalDual:
        problem, x = self._problem, self._x(self._y)
        x = problem.own.nearest(x).point if self._rescaled else x
        pairs = zip(self._parts, self._y, strict=True)
        splits = [part.split(part.term.image(x), y) for part, y in pairs]
        return PrimalDual.of_splits(problem, problem.f.at(x), problem.g.value(x), splits, False)


def _is_even(diagonal: Array) -> bool:
    return backend_of(diagonal).largest(diagonal - diagonal[0]) == 0
