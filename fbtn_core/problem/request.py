"""The checked keywords of a solve, and where it starts."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from fbtn_core import inputs, settings
from fbtn_core.backends import Array, Backend
from fbtn_core.linalg.system import LinearSolver
from fbtn_core.methods.options import Options
from fbtn_core.result import WITHOUT_SOLUTION, Record, Result
from fbtn_core.smooth.base import SmoothTerm
from fbtn_core.solvers.roster import checked_method
from fbtn_core.solvers.router import Router
from fbtn_core.stopping.driver import checked_limits


class Request(NamedTuple):
    method: str
    settings: settings.Settings
    max_iter: int | None
    seconds: float
    callback: Callable[[Record], Any] | None
    progress: bool
    options: Options
    gradient_tol: float = 0.0

    @classmethod
    def checked(
        cls,
        method: str,
        linear_solver: str | LinearSolver | None,
        backend: str | Backend | None,
        tol: float | None,
        max_iter: int | None,
        time_limit: float | None,
        callback: Callable[[Record], Any] | None,
        progress: bool,
        options: Mapping[str, float] | None,
    ) -> Request:
        method, parsed = checked_method(method), Options.parse(options)
        chosen = settings.resolve(backend=backend, linear_solver=linear_solver, tol=tol)
        return cls(
            method, chosen, *checked_limits(max_iter, time_limit), callback, progress, parsed
        )

    def new_router(self, tol: float) -> Router:
        return Router(self.method, self.settings.new_linear_solver(), self.options, tol)

    @property
    def is_observed(self) -> bool:
        return self.progress or self.callback is not None


class Start(NamedTuple):
    """In the user's terms, as a `Result` has them."""

    x: Array
    duals: Sequence[Array] = ()
    of_parts: Sequence[Array] = ()
    intercept: Any = None
    converged: bool = False
    of_loss: Array | None = None

    @classmethod
    def of(cls, result: Result) -> Start:
        rest = result.intercept, result.converged, result._of_loss
        return cls(result.x, result.duals, result._of_parts, *rest)

    @classmethod
    def checked(cls, f: SmoothTerm, x0: Any, warm_start: Result | None) -> Start | None:
        if warm_start is not None and not isinstance(warm_start, Result):
            raise TypeError(
                f"warm_start must be a Result, not {type(warm_start).__name__}; pass an array as x0"
            )
        name, given = ("warm_start.x", warm_start.x) if x0 is None and warm_start else ("x0", x0)
        if given is None:
            return None
        x = inputs.real_array(name, given)
        if not f._takes(tuple(x.shape)):
            raise ValueError(f"{name} has shape {tuple(x.shape)}, but f needs x of shape {f.shape}")
        if x0 is None and f.shape and warm_start and warm_start.status in WITHOUT_SOLUTION:
            return None
        return cls.of(warm_start)._replace(x=x) if warm_start else cls(x)
