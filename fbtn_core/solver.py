"""`solve`, and the solver of paths and estimators. Each is a `Problem` without parameters."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from fbtn_core import inputs, settings
from fbtn_core.backends import Array, Backend
from fbtn_core.linalg.system import LinearSolver
from fbtn_core.prepare.coupling import checked_g
from fbtn_core.problem.model import Model, Template
from fbtn_core.problem.problem import Problem
from fbtn_core.problem.request import Request, Start
from fbtn_core.prox.base import Proximable
from fbtn_core.result import Record, Result, warn_if_unfinished
from fbtn_core.smooth.base import SmoothTerm
from fbtn_core.support.meter import now

_BATCH = 12  # values of a path that are screened together; fewer after a screen has failed


def solve(
    f: SmoothTerm | None,
    g: Proximable | None = None,
    x0: Any = None,
    *,
    terms: Iterable[Any] = (),
    method: str = "auto",
    linear_solver: str | LinearSolver | None = settings.UNLESS_CONFIGURED,
    backend: str | Backend | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    time_limit: float | None = None,
    warm_start: Result | None = None,
    callback: Callable[[Record], Any] | None = None,
    progress: bool = False,
    options: Mapping[str, float] | None = None,
) -> Result:
    """Minimise f(x) + g(x) + Σ h(Cx).

    Parameters
    ----------
    f : SmoothTerm or None
    g : Proximable, optional
        Any nonsmooth term or sum of them, SciPy's ``Bounds``, or any callable object with a method
        ``prox(x, tau)``, such as those of pyproximal.
    x0 : array, optional
        The starting point; zero by default. Needed only if no term tells the shape of x.
    terms : sequence of (h, C)
        Further nonsmooth terms. C is a matrix, one row or an operator, or None for the identity.
        SciPy's ``LinearConstraint`` may stand for a pair.
    method : str
        ``"auto"`` chooses, and ``"fbtn"`` is the paper's Algorithm 1. ``"pdhg"``, ``"panoc"``,
        ``"fista"`` and any other name that ``Result.solvers`` lists run that solver.
    linear_solver : str or LinearSolver, optional
        A registered name or an instance. Unless configured otherwise, ``"auto"``.
    backend : str or Backend, optional
        Unless configured otherwise, the work happens where the input arrays live.
    tol : float, optional
        The relative duality gap to reach, or the relative residual where there is no gap.
        Unless configured otherwise, 1e-8 in float64 and 1e-5 in float32.
    max_iter : int, optional
    time_limit : float, optional
        In seconds.
    warm_start : Result, optional
        Start from its ``x`` (unless `x0` is given) and its ``duals``.
        One that is ``infeasible``, ``unbounded`` or ``not_finite`` is not used.
    callback : callable, optional
        Gets a record with ``iteration``, ``x``, ``objective`` and ``error`` after each iteration.
        Returning True, or raising StopIteration, ends the solve as ``interrupted``.
    progress : bool
        Print a row per iteration.
    options : dict, optional
        ``gamma``, ``lipschitz``, ``sigma``, ``eta``, ``rho``, ``zeta`` and ``nu`` of Algorithm 1.
        The first two apply to ``"fista"`` and ``"fbs"`` too; ``"auto"`` tunes itself.

    Returns
    -------
    Result
        With the best point found. Check ``converged``.

    Warns
    -----
    ConvergenceWarning
        For every ending but ``converged`` and ``interrupted``.
    """
    problem = Problem(
        f,
        g,
        x0,
        terms=terms,
        method=method,
        linear_solver=linear_solver,
        backend=backend,
        tol=tol,
        max_iter=max_iter,
        time_limit=time_limit,
        warm_start=warm_start,
        callback=callback,
        progress=progress,
        options=options,
    )
    result = problem._solve_model(problem._template.first, now())
    return warn_if_unfinished(problem._outward(result))


class Solver(Problem):
    """One f with checked settings. Each `run` goes on from where the one before ended.

    The arguments are those of `solve`; g serves only to tell the shape of x. It never warns.
    With no terms, a run also converges after a step that leaves no entry of the proximal gradient
    above `gradient_tol`. That is other libraries' test, and unlike a gap it bounds no error.
    """

    def __init__(
        self,
        f: SmoothTerm | None,
        g: Proximable | None,
        x0: Any = None,
        *,
        terms: Iterable[Any] = (),
        method: str = "auto",
        linear_solver: str | LinearSolver | None = settings.UNLESS_CONFIGURED,
        backend: str | Backend | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        time_limit: float | None = None,
        warm_start: Result | None = None,
        callback: Callable[[Record], Any] | None = None,
        progress: bool = False,
        options: Mapping[str, float] | None = None,
        gradient_tol: float = 0.0,
    ) -> None:
        limits = max_iter, time_limit, callback, progress, options
        request = Request.checked(method, linear_solver, backend, tol, *limits)
        request = request._replace(gradient_tol=inputs.nonnegative("gradient_tol", gradient_tol))
        self._take(request, f, g, terms, x0, warm_start)

    def _real(self, g: Proximable | None) -> Proximable:
        checked, shape = checked_g(g), self._complex_shape
        return checked if shape is None else checked.real_form(shape)

    def run(self, g: Proximable | None) -> Result:
        model = self._template.first._replace(g=self._real(g))
        return self._outward(self._solve_model(model, now()))

    def path(self, penalties: Sequence[Proximable]) -> Iterator[Result]:
        """`run` for each g in turn. On wide data, most of them read only a few columns."""
        done, batch, self._repeated = 0, _BATCH, len(penalties) > 2
        results: list[Result] = []
        while done < len(penalties):
            ahead = penalties[done : done + batch]
            if results and results[-1].converged and self._holder is vars(self).get("_general", ()):
                with self._place.active():
                    results = self._general.screened(list(map(self._real, ahead)), self._on_columns)
                batch = min(2 * len(results) + 1, _BATCH)
            else:
                results = []
            results = list(map(self._outward, results)) or [self.run(ahead[0])]
            yield from results
            done += len(results)

    def _on_columns(
        self, f: SmoothTerm, penalties: Sequence[Proximable], x: Array
    ) -> Iterator[Result]:
        placed = self._request.settings._replace(backend=self._place.backend)
        twin = self._twin(Template(f, penalties[0], ()), Start(x), settings=placed)
        twin._repeated = f.quadratic  # else each solve has other Hessians
        return (twin._solve_model(Model(f, g, ()), now()) for g in penalties)
