"""What a solve returns."""

from __future__ import annotations

import contextlib
import enum
import math
import operator
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from fbtn_core.backends import Array, namespace
from fbtn_core.errors import ConvergenceWarning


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


# Such a result is no point to go on from: its x or its multipliers lie far along a ray.
WITHOUT_SOLUTION = (Status.INFEASIBLE, Status.UNBOUNDED, Status.NOT_FINITE)
WITHOUT_WARNING = (Status.CONVERGED, Status.INTERRUPTED)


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


class _OfProblem:
    """It keeps the values of its problem's parameters for ``vjp``. A pickle leaves them out."""

    _solved_at: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {name: each for name, each in vars(self).items() if name != "_solved_at"}


class _Deferred:
    """A field that the method of its name in `_account` gives on first use, unless it is set."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, result: Any, owner: type) -> Any:
        if result is None:
            raise AttributeError(self._name)  # so the field has no default
        return vars(result).setdefault(self._name, getattr(result._account, self._name)())


class _WithAccount(_OfProblem):
    """Writing these fields takes as long as a small solve, so an `_account` may do so later."""

    message: Any = _Deferred()
    history: Any = _Deferred()
    counts: Any = _Deferred()

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        state.pop("_account", None)
        return state | {"message": self.message, "history": self.history, "counts": self.counts}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result(_WithAccount):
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
    # Where a first-order method gave the loss in f a multiplier, which is part of the evidence.
    _of_loss: Array | None = field(default=None, init=False)

    @property
    def converged(self) -> bool:
        """Whether the error that `verify` gives is within the tolerance."""
        return self.status is Status.CONVERGED

    def _with_parts(self, of_parts: Sequence[Array], of_loss: Array | None = None) -> Result:
        if of_loss is not None:
            object.__setattr__(self, "_of_loss", of_loss)
        if of_parts:
            object.__setattr__(self, "_of_parts", tuple(of_parts))
        return self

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


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class BatchResult(_OfProblem):
    """What ``Problem.solve_batch`` returns: the fields of `Result`, with the members in front.

    ``batch[i]`` is the `Result` of one member, without its counts and earlier records.

    Attributes
    ----------
    x : array
        NaN for a member that an interrupted batch has not reached.
    objective, status, residual, iterations : NumPy arrays
    gap : NumPy array
        NaN where there is none.
    intercept : array or None
    duals : list of arrays
    """

    x: Array
    objective: Array
    status: Array
    residual: Array
    gap: Array
    intercept: Array | None
    duals: list[Array]
    iterations: Array
    # The message and the solvers of each member that the kernel has not certified.
    _notes: dict[int, tuple[str, tuple[str, ...]]] = field(default_factory=dict)

    @property
    def converged(self) -> Array:
        """For each member, whether it has."""
        return self.status == Status.CONVERGED

    def __len__(self) -> int:
        return len(self.status)

    def __iter__(self) -> Iterator[Result]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, member: int) -> Result:
        k = range(len(self))[operator.index(member)]
        objective, residual, gap = (float(e[k]) for e in (self.objective, self.residual, self.gap))
        status, iterations = self.status[k], int(self.iterations[k])
        error = residual if math.isnan(gap) else gap
        usual = f"the error {error:.1e} is within tol", ("active_set",)
        unreached = "the batch was interrupted before this member", ()
        message, solvers = self._notes.get(k, usual if status is Status.CONVERGED else unreached)

        def own(stack: Array) -> Array:
            return (
                float(stack[k])
                if stack.ndim == 1
                else namespace(stack).asarray(stack[k, ...], copy=True)
            )

        result = Result(
            x=own(self.x),
            objective=objective,
            status=status,
            message=message,
            residual=residual,
            gap=None if math.isnan(gap) else gap,
            intercept=None if self.intercept is None else own(self.intercept),
            duals=list(map(own, self.duals)),
            iterations=iterations,
            history=[Record(iterations, objective, error, math.nan)],
            counts={},
            solvers=solvers,
        )
        if self._solved_at:
            vars(result)["_solved_at"] = self._solved_at._replace(member=k)
        return result

    def __repr__(self) -> str:
        counts = ", ".join(f"{n} {status}" for status, n in Counter(map(str, self.status)).items())
        return f"BatchResult({counts or 'no members'}; x of shape {tuple(self.x.shape)})"


IS_QUIET = ContextVar("fbtn_is_quiet", default=False)


def warn_if_unfinished(result: Result, category: type[Warning] = ConvergenceWarning) -> Result:
    """Warn, at the caller's caller, unless the solve converged or was interrupted."""
    if result.status not in WITHOUT_WARNING and not IS_QUIET.get():
        warnings.warn(f"{result.status}: {result.message}", category, stacklevel=3)
    return result


@contextlib.contextmanager
def quiet_solves() -> Iterator[None]:
    """A block in which no solve warns of its status. Other threads still do."""
    token = IS_QUIET.set(True)
    try:
        yield
    finally:
        IS_QUIET.reset(token)
