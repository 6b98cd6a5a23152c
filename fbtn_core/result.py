"""What a solve returns."""

from __future__ import annotations

import enum
from dataclasses import dataclass, field

from fbtn_core.backends import Array


class Status(enum.StrEnum):
    """How a solve ended. Members compare equal to their names as strings."""

    CONVERGED = "converged"
    MAX_ITER = "max_iter"
    TIME_LIMIT = "time_limit"
    STALLED = "stalled"
    INTERRUPTED = "interrupted"
    NOT_FINITE = "not_finite"
    UNBOUNDED = "unbounded"
    INFEASIBLE = "infeasible"


class Stop(Exception):
    """Ends a solve with a status."""

    def __init__(self, status: Status, message: str) -> None:
        super().__init__(message)
        self.status, self.message = status, message


@dataclass(frozen=True, slots=True, eq=False)
class Record:
    """One iteration: an entry of ``Result.history``, and the argument of a callback.

    Attributes
    ----------
    iteration : int
        0 is the starting point.
    objective : float
    error : float
        What is compared with ``tol``: the relative gap if there is one, else the residual.
    seconds : float
        Since the solve began.
    step : float or None
        The step length that the line search accepted.
    envelope : float or None
        The forward-backward envelope at the iterate, for the methods that use it.
    x : array or None
        A copy of the point; only callbacks receive it.
    """

    iteration: int
    objective: float
    error: float
    seconds: float
    step: float | None = None
    envelope: float | None = None
    x: Array | None = field(default=None, repr=False)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result:
    """The best point of a solve, and the evidence for it.

    Attributes
    ----------
    x : array
        In the domain of g, and of the kind and precision of the input.
    objective : float
    status : Status
    message : str
        The cause of the ending, and what to try.
    residual : float
        The relative optimality residual of the whole problem.
    gap : float or None
        The relative duality gap, where the terms give a usable one.
    intercept : float, array or None
        For a smooth term built with ``intercept=True``.
    duals : list of arrays
        One multiplier per entry of ``terms``.
    iterations : int
    history : list of Record
        The starting point, then one record per iteration.
    counts : dict
        ``products`` with the whole data matrix, ``prox`` calls, ``cg_steps``, ``factorizations``,
        and whatever else the terms count.
    solvers : tuple of str
        The names of the solvers that ran, in order.
    """

    x: Array
    objective: float
    status: Status
    message: str
    residual: float
    gap: float | None
    intercept: Array | float | None = None
    duals: list[Array] = field(default_factory=list)
    iterations: int
    history: list[Record]
    counts: dict[str, int]
    solvers: tuple[str, ...] = ()
    # Where a sum with no prox was taken apart: a multiplier for each part of every term.
    _of_parts: tuple[Array, ...] = field(default=(), init=False)

    @property
    def converged(self) -> bool:
        """Whether the error that `verify` gives is within the tolerance."""
        return self.status is Status.CONVERGED

    def __repr__(self) -> str:
        rows = {
            "status": f"{self.status}: {self.message}",
            "objective": f"{self.objective:.10g}",
            "gap": None if self.gap is None else f"{self.gap:.2e}",
            "residual": f"{self.residual:.2e}",
            "x": f"shape {tuple(self.x.shape)}, {self.x.dtype}",
            "intercept": self.intercept,
            "iterations": self.iterations,
            "solvers": ", ".join(self.solvers) or None,
            "counts": ", ".join(f"{name} {number}" for name, number in self.counts.items()),
        }
        lines = [f"  {name:<11}{text}" for name, text in rows.items() if text is not None]
        return "\n".join(["Result", *lines])
