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


class Momentum:
    """Nesterov's sequence."""

    _t = 1.0

    def next(self, restart: bool) -> float:
        """The share of the last step by which to go beyond it."""
        t = 1.0 if restart else self._t
        self._t = (1 + math.sqrt(1 + 4 * t * t)) / 2
        return (t - 1) / self._t


def accelerated_steps(start: Point, size: StepSize) -> Iterator[ForwardBackward]:
    """FISTA, restarted whenever a step turns against the momentum (O'Donoghue and Candès)."""
    previous, momentum = start, Momentum()
    step = size.settle(start)
    while True:
        yield step
        current = step.landing
        share = momentum.next(restart=step.backend.dot(step.residual, current.x - previous.x) > 0)
        ahead = current.blend(previous, -share) if share else current
        trial = size.trial(ahead)
        if trial is None:  # the momentum left the domain of f
            ahead, momentum = current, Momentum()
        step, previous = size.settle(ahead, trial), current
