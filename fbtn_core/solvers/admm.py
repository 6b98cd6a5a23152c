"""The alternating direction method of multipliers, for as long as it beats Newton's method.

If every term acts on x itself and f has a diagonal Hessian, a step costs one prox of each term.
A spectral term's Newton system costs hundreds, since CG has only its Jacobian's action to go by.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

from fbtn_core.backends import Array
from fbtn_core.linalg.anderson import Anderson
from fbtn_core.linalg.newton import SMALL_JACOBIAN
from fbtn_core.prepare.flat import FlatProblem
from fbtn_core.prox.base import prox_of
from fbtn_core.solvers.base import PrimalDualAlgorithm
from fbtn_core.solvers.primal_dual import PrimalDual
from fbtn_core.solvers.progress import Progress

# The penalty aims at a dual residual of _LEAD times the primal one, give or take _IMBALANCE times.
_LEAD, _IMBALANCE, _MOST_CHANGE = 30.0, 5.0, 4.0
_FIRST_BATCH, _BATCH_SHARE = 15, 0.5  # steps between two iterates: that share of all so far
_NEWTON = 1500  # steps that the method of multipliers is expected to cost


class Admm(PrimalDualAlgorithm):
    """Consensus ADMM (Boyd and others, 2011), with Anderson's acceleration."""

    rank = 40
    _too_slow = False

    def _lacks(self, problem: FlatProblem) -> str | None:
        if any(term.matrix is not None for term in problem.terms):
            return "it takes only terms whose C is None"
        diagonal = problem.diagonal is not None or problem.f.lipschitz == 0
        return None if diagonal else "it needs an f with a constant diagonal Hessian"

    def suits(self, problem: FlatProblem) -> bool:
        large = problem.zeros.shape[0] > SMALL_JACOBIAN
        return self.linear_solver.automatic and large and not self._too_slow

    def iterate(self, start: PrimalDual) -> Iterator[PrimalDual]:
        splits = [*start.splits, start.own_split]
        if not self.named and all(split.prox.eigenform is not None for split in splits):
            return
        method, tol, goal, progress = _Consensus(start), self.tol, self.tol / 2, Progress(1.0)
        while self.named or method.steps < _NEWTON:
            method.advance(max(_FIRST_BATCH, min(int(_BATCH_SHARE * method.steps), _NEWTON)), goal)
            yield (estimate := method.estimate())
            goal = min(tol * method.error / (estimate.error or tol), method.error) / 2
            progress.note(method.steps, estimate.merit)
            behind = 10 * method.steps > _NEWTON <= progress.steps_to(progress.lowest / tol)
            if behind and not self.named:
                break
        self._too_slow = True


class _Consensus:
    """Douglas and Rachford's form: f and each h have a copy of x, the prox of an argument.

    The excess of an argument over its copy, times the penalty, is that term's multiplier.
    """

    def __init__(self, start: PrimalDual) -> None:
        problem = self._problem = start.problem
        self._x, self._value, self._backend = start.x, start.penalty, problem.backend
        self._penalty = problem.backend.total(problem.metric.diagonal) / start.x.shape[0]
        self._diagonal = 0.0 if problem.diagonal is None else problem.diagonal
        self._slope = start.point.gradient - self._diagonal * start.x
        arguments = [split.z + split.multiplier / self._penalty for split in start.splits]
        if problem.f.lipschitz != 0:
            arguments.append(start.x + start.point.gradient / self._penalty)
        self._go_to(problem.backend.xp.stack(arguments))
        self.steps, self.error, self._next_change, self._anderson = 0, math.inf, 1, Anderson()

    def _go_to(self, arguments: Array) -> None:
        terms, penalty = self._problem.terms, self._penalty
        copies = [prox_of(t.h, arguments[k, :], 1 / penalty).point for k, t in enumerate(terms)]
        if arguments.shape[0] > len(terms):
            copies.append((penalty * arguments[-1, :] - self._slope) / (self._diagonal + penalty))
        self._copies = self._backend.xp.stack(copies)
        self._excesses = arguments - self._copies

    def advance(self, steps: int, goal: float) -> None:
        for _ in range(steps):
            self._step()
            if self.error <= goal:
                return

    def _step(self) -> None:
        problem, xp, norm, before = (
            self._problem,
            self._backend.xp,
            self._backend.norm,
            self._copies,
        )
        gamma = 1 / (self._penalty * before.shape[0])
        mean = xp.mean(before - self._excesses, axis=0)
        prox = prox_of(
            problem.g, mean - gamma * self._slope if problem.f.lipschitz == 0 else mean, gamma
        )
        self._x, self._value, self.steps = prox.point, prox.value, self.steps + 1
        step, plain = self._x - before, self._x + self._excesses
        self._go_to(plain)
        primal = norm(self._x - self._copies) / (max(norm(self._x), norm(self._copies)) or 1.0)
        dual = norm(self._copies - before) / (
            max(norm(self._excesses), norm(mean - self._x)) or 1.0
        )
        self.error, ratio = max(primal, dual), _LEAD * primal / dual if dual else math.inf
        if (
            self.error
            and self.steps >= self._next_change
            and not 1 / _IMBALANCE < ratio < _IMBALANCE
        ):
            self._rescale(min(max(math.sqrt(ratio), 1 / _MOST_CHANGE), _MOST_CHANGE))
        else:
            self._go_to(self._anderson.next(plain, step))

    def _rescale(self, factor: float) -> None:
        """Ever more rarely, so that the method still converges."""
        self._penalty, self._excesses = factor * self._penalty, self._excesses / factor
        self._next_change, self._anderson = self.steps + self.steps // 3 + 1, Anderson()

    def estimate(self) -> PrimalDual:
        problem = self._problem
        duals = [self._penalty * self._excesses[k, :] for k in range(len(problem.terms))]
        return PrimalDual(problem, problem.f.at(self._x), self._value, duals)
