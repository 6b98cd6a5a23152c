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
from fbtn_core.linalg.system import LinearSolver
from fbtn_core.prepare.coupled import Coupled
from fbtn_core.prepare.lagrangian import Penalised
from fbtn_core.prepare.problem import Problem
from fbtn_core.prox.base import prox_of
from fbtn_core.routes.estimate import Estimate
from fbtn_core.routes.smoothed_path import suits

_FEWEST_STEPS = 300  # with a smaller budget they are not worth starting
_FIRST_BATCH, _BATCH_SHARE = 20, 0.1  # steps between two iterates: that share of all so far
_RESTART_TEST = 5  # steps between two looks at the momentum
_POWER_STEPS, _POWER_MARGIN = 15, 1.1  # for the step size, which that iteration overestimates
_FACTORISATIONS = 20  # that the smoothed path takes; the multipliers take ten times as many
_SEPARATOR = 40  # a grid of width w costs n w times the smaller of this and w to factorise


def dual_gradient(start: Estimate, solver: LinearSolver, tol: float) -> Iterator[Estimate]:
    problem = start.problem
    if not (solver.automatic and problem.modulus > 0):
        return
    by_entry = problem.g.rescalable and problem.g.blocks() is None
    if not (by_entry or _is_even(problem.diagonal)):
        return
    budget = _newton_work(problem, suits(start)) / sum(map(_step_work, problem.whole.terms))
    if budget < _FEWEST_STEPS:
        return
    dual, errors = _Dual(start), {0: start.merit}
    while dual.steps < budget:
        dual.advance(max(_FIRST_BATCH, int(_BATCH_SHARE * dual.steps)))
        yield (estimate := dual.estimate())
        errors[dual.steps] = min(estimate.merit, *errors.values())
        # The error falls as a power of the steps: that of their latter half foretells the rest.
        half = max(steps for steps in errors if 2 * steps <= dual.steps)
        if half and dual.steps >= _FEWEST_STEPS / 2 and errors[dual.steps] > tol:
            power = math.log(errors[half] / errors[dual.steps]) / math.log(dual.steps / half)
            if not math.log(errors[dual.steps] / tol) < (power + 1) * math.log(
                1 + budget / dual.steps
            ):
                return


def _step_work(term: Coupled) -> float:
    return 12 * cost.CALL + 8 * term.zeros.shape[0] + (2 * term.matrix.work if term.matrix else 0)


def _newton_work(problem: Problem, on_path: bool) -> float:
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
    return _FACTORISATIONS * (1 if on_path else 10) * work


class _Dual:
    """FISTA on the multipliers, restarted whenever a step turns against the momentum."""

    def __init__(self, start: Estimate) -> None:
        problem = self._problem = start.problem
        assert problem.diagonal is not None
        self._terms, self._inverse = problem.terms, 1 / problem.diagonal
        self._free = start.x - self._inverse * start.point.gradient  # the minimiser of f
        self._root = self._inverse**0.5
        self._g, self._gamma = problem.g, 1 / problem.modulus
        self._rescaled = problem.has_g and not _is_even(problem.diagonal)
        if self._rescaled:
            self._g = problem.g.restrict(problem.backend.arange(start.x.shape[0]), self._root)
        self._parts = problem.natural
        bound = _POWER_MARGIN * Action(self._dual_curvature, start.x).norm_estimate(_POWER_STEPS)
        self._parts = [Penalised(part.term, part.penalty / bound) for part in self._parts]
        self._y = self._ahead = [split.multiplier for split in start.splits]
        self.steps, self._momentum = 0, 1.0

    def _dual_curvature(self, d: Array) -> Array:
        d = self._root * d
        return self._root * sum(p.term.pull(p.penalty * p.term.image(d)) for p in self._parts)

    def _x(self, duals: list[Array]) -> Array:
        """The minimiser of the Lagrangian."""
        first, *others = (term.pull(y) for term, y in zip(self._terms, duals, strict=True))
        x = self._free - self._inverse * sum(others, first)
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
            if self.steps % _RESTART_TEST == 0:
                triples = zip(pairs, y, moves, strict=True)
                if sum(dot((a - new) / p.penalty, move) for (p, a), new, move in triples) > 0:
                    self._momentum = 1.0
            following = (1 + math.sqrt(1 + 4 * self._momentum**2)) / 2
            for move, new in zip(moves, y, strict=True):
                move *= (self._momentum - 1) / following
                move += new
            self._y, self._ahead, self._momentum = y, moves, following

    def estimate(self) -> Estimate:
        problem, x = self._problem, self._x(self._y)
        x = problem.own.nearest(x).point if self._rescaled else x
        pairs = zip(self._parts, self._y, strict=True)
        splits = [part.split(part.term.image(x), y) for part, y in pairs]
        return Estimate.of_splits(problem, problem.f.at(x), problem.g.value(x), splits, False)


def _is_even(diagonal: Array) -> bool:
    return backend_of(diagonal).largest(diagonal - diagonal[0]) == 0
