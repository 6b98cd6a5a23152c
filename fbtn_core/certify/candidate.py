"""A solver's point, with the evidence that `Check` gives for it."""

from __future__ import annotations

import math
from collections.abc import Sequence

from fbtn_core.backends import Array
from fbtn_core.certify.audit import audit_gradient
from fbtn_core.certify.check import ROUNDINGS, Check
from fbtn_core.certify.iterate import FINAL_RESIDUAL, Iterate
from fbtn_core.support.lazy import lazy

_FAR_BELOW = 1e4  # a residual near rounding counts as final if it is this far below tol


class Candidate(Iterate):
    """A point in the domain of g. Its `check` may use what the solver knows, until it counts."""

    def __init__(self, check: Check) -> None:
        super().__init__(check.point, sum(check.values))
        self.check, self.problem, self.penalty = check, check.problem, check.penalty
        self.duals: Sequence[Array] = check.duals
        self.trusted = check.problem.f.trusted

    @property
    def gap(self) -> float | None:  # type: ignore[override]
        return self.check.gap

    @property
    def residual(self) -> float:  # type: ignore[override]
        return self.check.residual

    @lazy
    def error(self) -> float:
        """The gap alone, where there is one, until `certified` needs the whole test."""
        gap = self.check.gap
        return self.check.error if gap is None or math.isnan(gap) else gap

    def _check_afresh(self, tol: float) -> None:
        """As `verify` would, wherever the rounding of a solver's shortcuts could decide."""
        check = self.check
        margin = tol - 2 * check.error
        if check.error <= tol and margin < ROUNDINGS * max(check.rounding, self.problem.eps):
            point = self.problem.f.at(self.x).refined()
            self.check = Check(self.problem, point, self.penalty, self.duals, spans=check.spans)
        self.error = self.check.error

    def certified(self, tol: float) -> bool:
        if self.error <= tol:
            self._check_afresh(tol)
        return self.error <= tol

    def audit(self, tol: float) -> None:
        if not self.trusted:
            audit_gradient(self.problem.f, self.point, tol)

    def proven(self, tol: float) -> bool:
        return self.check.bound <= tol

    def final(self, previous: Iterate | None, tol: float) -> bool:
        if self.proven(tol):
            return self.residual <= FINAL_RESIDUAL * tol
        rounding = ROUNDINGS * self.problem.eps
        if previous is not None:  # a prox that is no formula may add up many rounding errors
            rounding = min(
                rounding * (1 if self.problem.own.pieces else ROUNDINGS), tol / _FAR_BELOW
            )
        if self.residual <= rounding:
            return True
        return previous is not None and not self.is_below(previous.objective, tol)

    def reconsider(self, tol: float) -> None:
        self.error = min(self.error, self.check.error)

    def trouble(self) -> tuple[str, bool, float]:
        return *self.check.worst, self.check.primal
