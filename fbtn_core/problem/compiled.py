"""A solve of a small problem by one call of its kernel, which also certifies the answer."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence, Set
from typing import Any

import numpy as np

from fbtn_core.backends import NUMPY, Array, small
from fbtn_core.backends.small import Report, SmallKernel, Source
from fbtn_core.prepare import coupling
from fbtn_core.prepare.placement import Placement
from fbtn_core.problem.bindings import Binding, bindings_of
from fbtn_core.problem.model import Model, Template
from fbtn_core.problem.request import Request, Start
from fbtn_core.result import Record, Result, Status
from fbtn_core.solvers.small_form import MOST_UNKNOWNS, SmallForm
from fbtn_core.stopping import messages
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
    unloaded : list
        The sources that the kernel has yet to get.
    """

    def __init__(self, model: Model, place: Placement) -> None:
        self.model, self._place = model, place
        self.problem, self.shapes = model.as_given(place)
        self._bindings: Mapping[str, Sequence[Binding]] | None = None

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
        if math.prod(place.shape) > MOST_UNKNOWNS or not model.f._weighted_parts()[0][1]._stored():
            return None
        self = cls(model, place)
        problem = self.problem
        form = SmallForm.of(problem.f, problem.own, problem.terms)
        if form is None or (form.work > form.limit(repeated) and request.method == "auto"):
            return None
        limit = min(form.patience(repeated), 1e9 * request.seconds)
        most = math.inf if request.max_iter is None else request.max_iter
        self.form, self.demands = form, form.demands(tol, limit, most, self._gap())
        self.is_fresh = not (earlier and earlier.kernel.sizes == form.sizes)
        self.kernel = SmallKernel(form.sizes) if self.is_fresh or not earlier else earlier.kernel
        self.unloaded, self._unbound = form.sources(), earlier._unbound if earlier else set()
        return self

    form: SmallForm
    kernel: SmallKernel
    demands: small.Demands
    unloaded: list[Source]
    _unbound: set[str]  # the parameters that have been found to need a term built
    is_hopeless = False  # the last solve ended far from a solution
    is_fresh: bool  # its kernel holds no solution

    def _gap(self) -> int:
        problem = self.problem
        if not problem.terms:
            return small.GAP_FROM_G if problem.has_gap else small.NO_GAP
        if problem.finite:  # only then need f be evaluated
            problem = dataclasses.replace(
                problem, f=self._place.smooth(self.model.f, problem.zeros)
            )
        return small.GAP_FROM_F if problem.has_gap else small.NO_GAP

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

    def start_from(self, row: Array) -> Start:
        place, problem = self._place, self.problem
        duals = coupling.exported_duals(self.form.duals(row), self.shapes, problem, place)
        intercept = float(row[small.INTERCEPT]) if self.form.sizes.intercept else None
        return Start(place.export(row[: len(problem.zeros)]), *duals, intercept, True)

    def solve(self, sources: list[Source], began: float) -> Array | None:
        """The kernel's row of output, if it has certified that. `began` is the time of the call."""
        self._history = np.empty(small.HISTORY)
        sources, self.unloaded = self.unloaded + sources, []
        row = self.kernel.solve(sources, self.demands, history=self._history)[0]
        self.is_fresh, self._seconds = (
            row[-small.REPORT] != small.CERTIFIED,
            now() - began,
        )
        self.is_hopeless = row[-small.REPORT] == small.NO_POINT
        return None if self.is_fresh else row

    def result(self, row: Array) -> Result:
        """Of the latest row."""
        report, seconds = Report(*row[-small.REPORT :].tolist()), self._seconds
        x, duals, of_parts, intercept, _ = self.start_from(row)
        gap, iterations = None if math.isnan(report.gap) else report.gap, int(report.iterations)
        error, past = (
            report.residual if gap is None else gap,
            self._history[: 2 * iterations].tolist(),
        )
        history = [Record(k, past[2 * k], past[2 * k + 1], seconds) for k in range(iterations)]
        history.append(Record(iterations, report.objective, error, seconds))
        counts: dict[str, Any] = {
            "products": int(report.products),
            "prox": 0,
            "cg_steps": 0,
            "factorizations": int(report.factorizations),
            "pivots": int(report.pivots),
        }
        return Result(
            x=x,
            objective=report.objective,
            status=Status.CONVERGED,
            message=messages.within_tol(error, gap is not None),
            residual=report.residual,
            gap=gap,
            intercept=intercept,
            duals=list(duals),
            iterations=iterations,
            history=history,
            counts=counts,
            solvers=SOLVERS if iterations else (),
        )._with_parts(of_parts)
