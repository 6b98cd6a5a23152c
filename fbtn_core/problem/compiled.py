"""A solve of a small problem by one call of its kernel, which also certifies the answer."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence, Set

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
        self._spans = self._plain_spans()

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

    def _plain_spans(self) -> list[slice] | None:
        """Where x and each multiplier lie in a row of output, if they need no conversion."""
        place, shapes = self._place, [self._place.shape, *self.shapes]
        is_whole = self.form.lifting.is_plain and len(self.problem.terms) == len(self.shapes)
        is_flat = all(len(shape) == 1 for shape in shapes)
        if not (is_whole and is_flat and place.home is NUMPY and place.precision == "float64"):
            return None
        ends = itertools.accumulate((size for (size,) in shapes), initial=0)
        return list(itertools.starmap(slice, itertools.pairwise(ends)))

    def _exported(self, row: Array) -> tuple[Array, list[Array], tuple[Array, ...], float | None]:
        """Copies of x, the multipliers of the terms and of their parts, and the intercept."""
        place, problem = self._place, self.problem
        intercept = float(row[small.INTERCEPT]) if self.form.sizes.intercept else None
        if self._spans:
            x, *found = map(row.copy().__getitem__, self._spans)
            return x, found, (), intercept
        of_parts = self.form.duals(row) if problem.terms else ()
        duals = coupling.exported_duals(of_parts, self.shapes, problem, place)
        return place.export(row[: len(problem.zeros)]), *duals, intercept

    def start_from(self, row: Array) -> Start:
        return Start(*self._exported(row), converged=True)

    def solve(self, sources: list[Source], began: float) -> tuple[Result, Array] | None:
        """The result and the kernel's row of output, if certified. It was asked for at `began`."""
        sources, self.unloaded, past = self.unloaded + sources, [], np.empty(small.HISTORY)
        row = self.kernel.solve(sources, self.demands, history=past)[0]
        report = row[-small.REPORT :].tolist()
        self.outcome, objective, residual, gap, _, iterations = report[:6]
        if self.outcome != small.CERTIFIED:
            return None
        x, duals, of_parts, intercept = self._exported(row)
        # A frozen dataclass sets its fields one by one, which takes as long as a small solve.
        result = object.__new__(Result)
        fields = {
            "x": x,
            "objective": objective,
            "status": Status.CONVERGED,
            "residual": residual,
            "gap": None if math.isnan(gap) else gap,
            "intercept": intercept,
            "duals": duals,
            "iterations": int(iterations),
            "solvers": SOLVERS if iterations else (),
            "_of_parts": of_parts,
            "_account": _Account(report, past, now() - began),
        }
        object.__setattr__(result, "__dict__", fields)
        return result, row


@dataclasses.dataclass(slots=True)
class _Account:
    """What the rest of a result is written from, once that is asked for."""

    fields: list[float]  # of the report
    past: Array  # an objective and an error for each iteration
    seconds: float

    @property
    def report(self) -> Report:
        return Report(*self.fields)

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
