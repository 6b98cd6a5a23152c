"""Algorithm 1 of the paper: truncated Newton on the forward-backward envelope."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Protocol

from fbtn_core.backends import Array
from fbtn_core.methods.envelope import ForwardBackward, StepSize
from fbtn_core.smooth.base import Point

_SHORTEST_STEP = 2.0**-20  # below it the trial point is T(x) in all but name


class Direction(Protocol):
    def __call__(self, here: ForwardBackward, last_step: float) -> Array | None:
        """A Newton direction; None if negative curvature shows that γ is too large."""


def fbtn(
    start: Point, size: StepSize, direction: Direction
) -> Iterator[tuple[ForwardBackward, float]]:
    """Yield each iterate with the step length τ that led to it; the first has τ = 0."""
    here, tau = size.settle(start), 1.0
    yield here, 0.0
    while here.squared_residual > 0:
        d = direction(here, tau)
        if d is None:
            size.halve()
            here = size.settle(here.point)
            continue
        here, tau = _line_search(here, d, size)
        yield here, tau


def _line_search(here: ForwardBackward, d: Array, size: StepSize) -> tuple[ForwardBackward, float]:
    """The largest τ = 2⁻ⁱ for which (1 - τ) T(x) + τ (x + d) lowers the envelope enough."""
    newton = here.point.term.at(here.point.x + d)
    tau = 1.0
    while tau >= _SHORTEST_STEP:
        trial = size.trial(newton if tau == 1 else here.landing.blend(newton, tau))
        # With too large a γ the envelope may be unbounded below, so a fall in it proves nothing
        # unless the quadratic bound holds at the trial point, or f + g itself has fallen.
        if (
            trial is not None
            and _decreases(here, trial, size.sigma)
            and (trial.obeys_bound(size.lipschitz) or trial.objective < here.objective)
        ):
            return size.settle(trial.point, trial), tau
        tau /= 2
    return size.settle(here.landing), 0.0


def _decreases(here: ForwardBackward, trial: ForwardBackward, sigma: float) -> bool:
    backend, x = here.backend, here.point.x
    rounding, fall = 4 * backend.eps(x), here.value - trial.value
    if abs(fall) <= rounding * abs(here.value):  # the values say nothing, but the slopes do
        fall = backend.dot(here.gradient + trial.gradient, x - trial.point.x) / 2
    if fall >= sigma * here.squared_residual:
        return True
    # Near a solution the decrease is lost in the rounding of f, but the residual still shows it.
    noise = rounding * (abs(here.point.value) + backend.dot(x, x) / here.gamma)
    return trial.squared_residual <= here.squared_residual / 4 and trial.value <= here.value + noise
