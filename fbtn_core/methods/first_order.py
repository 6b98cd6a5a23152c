"""Forward-backward splitting, plain and accelerated."""

import math
from collections.abc import Iterator

from fbtn_core.methods.envelope import ForwardBackward, StepSize
from fbtn_core.smooth.base import Point


def plain_steps(start: Point, size: StepSize) -> Iterator[ForwardBackward]:
    step = size.settle(start)
    while True:
        yield step
        step = size.settle(step.landing)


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
