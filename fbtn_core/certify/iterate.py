"""What a route offers the driver: points with their evidence."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

from fbtn_core.backends import backend_of
from fbtn_core.smooth.base import Point

# A gap can be the square of the error in x, so x counts as final at this multiple of tol.
FINAL_RESIDUAL = 5
MISLEADING = 10  # an objective that is lower by this many times tol refutes a small residual


class Iterate:
    """A point of the whole problem. Subclasses add the evidence for its optimality."""

    residual = math.nan
    gap: float | None = None
    step: float | None = None
    envelope: float | None = None
    trusted = True  # it needs no `audit`

    def __init__(self, point: Point, objective: float) -> None:
        self.point, self.objective = point, objective
        self.x, self.intercept = point.x, point.intercept
        self._eps = backend_of(point.x).eps(point.x)

    @property
    def error(self) -> float:
        """What is compared with tol."""
        return math.inf if math.isnan(self.residual) else self.residual

    @property
    def merit(self) -> float:
        """What falls while a solver makes progress, even if the error does not yet."""
        return self.error

    def is_level(self, slope: float) -> bool:
        """Whether no entry of the proximal gradient is larger, in the units of the data."""
        return False

    def is_below(self, objective: float, share: float = 0.0) -> bool:
        """Whether its objective is lower, by this share and beyond rounding."""
        return self.objective < objective - max(share, 16 * self._eps) * abs(objective)

    def better_than(self, other: Iterate) -> bool:
        return self.is_below(other.objective) or (
            not other.is_below(self.objective) and self.merit < other.merit
        )

    def certified(self, tol: float) -> bool:
        """Whether the error is within `tol`, after any checks that are too dear to make always."""
        return False

    def audit(self, tol: float) -> None:
        """Stop if the user's own code has misled the test."""

    def proven(self, tol: float) -> bool:
        """Whether a duality gap bounds the error, so that no lower point can be hiding."""
        return False

    def final(self, previous: Iterate | None, tol: float) -> bool:
        """Whether a certified point is also good enough that no further iteration is worthwhile."""
        return True

    def reconsider(self, tol: float) -> None:
        """Called when progress has ceased, in case the error is rounding noise."""

    def trouble(self) -> tuple[str, bool, float]:
        """The worst row in words, whether rounding swamps it, and the worst violation."""
        return "", False, 0.0


class Review(NamedTuple):
    """The outcome of searching the flat directions around a point."""

    lower: Iterate | None  # a clearly lower point
    conclusive: bool = True  # if there is none: the search ran to its end


class Route(Protocol):
    """What the driver runs. It is only ever given iterates of its own."""

    def begin(self) -> Iterate: ...

    def iterates(self, start: Any) -> Iterator[Iterate]: ...

    def review(self, iterate: Any) -> Review: ...
