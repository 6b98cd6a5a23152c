"""The primal-dual hybrid gradient method, for as long as it beats Newton's method.

A step costs two products and one prox of each term. On an image that is a thousandth of what the
factorisations of a Newton solver cost.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from fbtn_core import cost
from fbtn_core.backends import LinearMap
from fbtn_core.prepare.coupled import Coupled
from fbtn_core.prepare.flat import FlatProblem
from fbtn_core.solvers.base import PrimalDualAlgorithm
from fbtn_core.solvers.first_order_point import FirstOrderPoint
from fbtn_core.solvers.interior_point.suitability import beats_working_sets, can_link
from fbtn_core.solvers.pdhg_steps import FusedSteps, Steps
from fbtn_core.solvers.primal_dual import PrimalDual
from fbtn_core.solvers.progress import Progress

_FEWEST_STEPS = 300  # with a smaller budget they are not worth starting
_FIRST_BATCH = 22  # steps up to the first test
_TEST_WORK = 20, 2  # in steps: of a test by rows, and by a gap
_LONGEST_BATCH = 2000  # so that max_iter bounds the work
_BATCH_SHARE = 0.08, 0.5  # of the steps so far: the least and the most up to the next test
_FASTEST = 4.0  # the power of the steps with which the error is expected to fall, at best
_HORIZON = 100.0  # Newton takes over when it is cheaper than steps that gain this factor
_FACTORISATIONS = 20  # of the interior point; the augmented Lagrangian takes ten times as many
_SEPARATOR = 40  # a grid of width w costs n w times the smaller of this and w to factorise
_CG_STEPS = 1.5, 20_000  # of Newton's method with an operator: for each unknown, and at most
_WITHOUT_GAP = 2  # times the fewest steps: the budget that repays the dearer test


class Pdhg(PrimalDualAlgorithm):
    """The method of Chambolle and Pock (2011), relaxed, with step sizes that balance themselves.

    A loss gets a multiplier like a term. Any other f enters by its gradient (Condat, 2013).
    """

    rank = 30

    def refusal(self, problem: FlatProblem) -> str | None:
        is_wanted = self.named or problem.g._is_dear  # else FISTA and working sets do as well
        takes = problem.terms or (is_wanted and problem.saddle.fit and problem.saddle.has_gap)
        return None if takes else "it needs terms, or least squares and a norm"

    def fused(self, problem: FlatProblem) -> FusedSteps | None:
        """A kernel that takes the steps of one term and g, if a subclass has one for them."""
        return None

    def suits(self, problem: FlatProblem) -> bool:
        if not self.linear_solver.automatic:
            return False
        if not problem.terms:
            return bool(problem.saddle.fit and not problem.saddle.fit.matrix.stored)
        matrices = [term.matrix for term in problem.terms] + _designs(problem)
        stored = all(matrix is None or matrix.stored for matrix in matrices)
        if stored and not problem.finite:  # constraints need the accuracy of Newton's method
            return False
        budget = self._budget(problem)[0]
        if budget < _FEWEST_STEPS:
            return False
        if problem.saddle.has_gap or problem.modulus:
            return True
        has_products = any(matrix is not None for matrix in matrices)
        return has_products and budget >= _WITHOUT_GAP * _FEWEST_STEPS

    def _budget(self, problem: FlatProblem) -> tuple[float, Callable[[int], float] | None]:
        """The steps that cost as much as a solve by Newton's method.

        If that takes working sets, also those steps as a function of the size of the set.
        """
        size, designs = problem.zeros.shape[0], _designs(problem)
        matrices = [term.matrix for term in problem.whole.terms if term.matrix is not None]
        if not all(matrix.stored and not matrix.remote for matrix in matrices + designs):
            return min(_CG_STEPS[0] * size, _CG_STEPS[1]), None
        step = sum(map(_step_work, problem.whole.terms)) + 2 * sum(each.work for each in designs)
        factors = [_factor_work(matrix) for matrix in matrices + designs]
        is_grid = any(matrix.bandwidth for matrix in matrices)
        direct = can_link(problem) and (is_grid or beats_working_sets(problem))

        def on_columns(columns: int) -> float:
            factor = sum(work(columns) for work in factors)
            return min(_FACTORISATIONS * (1 if direct else 10) * factor / step, _CG_STEPS[1])

        if direct or not problem.own.by_entry:
            return on_columns(size), None
        return on_columns(_largest_support(problem)), on_columns

    def iterate(self, start: PrimalDual) -> Iterator[PrimalDual]:
        problem, has_gap = start.problem, start.problem.saddle.has_gap
        steps = Steps(start, self.fused(problem))
        budget, on_columns = (math.inf, None) if self.named else self._budget(problem)
        shortest = int(_TEST_WORK[has_gap] / steps.relative_work)
        progress, batch = Progress(), max(_FIRST_BATCH, 3 * shortest)
        while steps.advance(batch):
            x, duals, slopes = steps.estimate()
            found = problem, problem.f.at(x), problem.g.value(x), duals
            estimate = FirstOrderPoint(*found, slopes) if has_gap else PrimalDual(*found)
            merit = estimate.merit if math.isfinite(estimate.objective) else math.inf
            if merit < math.inf:  # an early point may lie outside the domain of f
                progress.note(steps.count, merit)
                yield estimate
            if on_columns:
                budget = on_columns(max(int(problem.backend.xp.count_nonzero(x)), 1))
            del x, duals, slopes, found, estimate
            if self._is_too_slow(progress, steps.count, budget / steps.relative_work):
                return
            share = np.clip((merit / self.tol) ** (1 / _FASTEST) - 1, *_BATCH_SHARE)
            batch = min(max(int(share * steps.count), shortest), _LONGEST_BATCH)

    def _is_too_slow(self, progress: Progress, steps: int, budget: float) -> bool:
        """It hardly depends on tol, so that a looser one does not lead to a slower way."""
        if steps < max(budget / 10, _FEWEST_STEPS / 2):  # too early to know the rate
            return steps > budget
        near = math.log(max(progress.lowest / self.tol, 1.0)) < progress.reduction_in(budget / 4)
        return steps > budget or not (near or progress.reduction_in(budget) > math.log(_HORIZON))


def _designs(problem: FlatProblem) -> list[LinearMap]:
    """The matrices in f, unless its Hessian is diagonal."""
    if problem.diagonal is not None:
        return []
    stored = (part._stored() for _, part in problem.f._weighted_parts())
    return [matrix for each in stored if each for matrix in (each.A, each.H) if matrix is not None]


def _largest_support(problem: FlatProblem) -> int:
    """Some solution leaves the kinks of g in no more entries than f and the terms have rows."""
    size = problem.zeros.shape[0]
    if not problem.own.kink or problem.own.is_box:
        return size
    rank = (problem.sample.hessian.root_rows or size) if problem.f.lipschitz != 0 else 0
    return min(size, rank + sum(term.zeros.shape[0] for term in problem.terms))


def _step_work(term: Coupled) -> float:
    return 12 * cost.CALL + 8 * term.zeros.shape[0] + (2 * term.matrix.work if term.matrix else 0)


def _factor_work(matrix: LinearMap) -> Callable[[int], float]:
    """Its share of one factorisation on so many columns, estimated from the width of its rows."""
    width, entries = float(matrix.bandwidth), 2 * matrix.shape[0]
    if not width:
        if (sparse := matrix.sparse()) is None:
            return partial(_dense_factor_work, matrix)
        rows = sparse.tocsr()
        starts, ends = rows.indptr[:-1], rows.indptr[1:]
        spans = rows.indices[ends[ends > starts] - 1] - rows.indices[starts[ends > starts]]
        width, entries = float(np.quantile(spans, 0.9)) if len(spans) else 0.0, sparse.nnz
    return lambda size: size * width * min(width, _SEPARATOR) / 2 + 100 * entries


def _dense_factor_work(matrix: LinearMap, size: int) -> float:
    order = min(size, matrix.shape[0])
    return matrix.gram_work(size) * order / size + cost.cholesky(order)
