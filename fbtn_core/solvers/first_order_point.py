"""A point of a first-order method, which a duality gap alone can certify."""

from __future__ import annotations

import math
from collections.abc import Sequence

from fbtn_core.backends import Array
from fbtn_core.prepare.flat import FlatProblem
from fbtn_core.smooth.base import Point
from fbtn_core.solvers.primal_dual import PrimalDual
from fbtn_core.stopping.candidate import Candidate
from fbtn_core.stopping.certificate import Certificate
from fbtn_core.stopping.check import Check
from fbtn_core.stopping.iterate import Iterate
from fbtn_core.support.lazy import lazy


class FirstOrderPoint(PrimalDual):
    """The test by rows would cost more than the steps, and take more memory than the method."""

    def __init__(
        self,
        problem: FlatProblem,
        point: Point,
        penalty: float,
        duals: Sequence[Array],
        slopes: Array | None = None,
    ) -> None:
        Candidate.__init__(self, Check(problem, point, penalty, duals))
        self.slopes, self._cheap, self._by_rows = slopes, False, False

    @lazy
    def _certificate(self) -> Certificate:
        return Certificate(self.problem, self.point, self.penalty, self.duals, self.slopes)

    @property
    def _is_guess(self) -> bool:
        """A start with no multipliers is not worth a certificate."""
        return self.is_start and self.slopes is None and self.cold

    @lazy
    def objective(self) -> float:
        if not self._is_guess:
            return self._certificate.objective
        values = (term.h.value(term.image(self.x)) for term in self.problem.terms)
        return self.point.value + self.penalty + sum(values)

    @property
    def gap(self) -> float:  # type: ignore[override]
        return math.inf if self._is_guess else self._certificate.gap

    @property
    def residual(self) -> float:  # type: ignore[override]
        return self.check.residual if self._by_rows else self._certificate.residual

    @lazy
    def error(self) -> float:
        return min(math.inf if self._is_guess else self._certificate.bound, 1 / self.eps)

    def certified(self, tol: float) -> bool:
        return self.error <= tol

    def proven(self, tol: float) -> bool:
        return self._certificate.bound <= tol

    def final(self, previous: Iterate | None, tol: float) -> bool:
        return True

    def better_than(self, other: Iterate) -> bool:
        return Iterate.better_than(self, other) if self.error > 1 else self.merit < other.merit

    def reconsider(self, tol: float) -> None:
        """A warm start may be the answer of another solver."""
        if self.is_start and self.error > tol >= self.check.error:
            self.error, self._by_rows = self.check.error, True
