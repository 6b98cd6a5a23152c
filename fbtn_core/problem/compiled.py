"""A solve of a small problem by one call of its kernel, which also certifies the answer."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence, Set
from typing import NamedTuple

import numpy as np

from fbtn_core.backends import NUMPY, Array, small
from fbtn_core.backends.small import Demands, Report, SmallKernel, Source
from fbtn_core.prepare import coupling
from fbtn_core.prepare.flat import FlatProblem
from fbtn_core.prepare.placement import Placement
from fbtn_core.problem.bindings import Binding, bindings_of
from fbtn_core.problem.model import Model, Template
from fbtn_core.problem.request import Request, Start
from fbtn_core.prox.base import Shape
from fbtn_core.registry import installed
from fbtn_core.result import Record, Result, Status
from fbtn_core.solvers.small_form import MOST_UNKNOWNS, SmallForm, stored_parts
from fbtn_core.stopping import messages
from fbtn_core.support.lazy import lazy
from fbtn_core.support.meter import now

SOLVERS = ("active_set",)


def may_compile(request: Request, place: Placement) -> bool:
    """Not if the user asks for other means or another test, or wants to see the iterations."""
    if place.backend is not NUMPY or not NUMPY.minimise_pieces or request.max_iter == 0:
        return False
    chosen = request.method in ("auto", *SOLVERS) and request.settings.is_automatic
    return chosen and not (request.is_observed or request.gradient_tol)


class CompiledSolver:
    """Holds one model in the kernel. Use `of`, which may decline.

    Attributes
    ----------
    sources, unloaded : list
        Those that load the model, and those that the kernel has yet to get.
    outcome : float
        Of its last solve. Unless that was certified, the kernel holds no solution.
    """

    def __init__(
        self,
        place: Placement,
        problem: FlatProblem,
        shapes: list[Shape],
        form: SmallForm,
        demands: Demands,
        earlier: CompiledSolver | None,
    ) -> None:
        self._place, self.problem, self.shapes = place, problem, shapes
        self.form, self.demands = form, demands
        self.sources = self.unloaded = form.sources()
        alike = earlier and earlier.kernel.sizes == form.sizes
        self.kernel: SmallKernel = earlier.kernel if earlier and alike else SmallKernel(form.sizes)
        self.outcome: float = earlier.outcome if earlier and alike else small.UNCERTIFIED
        self._bindings: Mapping[str, Sequence[Binding]] | None = None
        self._unbound: set[str] = earlier._unbound if earlier else set()

    @classmethod
    def of(
        cls,
        model: Model,
        place: Placement,
        request: Request,
        tol: float,
        repeated: bool,
        earlier: CompiledSolver | None = None,
    ) -> CompiledSolver | None:
        """It takes over the kernel of an `earlier` one, with its factors and its last solution."""
        if math.prod(place.shape) > MOST_UNKNOWNS or (parts := stored_parts(model.f)) is None:
            return None
        problem, shapes = model.as_given(place)
        if any(problem.inners):
            return None
        parts = parts if problem.f is model.f else stored_parts(problem.f)
        form = SmallForm.of(parts, problem.own, problem.terms, repeated)
        if form is None or (form.work > form.limit and request.method == "auto"):
            return None
        has_rivals = request.method == "auto" and installed().has_plugin_solvers
        if has_rivals or (problem.terms and problem.finite):  # else f need not be evaluated
            problem = dataclasses.replace(problem, f=place.smooth(model.f, problem.zeros))
        if has_rivals and request.new_router(tol).claimant(problem):
            return None
        gap = problem.has_gap * (small.GAP_FROM_F if problem.terms else small.GAP_FROM_G)
        demands = form.demands(tol, gap, request.max_iter, request.seconds)
        return cls(place, problem, shapes, form, demands, earlier)

    def bindings(
        self, template: Template, names: Set[str]
    ) -> Mapping[str, Sequence[Binding]] | None:
        """None unless the values of all these parameters go into the kernel as they are."""
        if not self._unbound.isdisjoint(names):
            return None
        if self._bindings is None:
            self._bindings = bindings_of(template, self.problem, self.form)
            self._unbound = template.parameters.keys() - self._bindings.keys()
        return self._bindings if self._unbound.isdisjoint(names) else None

    def start(self, start: Start | None) -> list[Source]:
        if start is None:
            return self.form.start(self.problem.zeros, [])
        place, intercept = self._place, float(start.intercept or 0.0)
        duals = coupling.start_duals(start.duals, start.of_parts, self.shapes, self.problem, place)
        return self.form.start(place.bring(start.x), duals, intercept)

    @lazy
    def _views(self) -> list[tuple[slice, Shape]] | None:
        """Where x and each multiplier lie in a row of output, if they need no conversion."""
        place, form = self._place, self.form
        is_whole = form.lifting.is_plain and len(self.problem.terms) == len(self.shapes)
        if not (is_whole and place.home is NUMPY and place.precision == "float64"):
            return None
        shapes = [place.shape, *self.shapes]
        ends = itertools.pairwise([0, *itertools.accumulate(map(math.prod, shapes))])
        return [(slice(*each), shape) for each, shape in zip(ends, shapes, strict=True)]

    def start_from(self, row: Array) -> Start:
        place, problem = self._place, self.problem
        intercept = float(row[small.INTERCEPT]) if self.form.sizes.intercept else None
        if self._views:
            own = row.copy()
            x, *found = [own[span].reshape(shape) for span, shape in self._views]
            return Start(x, found, (), intercept, True)
        of_parts = self.form.duals(row) if problem.terms else ()
        duals = coupling.exported_duals(of_parts, self.shapes, problem, place)
        return Start(place.export(row[: len(problem.zeros)]), *duals, intercept, True)

    def solve(self, sources: list[Source], began: float) -> Array | None:
        """The kernel's row of output, if it has certified that. `began` is the time of the call."""
        self._history = np.empty(small.HISTORY)
        sources, self.unloaded = self.unloaded + sources, []
        row = self.kernel.solve(sources, self.demands, history=self._history)[0]
        self.outcome, self._seconds = float(row[-small.REPORT]), now() - began
        return row if self.outcome == small.CERTIFIED else None

    def result(self, row: Array) -> Result:
        """Of the latest row."""
        report = Report._make(row[-small.REPORT :].tolist())
        x, duals, of_parts, intercept, *_ = self.start_from(row)
        # A frozen dataclass sets its fields one by one, which takes as long as a small solve.
        result = object.__new__(Result)
        vars(result).update(
            x=x,
            objective=report.objective,
            status=Status.CONVERGED,
            residual=report.residual,
            gap=None if math.isnan(report.gap) else report.gap,
            intercept=intercept,
            duals=list(duals),
            iterations=int(report.iterations),
            solvers=SOLVERS if report.iterations else (),
            _of_parts=of_parts,
            _account=_Account(report, self._history, self._seconds),
        )
        return result


class _Account(NamedTuple):
    """What the rest of a result is written from, once that is asked for."""

    report: Report
    past: Array  # an objective and an error for each iteration
    seconds: float

    @property
    def _error(self) -> float:
        return float(self.report.residual if math.isnan(self.report.gap) else self.report.gap)

    def message(self) -> str:
        return messages.within_tol(self._error, not math.isnan(self.report.gap))

    def history(self) -> list[Record]:
        pairs = self.past[: 2 * int(self.report.iterations)].reshape(-1, 2).tolist()
        pairs.append((self.report.objective, self._error))
        return [Record(k, value, error, self.seconds) for k, (value, error) in enumerate(pairs)]

    def counts(self) -> dict[str, int]:
        report = self.report
        return {
            "products": int(report.products),
            "prox": 0,
            "cg_steps": 0,
            "factorizations": int(report.factorizations),
            "pivots": int(report.pivots),
        }
