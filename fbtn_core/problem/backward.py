"""The backward pass of a `Problem`: from a gradient in its solutions to those in its parameters."""

from __future__ import annotations

import copy
import math
import threading
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fbtn_core import inputs
from fbtn_core.backends import NUMPY, Array, backend_of, small
from fbtn_core.backends.small import SmallKernel, Source
from fbtn_core.parameter import Parameter
from fbtn_core.prepare.placement import Placement
from fbtn_core.problem.compiled import CompiledSolver, may_compile
from fbtn_core.problem.members import in_chunks
from fbtn_core.problem.model import Model, Template
from fbtn_core.problem.pullback import Pullback, host_placement, linearised
from fbtn_core.problem.request import Request
from fbtn_core.problem.series import Series, Setting
from fbtn_core.prox.base import Shape
from fbtn_core.result import BatchResult, Result, Status
from fbtn_core.support.keeper import Keeper


class Solutions(NamedTuple):
    """On the host, with a flat row for each member. `tilts` are the gradients in x."""

    x: Array
    duals: list[Array]
    intercepts: Array | None
    residuals: Array
    tilts: Array

    @classmethod
    def checked(cls, result: Result | BatchResult, v: Any, shape: Shape) -> Solutions:
        if not isinstance(result, Result | BatchResult):
            raise TypeError(
                f"result must be a Result or a BatchResult, not {type(result).__name__}"
            )
        status, v = (
            np.array(result.status, object, ndmin=1),
            inputs.real_array("v", v) if np.size(result.status) else result.x,
        )
        count, is_batch = len(status), isinstance(result, BatchResult)
        if not tuple(v.shape) == tuple(result.x.shape) == (count,) * is_batch + shape:
            raise ValueError(
                f"v has shape {tuple(v.shape)}, but x has shape {tuple(result.x.shape)}"
            )

        def rows(array: Array) -> Array:
            on_host = np.asarray(backend_of(array).to_host(array), float)
            return on_host.reshape(count, math.prod(array.shape[is_batch:]))

        tilts, intercept = rows(v), result.intercept
        for member in np.flatnonzero((status != Status.CONVERGED) & tilts.any(axis=1))[:1]:
            which = f"member {member}" if is_batch else "result"
            raise ValueError(
                f"{which} has the status {status[member]}; only a solution has a derivative"
            )
        is_number = (
            isinstance(intercept, float)
            or getattr(intercept, "shape", ()) == (count,) * is_batch != ()
        )
        intercepts = np.array(intercept, float, ndmin=1) if is_number else None
        residuals = np.nan_to_num(np.array(result.residual, ndmin=1))
        return cls(rows(result.x), list(map(rows, result.duals)), intercepts, residuals, tilts)

    def of(self, members: slice | Array) -> Solutions:
        x, duals, intercepts, residuals, tilts = self
        intercepts = None if intercepts is None else intercepts[members]
        duals = [each[members] for each in duals]
        return Solutions(x[members], duals, intercepts, residuals[members], tilts[members])


