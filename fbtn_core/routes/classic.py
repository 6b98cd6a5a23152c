"""The methods that work on the whole problem with one step size: FBTN, FBS and FISTA."""

from collections.abc import Iterator
from typing import cast

from fbtn_core.certify.candidate import Candidate
from fbtn_core.linalg.system import LinearSolver
from fbtn_core.methods.directions import TruncatedNewton
from fbtn_core.methods.envelope import ForwardBackward, StepSize
from fbtn_core.methods.fbtn import fbtn
from fbtn_core.methods.first_order import accelerated_steps, plain_steps
from fbtn_core.methods.options import Options
from fbtn_core.prepare.units import InUnits, PointInUnits

# Scales further apart than this put some entries of x beyond the reach of any one step size.
_UNLIKE_UNITS = 2.0**13


class _Setting:
    """The problem as it is, unless its units are hopeless and the user chose no step for them."""

    def __init__(self, start: Candidate, options: Options) -> None:
        judge = self._judge = start.judge
        self.start, g, scale = start.point, judge.g, judge.metric.scale
        self._rescaled = False
        own_step = options.gamma or options.lipschitz or options.sigma
        if scale is not None and not own_step and judge.backend.largest(scale) > _UNLIKE_UNITS:
            self.start, g = PointInUnits(InUnits(judge.f, scale), self.start), judge.metric.g
            self._rescaled = True
        self.size = StepSize(g, self.start, options)

    def landing(self, step: ForwardBackward, tau: float | None = None) -> Candidate:
        """T(x) in the user's units: x itself may lie outside the domain of g."""
        point = cast(PointInUnits, step.landing).original if self._rescaled else step.landing
        return self._judge.iterate(point, step.prox.value, tau, step.value)


def truncated_newton(
    start: Candidate, options: Options, solver: LinearSolver
) -> Iterator[Candidate]:
    setting = _Setting(start, options)
    for step, tau in fbtn(setting.start, setting.size, TruncatedNewton(options, solver)):
        yield setting.landing(step, tau)


def forward_backward(start: Candidate, options: Options) -> Iterator[Candidate]:
    setting = _Setting(start, options)
    for step in plain_steps(setting.start, setting.size):
        yield setting.landing(step)


def fista(start: Candidate, options: Options) -> Iterator[Candidate]:
    setting = _Setting(start, options)
    for step in accelerated_steps(setting.start, setting.size):
        yield setting.landing(step)
