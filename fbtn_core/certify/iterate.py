"""What a method offers the driver: points with their evidence, or a reason to stop."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, Protocol

from fbtn_core.backends import Array, backend_of
from fbtn_core.smooth.base import Point

# A residual within this many rounding errors says that x is as good as the precision allows.
ROUNDINGS = 200
MISLEADING = 10  # a point is shown up by an objective that is lower by this many times tol


class Iterate(ABC):
    """A point of the whole problem, with the evidence for its optimality."""

    x: Array
    point: Point  # f there
    objective: float
    residual: float
    gap: float | None = None
    intercept: Array | None = None
    duals: Sequence[Array] = ()
    step: float | None = None
    envelope: float | None = None
    in_valley = False  # `Method.undercut` saw a descent from here, but could not follow it

    @property
    def error(self) -> float:
        error = self.residual if self.gap is None else self.gap
        return math.inf if math.isnan(error) else error

    def descends_from(self, other: Iterate, share: float = 0.0) -> bool:
        """Whether the objective is lower than there, by this share of it and beyond rounding."""
        rounding = 16 * backend_of(self.x).eps(self.x)
        return self.objective < other.objective - max(share, rounding) * abs(other.objective)

    def better_than(self, other: Iterate) -> bool:
        return self.descends_from(other) or (
            not other.descends_from(self) and self.error < other.error
        )

    @abstractmethod
    def certified(self, tol: float) -> bool:
        """Whether the error is within `tol`, after any checks that are too dear to make always."""

    def sharp(self, previous: Iterate | None, tol: float) -> bool:
        """Whether a certified point is also good enough that no further iteration is worthwhile."""
        return True

    def reconsider(self, tol: float) -> None:
        """Called when progress has ceased, in case the error is rounding noise."""
        return


class Method(Protocol):
    """What the driver runs. It is only ever given iterates of its own."""

    def iterates(self, start: Any) -> Iterator[Iterate]: ...

    def undercut(self, iterate: Any) -> Iterate | None:
        """A clearly lower point than one with a small error, if a special search finds any."""
