"""FISTA with a step that may grow, for as long as its measured rate beats Newton's method."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import cast

from fbtn_core.backends import Array
from fbtn_core.linalg.curvature import random_like
from fbtn_core.methods.envelope import ForwardBackward, StepSize
from fbtn_core.methods.first_order import accelerated_steps
from fbtn_core.methods.options import Options
from fbtn_core.prepare.units import InUnits, PointInUnits
from fbtn_core.prox.base import StructuredTerm
from fbtn_core.routes.landing import Landing
from fbtn_core.smooth.base import Point

# The curvature on the support is often far below the Hessian's norm, so γ keeps growing.
_LENGTHENING = 1.06
_FIRST_CHECK, _CHECK_SHARE = 4, 8  # steps between two checks: at least, and as 1/share of all
_NEWTON_CG = 2000  # steps of FISTA that Newton's method costs if it cannot form the Hessian
_PROBES = 3, 8  # and if it can, for each entry of the support: of a quadratic f, and of another


class Fista:
    """Iterating over it yields a step now and then. `forecast` says how many more are needed."""

    def __init__(self, start: Point, g: StructuredTerm, lipschitz: float | None = None) -> None:
        self._start, self._size = start, StepSize(g, start, Options(lipschitz=lipschitz))
        self._lowest: list[float] = []

    @property
    def steps(self) -> int:
        return len(self._lowest)

    def __iter__(self) -> Iterator[ForwardBackward]:
        lowest, check = math.inf, _FIRST_CHECK
        for step in accelerated_steps(self._start, self._size):
            lowest = min(lowest, step.squared_residual)
            self._lowest.append(lowest)
            if self.steps >= check or not lowest:
                check += max(_FIRST_CHECK, self.steps // _CHECK_SHARE)
                yield step
            if not lowest:
                return
            self._size.lengthen(_LENGTHENING)

    def forecast(self, reduction: float) -> float:
        """The steps that shrink the residual by this factor, at the rate of the latter half."""
        before, now = self._lowest[self.steps // 2 - 1], self._lowest[-1]
        if not 0 < now < before:
            return math.inf
        return self.steps * math.log(max(reduction, 2.0)) / math.log(before / now)


class ProductsOnly:
    """The first route if f is known by its products alone. Once too slow, it is not tried again."""

    def __init__(self, tol: float) -> None:
        self._tol, self._too_slow = tol, False

    def iterates(self, start: Landing) -> Iterator[Landing]:
        problem, metric = start.problem, start.metric
        if self._too_slow or not metric.curvature:
            return
        point, scale = start.point, metric.scale
        if scale is not None:
            point = PointInUnits(InUnits(problem.f, scale), point)
        fista, error, steps = Fista(point, metric.g, metric.curvature), start.error, 0
        current, probe = start, random_like(start.x, start.x.shape)
        for step in fista:
            landing = step.landing if scale is None else cast(PointInUnits, step.landing).original
            current = current.following(landing, step.prox.value)
            newton = _newton_in_steps(step, probe, problem.f.quadratic)
            behind = 3 * fista.steps > newton and fista.forecast(current.error / self._tol) > newton
            # A few steps gain so little that the driver would take them for a stall.
            if behind or current.error <= max(error / 2, self._tol) or fista.steps >= 2 * steps:
                error, steps = current.error, fista.steps
                yield current
            if behind:
                break
        self._too_slow = True


def _newton_in_steps(step: ForwardBackward, probe: Array, quadratic: bool) -> float:
    support = step.backend.dot(probe, step.prox.jacobian(probe))  # about the Jacobian's trace
    return min(_NEWTON_CG, _PROBES[not quadratic] * support)
