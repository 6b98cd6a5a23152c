"""FISTA with a step that may grow, and a forecast of the steps that it still needs."""

from __future__ import annotations

from collections.abc import Iterator

from fbtn_core.methods.envelope import ForwardBackward, StepSize
from fbtn_core.methods.first_order import accelerated_steps
from fbtn_core.methods.options import Options
from fbtn_core.prox.base import StructuredTerm
from fbtn_core.smooth.base import Point
from fbtn_core.solvers.progress import Progress

# The curvature on the support is often far below the Hessian's norm, so γ keeps growing.
_LENGTHENING = 1.06
_FIRST_CHECK, _CHECK_SHARE = 4, 8  # steps between two checks: at least, and as 1/share of all


class AdaptiveFista:
    """Iterating over it yields a step now and then."""

    def __init__(self, start: Point, g: StructuredTerm, lipschitz: float | None = None) -> None:
        self._start, self._size = start, StepSize(g, start, Options(lipschitz=lipschitz))
        self.progress, self.steps = Progress(), 0

    def __iter__(self) -> Iterator[ForwardBackward]:
        check = _FIRST_CHECK
        for step in accelerated_steps(self._start, self._size):
            self.steps += 1
            self.progress.note(self.steps, step.squared_residual**0.5)
            if self.steps >= check or not step.squared_residual:
                check += max(_FIRST_CHECK, self.steps // _CHECK_SHARE)
                yield step
            if not step.squared_residual:
                return
            self._size.lengthen(_LENGTHENING)