class Backward:
    """It keeps what serves the next call: the kernel with its factors, and the terms as built."""

    def __init__(self, template: Template, place: Placement, request: Request, tol: float) -> None:
        self._template, self._place, self._request, self._tol = template, place, request, tol
        self._host = host_placement(template.first, np.empty(place.shape), place.guest)
        self._keeper, self._lock = Keeper(enabled=True), threading.Lock()
        self._compiled: CompiledSolver | None = None
        self._compiled_for: Mapping[str, Any] | None = None

    def gradients(
        self, setting: Setting, solutions: Solutions, names: Sequence[str]
    ) -> dict[str, Any]:
        """A parameter that is not among the setting's series gets the sum over the members."""
        count, series, totals = len(solutions.x), setting.series, {}
        for name in names:
            value = self._template.parameters[name].value
            shape = (value.nnz,) if inputs.is_sparse(value) else np.shape(value)
            totals[name] = np.zeros((count,) * (name in series) + tuple(shape))
        if any(each.size != count for each in series.values()):
            raise ValueError(f"the values do not have the {count} members of the result")
        with self._lock:
            if count and not self._in_kernel(setting, solutions, totals):
                for member in _where(solutions.tilts.any(axis=1)):
                    one, own = setting.of_member(member), _of_member(totals, series, member)
                    alone = solutions.of(slice(member, member + 1))
                    if not (series and self._in_kernel(one, alone, own)):
                        self._pull_back(one.values, alone, own)
        parameters = self._template.parameters
        return {
            name: _like(parameters[name], each, name in series) for name, each in totals.items()
        }

    def _built(self, values: Mapping[str, Any]) -> Model:
        self._keeper.forget_unused()
        with self._keeper.building():
            return self._template.built(values)

    def _kernel_for(self, values: Mapping[str, Any]) -> tuple[CompiledSolver | None, list[Source]]:
        """With the sources that load these values into it."""
        compiled, before = self._compiled, self._compiled_for
        changed = {name for name in values if before is None or values[name] is not before[name]}
        bound = compiled and compiled.bindings(self._template, changed)
        if bound is None and changed and may_compile(self._request, self._place):
            model = self._built(values)
            with self._keeper, self._place.active():
                compiled = CompiledSolver.of(
                    model, self._place, self._request, self._tol, True, compiled
                )
            self._compiled, self._compiled_for = compiled, values
        if compiled is None:
            return None, []
        new = [b.source(values[name]) for name in changed for b in bound[name]] if bound else []
        return compiled, compiled.sources + new

    def _in_kernel(self, setting: Setting, solutions: Solutions, totals: dict[str, Array]) -> bool:
        """False if the kernel does not take them all at once. Then nothing has been added."""
        template, series = self._template, setting.series
        compiled, shared = self._kernel_for(setting.values)
        on_host = all(each.on_host for each in series.values())
        bound = compiled.bindings(template, series.keys()) if compiled and on_host else None
        if compiled is None or bound is None:
            return False
        count, direct = len(solutions.x), [name for name in totals if name in bound]
        tables, sums = {}, {}

        def run(kernel: SmallKernel, some: slice) -> None:
            members = some.stop - some.start
            stacked = [b.source(series[name].chunk(some)) for name in series for b in bound[name]]
            stacked += _sources_of(compiled, solutions.of(some))
            # Each chunk has its own sums, so that threads have no effect on the result.
            own = sums[some.start] = {n: 0 * totals[n][None] for n in direct if n not in series}
            into = {
                n: totals[n][some] if n in series else _repeated(own[n], members) for n in direct
            }
            sinks = [each.sink(into[name]) for name in direct for each in bound[name]]
            tables[some.start] = kernel.solve(
                shared, compiled.demands, stacked, members, sinks=sinks
            )

        in_chunks(compiled, count, run, compiled.kernel)
        for first in sorted(sums):
            for name, each in sums[first].items():
                totals[name] += each[0]
        table = np.concatenate([tables[first] for first in sorted(tables)])
        failed = table[:, -small.REPORT] != small.CERTIFIED
        for member in _where((failed | (len(direct) < len(totals))) & solutions.tilts.any(1)):
            own, rates = _of_member(totals, series, member), None
            if not failed[member]:
                own = {name: each for name, each in own.items() if name not in bound}
                duals = compiled.problem.summed(compiled.form.duals(table[member]))
                rates = table[member, : solutions.x.shape[1]], duals
            alone = solutions.of(slice(member, member + 1))
            self._pull_back(setting.of_member(member).values, alone, own, rates)
        return True

    def _pull_back(
        self,
        values: Mapping[str, Any],
        one: Solutions,
        totals: dict[str, Array],
        rates: tuple[Array, list[Array]] | None = None,
    ) -> None:
        """Through the terms, for one member."""

        def add(name: str, gradient: Array) -> None:
            totals[name] += gradient

        x, duals, tilt = one.x[0], [each[0] for each in one.duals], one.tilts[0]
        model, place = self._built(values), self._host
        with self._keeper, place.active():
            if rates is None:
                problem, system = linearised(model, place, x, duals, float(one.residuals[0]))
                dx, of_parts = system.rates(tilt)
                rates = dx, problem.summed(of_parts)
            pullback = Pullback(place, values, add)
            pullback.of_problem(self._template, totals.keys(), tilt, (x, duals), rates)


def _of_member(totals: dict[str, Array], series: Mapping[str, Series], k: int) -> dict[str, Array]:
    return {name: each[k, ...] if name in series else each for name, each in totals.items()}


def _where(mask: Array) -> list[int]:
    return np.flatnonzero(mask).tolist()


def _repeated(row: Array, count: int) -> Array:
    return np.lib.stride_tricks.as_strided(row, (count, *row.shape[1:]), (0, *row.strides[1:]))


def _sources_of(compiled: CompiledSolver, solutions: Solutions) -> list[Source]:
    """The kernel confirms each solution first, and so finds the multipliers that it lacks."""
    form, size = compiled.form, solutions.x.shape[1]
    sources = [(small.X, solutions.x, 0, size, 1.0), (small.TILT, solutions.tilts, 0, size, 1.0)]
    if form.sizes.intercept and solutions.intercepts is not None:
        sources.append((small.X, solutions.intercepts, size, 1, 1.0))
    duals = form.lifting.lifted(compiled.problem.shared_out(solutions.duals))
    rows = zip(duals, form.firsts, strict=False)
    return sources + [(small.Y, y if y.ndim > 1 else 0.0, k, y.shape[-1], 1.0) for y, k in rows]


def _like(parameter: Parameter, gradient: Array, is_stacked: bool) -> Any:
    """Of the kind and the precision of its values."""
    value = parameter.value
    if inputs.is_sparse(value):
        twins = [copy.deepcopy(value) for _ in range(len(gradient) if is_stacked else 1)]
        for twin, entries in zip(twins, np.atleast_2d(gradient), strict=True):
            twin.data[:] = entries
        return twins if is_stacked else twins[0]
    if isinstance(value, float):
        return gradient if is_stacked else float(gradient)
    home = backend_of(value)
    return home.adopt(gradient, NUMPY, home.precision(value) or "float64")
