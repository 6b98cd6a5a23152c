"""The seam between Newton's method and the inner solvers."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from fbtn_core import cost
from fbtn_core.backends import Array
from fbtn_core.linalg.curvature import Curvature
from fbtn_core.support.meter import check_time


class LinearSystem:
    """The positive definite matrix H + diag(shift).

    Attributes
    ----------
    curvature : Curvature
        H, with whatever structure it has.
    shift : array or float
        Not negative.
    """

    def __init__(self, curvature: Curvature, shift: Array | float) -> None:
        self.curvature, self.shift = curvature, shift
        self.size, self.backend = curvature.size, curvature.backend

    def apply(self, d: Array) -> Array:
        check_time()
        return self.curvature.apply(d) + self.shift * d

    def diagonal(self) -> Array | None:
        """The diagonal, or an estimate of it, if that is cheap."""
        diagonal = self.curvature.diagonal()
        return None if diagonal is None else diagonal + self.shift

    @property
    def step_work(self) -> float:
        """The cost of one step of a Krylov method."""
        return self.curvature.work + 4 * cost.CALL + 8 * self.size

    @property
    def step_limit(self) -> int:
        """A limit for Krylov steps: `size` would do without rounding, and more gain little."""
        return min(4 * self.size + 20, 2000)


@dataclass(slots=True)
class Solution:
    """What a linear solver found."""

    x: Array
    steps: int = 0
    converged: bool = True
    indefinite: bool = False  # a direction of curvature ≤ 0 ended the iteration


class LinearSolver(ABC):
    """Solves positive definite systems. One instance serves one solve, so it may keep factors.

    Attributes
    ----------
    direct : bool
        Whether it factorises, and so ignores the tolerance and the starting point.
    automatic : bool
        Whether it only chooses among others, so that a method may take a route of its own.
    quasidefinite : callable, optional
        Factorises a symmetric quasi-definite matrix, given its upper triangle as a SciPy
        ``csc_matrix``. The result has ``solve(rhs)``, and ``update(upper)`` for new values on the
        same pattern. A failure raises `FactorizationError`.
    """

    direct = False
    automatic = False
    quasidefinite: Callable[[Any], Any] | None = None

    def refusal(self, system: LinearSystem) -> str | None:
        """Why this solver cannot take the system; None if it can."""
        return None

    def cost(self, system: LinearSystem, cg_steps: float) -> float:
        """The expected work, given that plain CG would need about `cg_steps` steps.

        ``linear_solver="auto"`` picks the cheapest; the default keeps a solver out of its way.
        """
        return math.inf

    @abstractmethod
    def solve(
        self,
        system: LinearSystem,
        rhs: Array,
        tolerance: float,
        start: Array | None = None,
        max_steps: int | None = None,
    ) -> Solution:
        """Reduce the residual to `tolerance` times the right-hand side.

        A factorisation that fails raises `FactorizationError`.
        """
