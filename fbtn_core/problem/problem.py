"""`Problem`: checks the arguments once, and then solves for any values of the parameters."""

from __future__ import annotations

import copy
import threading
from collections.abc import Callable, Collection, Iterable, Mapping
from types import MappingProxyType
from typing import Any

from fbtn_core import inputs, settings
from fbtn_core.backends import Backend
from fbtn_core.backends.small import CERTIFIED, NO_POINT
from fbtn_core.linalg.system import LinearSolver
from fbtn_core.prepare.coupling import listed_terms
from fbtn_core.prepare.placement import Placement
from fbtn_core.problem.backward import Backward, Solutions
from fbtn_core.problem.columns import Columns
from fbtn_core.problem.compiled import SOLVERS, CompiledSolver, may_compile
from fbtn_core.problem.complex_data import (
    ComplexCallback,
    R,
    RealForm,
    complex_result,
    is_complex,
    real_result,
)
from fbtn_core.problem.general import GeneralSolver
from fbtn_core.problem.members import KernelBatch, Members
from fbtn_core.problem.model import Model, Template, blaming
from fbtn_core.problem.request import Request, Start
from fbtn_core.problem.series import Series, Setting, SolvedAt, is_stacked
from fbtn_core.prox.base import Proximable, Shape
from fbtn_core.result import WITHOUT_SOLUTION, BatchResult, Record, Result, warn_if_unfinished
from fbtn_core.smooth.base import SmoothTerm
from fbtn_core.stopping.driver import DEFAULT_TOL
from fbtn_core.support.display import Bar
from fbtn_core.support.keeper import Keeper
from fbtn_core.support.lazy import lazy
from fbtn_core.support.meter import now


