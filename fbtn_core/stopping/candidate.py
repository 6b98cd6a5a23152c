"""A solver's point, with the evidence that `Check` gives for it."""

from __future__ import annotations

import math

from fbtn_core.backends import Array
from fbtn_core.stopping.check import ROUNDINGS, Check
from fbtn_core.stopping.iterate import FINAL_RESIDUAL, Iterate
from fbtn_core.support.lazy import lazy

_FAR_BELOW = 1e4  # a residual near rounding counts as final if it is this far below tol


class Candidate(Iterate):
    """A point in the domain of g. Its `check` may use what the solver knows, until it counts."""

    check: Check
    is_start = False
    slopes: Array | None = None  # the multiplier of the loss in f, if that is not its gradient

    def __init__(self, check: Check) -> None:
        self.check, self.problem, self.eps = check, check.problem, check.problem.eps
        self.point, self.x = check.point, check.point.x
        self.penalty, self.duals = check.penalty, check.duals

    @lazy
    def objective(self) -> float:
        return sum(self.check.values)

    @property
    def gap(self) -> float | None:  # type: ignore[override]
        return self.check.gap

    @property
    def residual(self) -> float:  # type: ignore[override]
        return self.check.residual

    @lazy
    def error(self) -> float:
        """The gap alone, where there is one, until `certified` needs the whole test."""
        return self.check.error if self.gap is None or math.isnan(self.gap) else self.gap

    def certified(self, tol: float) -> bool:
        if not self.error <= tol:
            return False
        check, origin = self.check, self.problem.reference
        near = tol - 2 * check.error < ROUNDINGS * max(check.rounding, self.eps)
        near |= bool(origin and abs(self.objective) < self.eps * abs(origin.value))
        if check.error <= tol and near:  # the rounding of a solver's shortcuts could decide
            self.check = check.afresh(self.problem.f.at(self.x).refined())
        self.error = self.check.error
        return self.error <= tol

    def proven(self, tol: float) -> bool:
        return self.check.bound <= tol

    def final(self, previous: Iterate | None, tol: float) -> bool:
        if self.proven(tol):
            return self.residual <= FINAL_RESIDUAL * tol
        rounding = ROUNDINGS * self.eps
        if previous is None:
            return self.residual <= rounding
        # A prox that is no formula may add up many rounding errors.
        rounding = min(rounding * (1 if self.problem.own.pieces else ROUNDINGS), tol / _FAR_BELOW)
        return self.residual <= rounding or not self.is_below(previous.objective, tol)

    def reconsider(self, tol: float) -> None:
        self.error = min(self.error, self.check.error)
