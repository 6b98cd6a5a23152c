"""A point of a method that brings its own duality gap."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from fbtn_core.certify.iterate import FINAL_RESIDUAL, Iterate
from fbtn_core.support.lazy import lazy

_ROUNDINGS = 20  # a residual within so many is as small as the precision allows


class Bounded(Iterate):
    """What a route yields to `follow`.

    Parameters
    ----------
    x : object
        The point, in any form.
    objective, residual : float
    error : float
        The relative duality gap, or an estimate of it if there is a `proof`.
    eps : float
        The precision of the arithmetic.
    proof : callable, optional
        Returns a gap that is certain. It is called once the estimate is within tol, or at the end.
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
        self._error, self._eps, self._proof = error, eps, proof

    @property
    def error(self) -> float:
        return self._error

    @lazy
    def gap(self) -> float | None:
        self._error = self._proof() if self._proof else self._error
        return self._error

    def certified(self, tol: float) -> bool:
        return self._error <= tol and (self.gap is None or self.gap <= tol)

    def final(self, previous: Iterate | None, tol: float) -> bool:
        return self.residual <= FINAL_RESIDUAL * tol

    def reconsider(self, tol: float) -> None:
        # At a weight near rounding the relative gap is all noise.
        if self._error > tol and self.residual <= min(_ROUNDINGS * self._eps, tol):
            self.gap, self._error = None, self.residual
