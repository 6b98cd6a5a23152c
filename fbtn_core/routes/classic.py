"""The methods that work on the whole problem with one step size: FBTN, FBS and FISTA."""

from collections.abc import Iterator
from typing import cast

from fbtn_core.linalg.system import LinearSolver
from fbtn_core.methods.directions import TruncatedNewton
from fbtn_core.methods.envelope import ForwardBackward, StepSize
from fbtn_core.methods.fbtn import fbtn
from fbtn_core.methods.first_order import accelerated_steps, plain_steps
from fbtn_core.methods.options import Options
from fbtn_core.prepare.units import InUnits, PointInUnits
from fbtn_core.routes.landing import Landing

# Scales further apart than this put some entries of x beyond the reach of any one step size.
_UNLIKE_UNITS = 2.0**13


class _Setting:
    """The problem as it is, unless its units are hopeless and the user chose no step for them."""

    def __init__(self, start: Landing, options: Options) -> None:
        problem, metric, self._latest = start.problem, start.metric, start
        self.start, g, scale = start.point, problem.g, metric.scale
        self._rescaled = False
        own_step = options.gamma or options.lipschitz or options.sigma
        if scale is not None and not own_step and problem.backend.largest(scale) > _UNLIKE_UNITS:
            self.start, g = PointInUnits(InUnits(problem.f, scale), self.start), metric.g
            self._rescaled = True
        self.size = StepSize(g, self.start, options)

    def landing(self, step: ForwardBackward, tau: float | None = None) -> Landing:
        """T(x) in the user's units: x itself may lie outside the domain of g."""
        point = cast(PointInUnits, step.landing).original if self._rescaled else step.landing
        self._latest = self._latest.following(point, step.prox.value, tau, step.value)
        return self._latest


def truncated_newton(start: Landing, options: Options, solver: LinearSolver) -> Iterator[Landing]:
    setting = _Setting(start, options)
    for step, tau in fbtn(setting.start, setting.size, TruncatedNewton(options, solver)):
        yield setting.landing(step, tau)


def forward_backward(start: Landing, options: Options) -> Iterator[Landing]:
    setting = _Setting(start, options)
    for step in plain_steps(setting.start, setting.size):
        yield setting.landing(step)


def fista(start: Landing, options: Options) -> Iterator[Landing]:
    setting = _Setting(start, options)
    for step in accelerated_steps(setting.start, setting.size):
        yield setting.landing(step)