class Problem:
    """A problem that is solved again and again, with other values of its `Parameter` objects.

    The arguments are those of `solve`. The problem keeps whatever no changed parameter touches,
    so arrays that are not parameters must not be overwritten while it is in use. Solves from
    several threads take turns.
    """

    _complex_shape: Shape | None = None  # that of x, if it is complex. All inside is real

    def __init__(
        self,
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
    ) -> None:
        limits = max_iter, time_limit, callback, progress, options
        request = Request.checked(method, linear_solver, backend, tol, *limits)
        self._take(request, f, g, terms, x0, warm_start)

    def _take(
        self, request: Request, f: Any, g: Any, terms: Any, x0: Any, warm_start: Result | None
    ) -> None:
        terms, x = listed_terms(terms), warm_start if x0 is None else x0
        if is_complex(f, g, terms, x):
            f, g, terms, x, self._complex_shape = RealForm.of(f, g, terms, x)
            warm_start = real_result(warm_start) if isinstance(warm_start, Result) else warm_start
            x0 = None if x0 is None else x
            if callable(request.callback):
                request = request._replace(callback=ComplexCallback(request.callback))
        template = Template(f, g, terms)
        self._begin(request, template, Start.checked(template.first.f, x0, warm_start))

    def _outward(self, result: R) -> R:
        return result if self._complex_shape is None else complex_result(result)

    def _begin(self, request: Request, template: Template, start: Start | None) -> None:
        self._request, self._template = request, template
        chosen, x0 = request.settings, start and start.x
        self._place = Placement(
            *template.first[:2], x0, template.first.pairs, chosen.backend, chosen.is_ours
        )
        self._tol = chosen.tol or DEFAULT_TOL[self._place.precision]
        self._values = {name: each.value for name, each in template.parameters.items()}
        self._keeper = Keeper(enabled=bool(self._values))
        self._repeated = bool(self._values)  # its set-up is likely to serve many solves
        self._lock = threading.RLock()
        self._may_compile = may_compile(request, self._place)
        self._compiled: CompiledSolver | None = None
        # The last solution stays with the solver that found it, until another one needs it.
        self._holder: object = None
        self._last: Callable[[], Start | None] = lambda: start

    def _twin(self, template: Template, start: Start | None, **changes: Any) -> Problem:
        """With the same keywords, but for these changes, and nothing kept."""
        twin = object.__new__(Problem)
        twin._begin(self._request._replace(**changes), template, start)
        return twin

    def __getstate__(self) -> dict[str, Any]:
        request, (f, g, terms) = self._request, self._template.given
        keywords = request.settings._asdict() | {
            "method": request.method,
            "max_iter": request.max_iter,
            "time_limit": request.seconds,
            "callback": request.callback,
            "progress": request.progress,
            "options": request.options.changed(),
        }
        start = self._last()
        return {
            "terms": (f, g, terms),
            "keywords": keywords,
            "values": self._values,
            "complex_shape": self._complex_shape,
            "start": start and tuple(start),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        start = state["start"] and Start(*state["start"])
        self._begin(Request.checked(**state["keywords"]), Template(*state["terms"]), start)
        self._values, self._complex_shape = state["values"], state["complex_shape"]

    def __repr__(self) -> str:
        names = ", ".join(self._values) or "none"
        return (
            f"Problem(x of shape {self._complex_shape or self._place.shape}; parameters: {names})"
        )

    @property
    def parameters(self) -> Mapping[str, Any]:
        """A copy of the present value of each parameter, by its name."""
        return MappingProxyType(copy.deepcopy(self._values))

    def solve(self, /, **values: Any) -> Result:
        """Give parameters new values by their names, and solve from the last solution.

        The other parameters keep their values. If a value is refused, all of them do.

        Warns
        -----
        ConvergenceWarning
            For every ending but ``converged`` and ``interrupted``.
        """
        return warn_if_unfinished(self._outward(self._solve(values)))

    def _solve(self, given: Mapping[str, Any], member: int | None = None) -> Result:
        began, template = now(), self._template
        changes = template.checked(given, member)
        with self._lock:
            values, compiled = self._values | changes, self._compiled
            bound = compiled.bindings(template, changes.keys()) if compiled else None
            try:
                result = None
                if compiled and bound is not None:
                    sources = [b.source(changes[name]) for name in changes for b in bound[name]]
                    result = self._by_kernel(compiled, sources, began)
                if result is None:
                    self._keeper.forget_unused()
                    model = self._built(values, changes, member)
                    with self._keeper:
                        result = self._solve_model(model, began, compiles=bound is None)
            except BaseException:
                self._compiled = None  # it may hold the values that were refused
                raise
            self._values = values
            if values:
                vars(result)["_solved_at"] = SolvedAt(template.token, values)
            return result

    def _built(
        self, values: Mapping[str, Any], changed: Collection[str] = (), member: int | None = None
    ) -> Model:
        with blaming(changed, member):
            with self._keeper.building():
                model = self._template.built(values)
            if changed:  # parts of a sum may yet refuse each other
                with self._keeper, self._place.active():
                    model.as_given(self._place)
        return model

    def _solve_model(
        self, model: Model, began: float, compiles: bool = True, splits: bool = True
    ) -> Result:
        """By the first that succeeds: the kernel, column by column, or the general solvers."""
        with self._place.active():
            if compiles:
                self._compiled = self._compile(model, self._place, self._compiled)
                if self._compiled and (result := self._by_kernel(self._compiled, [], began)):
                    return result
            columns = splits and self._request.max_iter != 0 and Columns.of(model, self._place)
            if columns and (result := self._by_columns(columns, began)):
                return result
            general, hopeless = self._general, self._compiled and self._compiled.outcome == NO_POINT
            start = None if self._holder is general else self._last()
            result = general.solve(model, start, began, SOLVERS if hopeless else ())
        if result.status not in WITHOUT_SOLUTION:
            self._holder, self._last = general, general.last
        return result

    @lazy
    def _general(self) -> GeneralSolver:
        return GeneralSolver(self._request, self._place, self._tol)

    def _compile(
        self, model: Model, place: Placement, earlier: CompiledSolver | None
    ) -> CompiledSolver | None:
        if not self._may_compile:
            return None
        return CompiledSolver.of(model, place, self._request, self._tol, self._repeated, earlier)

    def _by_kernel(
        self, compiled: CompiledSolver, sources: list[Any], began: float
    ) -> Result | None:
        if self._holder is not compiled.kernel or compiled.outcome != CERTIFIED:
            sources = sources + compiled.start(self._last())
        if (solved := compiled.solve(sources, began)) is None:
            return None
        result, row = solved
        self._holder, self._last = compiled.kernel, lambda: compiled.start_from(row)
        return result

    def _by_columns(self, columns: Columns, began: float) -> Result | None:
        request, on_path = self._request, self._repeated and not self._values

        def twin(model: Model, start: Start | None = None) -> Problem:
            left = max(request.seconds - (now() - began), 0.0)
            found = self._twin(Template(*model), start, seconds=left)
            found._repeated = columns.count > 2
            return found

        def compile_one(model: Model) -> CompiledSolver | None:
            one = twin(model)
            return one._compile(model, one._place, None)

        def solve(model: Model, start: Start | None) -> Result:
            return twin(model, start)._solve_model(model, now(), splits=False)

        result = (
            None
            if request.is_observed
            else columns.solve(self._last(), compile_one, solve, began, on_path)
        )
        if result and result.converged:
            start = copy.deepcopy(Start.of(result))
            self._holder, self._last = None, lambda: start
        return result

    def solve_batch(
        self,
        shared: Mapping[str, Any] | None = None,
        /,
        *,
        threads: int | None = None,
        progress: bool | None = None,
        **values: Any,
    ) -> BatchResult:
        """Solve for many values at once. The problem's own values and last solution stay.

        Each member meets ``tol`` by itself, and has the problem's limits to itself. Ctrl-C ends
        the batch, and leaves the members that are not solved as ``interrupted``.

        Parameters
        ----------
        shared : dict, optional
            Values by name that all the members have, in place of the problem's own.
        threads : int, optional
            For the members that loop in C. By default as many as BLAS may use, if they pay.
        progress : bool, optional
            Show a bar. By default as the problem says.
        **values
            For some parameters, the values of all members along a first axis; for a sparse one,
            a list of matrices.

        Warns
        -----
        ConvergenceWarning
            Once, if any member ends otherwise than ``converged`` or ``interrupted``.
        """
        threads = None if threads is None else inputs.whole_number("threads", threads, 1)
        if not values:
            raise ValueError("solve_batch needs the values of at least one parameter")
        with self._lock:
            setting, start = self._setting(shared or {}, values), self._last()
            twin = self._twin(self._template, start, progress=False)
            twin._values = dict(setting.values)
        series = setting.series
        size = next(iter(series.values())).size
        twin._built(setting.values, list(shared or ()))
        shown = self._request.progress if progress is None else progress
        bar = Bar("batch", size) if shown else None
        members, in_kernel = twin._members(series, size, start)
        members.solve(series, in_kernel, twin._solve, threads, bar)
        batch = members.result(self._place)
        samples = {name: each.sample() for name, each in series.items()}
        vars(batch)["_solved_at"] = SolvedAt(self._template.token, *setting, samples)
        members.warn_if_unfinished()
        return self._outward(batch)

    def _members(
        self, series: Mapping[str, Series], size: int, start: Start | None
    ) -> tuple[Members, KernelBatch | None]:
        """All unsolved, and what the kernel needs, if it takes their values as they are."""
        place, model = self._place, self._built(self._values)
        with self._keeper, place.active():
            compiled = self._compile(model, place, None)
            shapes = compiled.shapes if compiled else model.as_given(place)[1]
            batch = KernelBatch.of(compiled, self._template, series, start) if compiled else None
        return Members(size, place.shape, shapes, place.precision), batch

    def _setting(self, shared: Mapping[str, Any], stacked: Mapping[str, Any]) -> Setting:
        parameter = self._template.parameter
        series = {name: Series(parameter(name), stacked[name]) for name in stacked}
        if len(set((sizes := {name: each.size for name, each in series.items()}).values())) > 1:
            raise ValueError(f"the parameters have different numbers of members: {sizes}")
        return Setting(self._values | self._template.checked(shared), series)

    def vjp(
        self,
        result: Result | BatchResult,
        v: Any,
        *,
        names: Iterable[str] | None = None,
        at: Mapping[str, Any] | None = None,
    ) -> dict[str, Any]:
        """The gradient of <v, x> in each parameter, by its name.

        So if v is the gradient of a loss in x, these are the gradients of that loss. Each is like
        the parameter's value. In a batch, a parameter that was not stacked gets the sum.

        Parameters
        ----------
        result : Result or BatchResult
            Of any solve of this problem. It must have converged, unless its v is zero.
        v : array
            Of the shape of ``result.x``.
        names : list of str, optional
            The parameters that are wanted. By default all.
        at : dict, optional
            The values that the solve was given, if the result has been pickled or rebuilt since.
        """
        if self._complex_shape:
            raise TypeError("vjp takes real problems only; `sensitivity` also takes complex ones")
        names = list(
            self._values if names is None else [names] if isinstance(names, str) else names
        )
        names = [self._template.parameter(name).name for name in names]
        solutions = Solutions.checked(result, v, self._place.shape)
        if at is not None:
            parameter, is_batch = self._template.parameter, isinstance(result, BatchResult)
            stacked = {n: at[n] for n in at if is_batch and is_stacked(parameter(n), at[n])}
            setting = self._setting({n: at[n] for n in at if n not in stacked}, stacked)
        elif result._solved_at and result._solved_at.token is self._template.token:
            setting = result._solved_at.checked()
        elif names:
            advice = "If it was pickled, pass the values of its parameters as at="
            raise ValueError(f"result does not come from this problem. {advice}")
        return self._backward.gradients(setting, solutions, names) if names else {}

    @lazy
    def _backward(self) -> Backward:
        return Backward(self._template, self._place, self._request, self._tol)
