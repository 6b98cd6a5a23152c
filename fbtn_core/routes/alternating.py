"""The alternating direction method of multipliers, for as long as it beats Newton's method.

If every term acts on x itself and f has a diagonal Hessian, a step costs one prox of each term.
A spectral term's Newton system costs hundreds, since CG has only its Jacobian's action to go by.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

from fbtn_core.backends import Array
from fbtn_core.certify.estimate import Estimate
from fbtn_core.linalg.newton import SMALL_JACOBIAN
from fbtn_core.linalg.system import LinearSolver
from fbtn_core.prox.base import prox_of

_RELAXATION = 1.5
_IMBALANCE, _MOST_CHANGE = (
    2.0,
    4.0,
)  # of the two residuals, that changes the penalty; and by how much
_FIRST_BATCH, _BATCH_SHARE = 15, 0.5  # steps between two iterates: that share of all so far
_NEWTON = 1500  # steps that the method of multipliers is expected to cost


def alternating(start: Estimate, solver: LinearSolver, tol: float) -> Iterator[Estimate]:
    judge = start.judge
    diagonal = judge.diagonal is not None or judge.f.lipschitz == 0
    if not (solver.automatic and diagonal and start.x.shape[0] > SMALL_JACOBIAN):
        return
    if any(term.matrix is not None for term in judge.terms):
        return
    if all(split.prox.eigenform is not None for split in (*start.splits, start.own_split)):
        return
    method, goal, errors = _Consensus(start), tol / 2, {0: 1.0}
    while method.steps < _NEWTON:
        method.advance(max(_FIRST_BATCH, int(_BATCH_SHARE * method.steps)), goal)
        yield (estimate := method.estimate())
        goal = min(tol * method.error / (estimate.error or tol), method.error) / 2
        errors[method.steps] = least = min(estimate.error, *errors.values())
        half = max(steps for steps in errors if 2 * steps <= method.steps)
        rate = math.log(errors[half] / least) / (method.steps - half) if least else 0.0
        if 10 * method.steps > _NEWTON and not rate * _NEWTON > math.log(max(least / tol, 2.0)):
            return


class _Consensus:
    """Each term has a copy z of x, and the excess of its prox's argument over z."""

    def __init__(self, start: Estimate) -> None:
        judge = self._judge = start.judge
        self._terms, self._x, self._value = judge.terms[:-1], start.x, start.penalty
        self._penalty = judge.backend.total(judge.own_penalty) / start.x.shape[0]
        self._curvature = 0.0 if judge.diagonal is None else judge.backend.largest(judge.diagonal)
        self._copies = [split.z for split in start.splits]
        self._excesses = [split.multiplier / self._penalty for split in start.splits]
        self.steps, self.error, self._next_change = 0, math.inf, 1.0

    def advance(self, steps: int, goal: float) -> None:
        for _ in range(steps):
            self._step()
            if self.error <= goal:
                return

    def _step(self) -> None:
        judge, penalty, self.steps = self._judge, self._penalty, self.steps + 1
        norm = judge.backend.norm
        # f enters by a parabola above it, which is f itself if its diagonal is even.
        gamma = 1 / (self._curvature + penalty * len(self._terms))
        pull: Array = sum(z - u for z, u in zip(self._copies, self._excesses, strict=True))
        pull = penalty * pull + self._curvature * self._x - judge.f.at(self._x).gradient
        prox = prox_of(judge.g, gamma * pull, gamma)
        x, self._value, primal, dual = prox.point, prox.value, 0.0, 0.0
        for k, term in enumerate(self._terms):
            argument = self._excesses[k] + self._copies[k] + _RELAXATION * (x - self._copies[k])
            z = prox_of(term.h, argument, 1 / penalty).point
            primal, dual = max(primal, norm(x - z)), max(dual, norm(z - self._copies[k]))
            self._copies[k], self._excesses[k] = z, argument - z
        primal /= max(norm(x), *map(norm, self._copies)) or 1.0
        dual /= max(norm(pull / penalty - x / (gamma * penalty)), *map(norm, self._excesses)) or 1.0
        self._x, self.error = x, max(primal, dual)
        self._balance(primal, dual)

    def _balance(self, primal: float, dual: float) -> None:
        """Ever more rarely, so that the method still converges."""
        if self.steps < self._next_change or max(primal, dual) <= _IMBALANCE * min(primal, dual):
            return
        factor = min(
            max(math.sqrt(primal / dual) if dual else math.inf, 1 / _MOST_CHANGE), _MOST_CHANGE
        )
        self._penalty, self._next_change = factor * self._penalty, 1.1 * self.steps
        self._excesses = [excess / factor for excess in self._excesses]

    def estimate(self) -> Estimate:
        duals = [self._penalty * excess for excess in self._excesses]
        return self._judge.estimate(self._judge.f.at(self._x), self._value, duals)
