"""A point of a problem without terms, with what the solvers need to go on from it."""

from __future__ import annotations

import math

from fbtn_core.prepare.flat import FlatProblem
from fbtn_core.prepare.gradient_step import GradientStep
from fbtn_core.prepare.metric import Metric
from fbtn_core.smooth.base import Point
from fbtn_core.stopping.candidate import Candidate
from fbtn_core.stopping.check import Check
from fbtn_core.support.lazy import lazy


class Primal(Candidate):
    """A point where g has the value `penalty`. Its `metric` may be that of an earlier one."""

    _count = 1  # of the points that led here

    def __init__(
        self, problem: FlatProblem, point: Point, penalty: float, metric: Metric | None = None
    ) -> None:
        self._metric_is_own = metric is None or problem.f.quadratic
        if metric is not None:
            self.metric = metric
        super().__init__(Check(problem, point, penalty, diagonal=metric and metric.diagonal))

    @lazy
    def metric(self) -> Metric:
        return Metric(self.check.diagonal, self.problem.g)

    def following(
        self, point: Point, penalty: float, step: float | None = None, envelope: float | None = None
    ) -> Primal:
        """The next point. Measuring the curvature anew can be dear, so that happens ever less."""
        count = self._count + 1
        renew = count.bit_count() == 1 and not self.problem.f.quadratic
        after = Primal(self.problem, point, penalty, None if renew else self.metric)
        after._count, after.step, after.envelope = count, step, envelope
        return after

    def renew_metric(self) -> None:
        """Measure in the curvature at this point, which may differ from that at earlier ones."""
        if not self._metric_is_own and math.isfinite(self.objective):
            self._metric_is_own, earlier = True, self.check
            self.check = earlier.afresh(self.point)
            if vars(earlier).get("gap"):  # which does not depend on the curvature
                self.check.gap = earlier.gap
            for name in ("metric", "local"):
                vars(self).pop(name, None)

    @lazy
    def local(self) -> GradientStep:
        return GradientStep(self.point, self.metric)

    def is_level(self, slope: float) -> bool:
        # Where f has flattened out the solver's step is so long that it hides the slope of g.
        largest = self.problem.backend.largest
        level = largest(self.metric.inward(self.local.violation)) <= slope
        return level and largest(self.check.columns.residual) <= slope

    def certified(self, tol: float) -> bool:
        if self.error <= tol:
            self.renew_metric()
        return super().certified(tol)

    def release(self) -> None:
        """Free the vectors that only a step from here needs."""
        vars(self).pop("local", None)
        self.check.release()
        if self.point is not self.problem.reference:
            self.point._release()
