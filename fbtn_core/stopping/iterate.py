"""What a solver offers the driver: points with the evidence for their optimality."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from fbtn_core.stopping.check import Check
from fbtn_core.support.lazy import lazy

# A gap can be the square of the error in x, so x counts as final at this multiple of tol.
FINAL_RESIDUAL = 5
MISLEADING = 10  # an objective that is lower by this many times tol refutes a small residual
_ROUNDINGS = 20  # a residual within so many is as small as the precision allows


class Iterate:
    """`error` is what tol bounds. As written here it is a duality gap, which needs no `check`."""

    x: Any
    objective: float
    error: float
    residual: float
    gap: float | None
    eps: float
    check: Check | None = None
    step: float | None = None
    envelope: float | None = None

    @property
    def merit(self) -> float:
        """What falls while a solver makes progress, even if the error does not yet."""
        return self.error

    def is_below(self, objective: float, share: float = 0.0) -> bool:
        """Whether its objective is lower, by this share and beyond rounding."""
        return self.objective < objective - max(share, 16 * self.eps) * abs(objective)

    def better_than(self, other: Iterate) -> bool:
        return self.is_below(other.objective) or (
            not other.is_below(self.objective) and self.merit < other.merit
        )

    def is_level(self, slope: float) -> bool:
        """Whether no entry of the proximal gradient is larger, in the units of the data."""
        return False

    def proven(self, tol: float) -> bool:
        """Whether a duality gap bounds the error, so that no lower point can be hiding."""
        return True

    def certified(self, tol: float) -> bool:
        """Whether the error is within `tol`, after any checks that are too dear to make always."""
        raise NotImplementedError

    def final(self, previous: Iterate | None, tol: float) -> bool:
        """Whether a certified point is so good that no further iteration is worthwhile."""
        raise NotImplementedError

    def reconsider(self, tol: float) -> None:
        """Called when progress has ceased, in case the error is rounding noise."""


class Bounded(Iterate):
    """What a method of your own yields to `follow`: x in any form, with its relative duality gap.

    `eps` is the precision of the arithmetic. With a `proof`, the `error` is only an estimate.
    That function returns a gap that is certain, and is called near the end.
    """

    def __init__(
        self,
        x: Any,
        objective: float,
        residual: float,
        error: float,
        eps: float,
        proof: Callable[[], float] | None = None,
    ) -> None:
        self.x, self.objective, self.residual = x, objective, residual
        self.error, self.eps, self._proof = error, eps, proof

    @lazy
    def gap(self) -> float | None:
        self.error = self._proof() if self._proof else self.error
        return self.error

    def certified(self, tol: float) -> bool:
        return self.error <= tol and (self.gap is None or self.gap <= tol)

    def final(self, previous: Iterate | None, tol: float) -> bool:
        return self.residual <= FINAL_RESIDUAL * tol

    def reconsider(self, tol: float) -> None:
        # At a weight near rounding the relative gap is all noise.
        if self.error > tol and self.residual <= min(_ROUNDINGS * self.eps, tol):
            self.gap, self.error = None, self.residual
