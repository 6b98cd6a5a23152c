"""The methods that work on the whole problem with one step size: FBTN, FBS and FISTA."""

import math
from collections.abc import Iterator

from fbtn_core.linalg.system import LinearSolver
from fbtn_core.methods.directions import TruncatedNewton
from fbtn_core.methods.envelope import ForwardBackward, StepSize
from fbtn_core.methods.fbtn import fbtn
from fbtn_core.methods.options import Options
from fbtn_core.methods.problem import Candidate, Problem
from fbtn_core.methods.units import InUnits, PointInUnits
from fbtn_core.smooth.base import Point

# Scales further apart than this put some entries of x beyond the reach of any one step size.
_UNLIKE_UNITS = 2.0**13


def _begin(problem: Problem, start: Candidate, options: Options) -> tuple[Point, StepSize]:
    """The problem as it is, unless its units are hopeless and the user chose no step for them."""
    point, g, metric = start.point, problem.g, problem.metric
    own_step = options.gamma or options.lipschitz or options.sigma
    if (
        metric.scale is not None
        and not own_step
        and problem.backend.largest(metric.scale) > _UNLIKE_UNITS
    ):
        point, g = PointInUnits(InUnits(problem.f, metric.scale), point), metric.g
    return point, StepSize(g, point, options)


def _landing(problem: Problem, step: ForwardBackward, tau: float | None = None) -> Candidate:
    # x itself may lie outside the domain of g, so the iterate on offer is always T(x).
    point = step.landing.original if isinstance(step.landing, PointInUnits) else step.landing
    return problem.iterate(point, step.prox.value, tau, step.value)


def truncated_newton(
    problem: Problem, start: Candidate, solver: LinearSolver, options: Options
) -> Iterator[Candidate]:
    for step, tau in fbtn(*_begin(problem, start, options), TruncatedNewton(options, solver)):
        yield _landing(problem, step, tau)


def forward_backward(
    problem: Problem, start: Candidate, solver: LinearSolver, options: Options
) -> Iterator[Candidate]:
    point, size = _begin(problem, start, options)
    while True:
        step = size.settle(point)
        yield _landing(problem, step)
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


def fista(
    problem: Problem, start: Candidate, solver: LinearSolver, options: Options
) -> Iterator[Candidate]:
    for step in accelerated_steps(*_begin(problem, start, options)):
        yield _landing(problem, step)
