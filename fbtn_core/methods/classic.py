"""The methods that work on the whole problem with one step size: FBTN, FBS and FISTA."""

import math
from collections.abc import Iterator
from typing import cast

from fbtn_core.linalg.system import LinearSolver
from fbtn_core.methods.directions import TruncatedNewton
from fbtn_core.methods.envelope import ForwardBackward, StepSize
from fbtn_core.methods.fbtn import fbtn
from fbtn_core.methods.options import Options
from fbtn_core.methods.problem import Candidate
from fbtn_core.methods.units import InUnits, PointInUnits
from fbtn_core.smooth.base import Point

# Scales further apart than this put some entries of x beyond the reach of any one step size.
_UNLIKE_UNITS = 2.0**13


class _Setting:
    """The problem as it is, unless its units are hopeless and the user chose no step for them."""

    def __init__(self, start: Candidate, options: Options) -> None:
        problem = self._problem = start.problem
        self.start, g, scale = start.point, problem.g, problem.metric.scale
        self._rescaled = False
        own_step = options.gamma or options.lipschitz or options.sigma
        if scale is not None and not own_step and problem.backend.largest(scale) > _UNLIKE_UNITS:
            self.start, g = PointInUnits(InUnits(problem.f, scale), self.start), problem.metric.g
            self._rescaled = True
        self.size = StepSize(g, self.start, options)

    def landing(self, step: ForwardBackward, tau: float | None = None) -> Candidate:
        """T(x) in the user's units: x itself may lie outside the domain of g."""
        point = cast(PointInUnits, step.landing).original if self._rescaled else step.landing
        return self._problem.iterate(point, step.prox.value, tau, step.value)


def truncated_newton(
    start: Candidate, options: Options, solver: LinearSolver
) -> Iterator[Candidate]:
    setting = _Setting(start, options)
    for step, tau in fbtn(setting.start, setting.size, TruncatedNewton(options, solver)):
        yield setting.landing(step, tau)


def forward_backward(start: Candidate, options: Options) -> Iterator[Candidate]:
    setting = _Setting(start, options)
    point = setting.start
    while True:
        step = setting.size.settle(point)
        yield setting.landing(step)
        point = step.landing


def accelerated_steps(start: Point, size: StepSize) -> Iterator[ForwardBackward]:
    """FISTA, restarted whenever a step turns against the momentum (O'Donoghue and Candès)."""
    previous, momentum = start, 1.0
    step = size.settle(start)
    while True:
        yield step
        current = step.landing
        if step.backend.dot(step.residual, current.x - previous.x) > 0:
            momentum = 1.0
        following = (1 + math.sqrt(1 + 4 * momentum**2)) / 2
        ahead = current.blend(previous, (1 - momentum) / following) if momentum > 1 else current
        trial = size.trial(ahead)
        if trial is None:  # the momentum left the domain of f
            ahead, following = current, 1.0
        step, previous, momentum = size.settle(ahead, trial), current, following


def fista(start: Candidate, options: Options) -> Iterator[Candidate]:
    setting = _Setting(start, options)
    for step in accelerated_steps(setting.start, setting.size):
        yield setting.landing(step)
