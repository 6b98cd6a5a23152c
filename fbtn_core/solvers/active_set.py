"""The kernel for small problems, as one solver among the others."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from fbtn_core.backends import NUMPY, small
from fbtn_core.backends.small import Report, SmallKernel
from fbtn_core.prepare.flat import FlatProblem
from fbtn_core.solvers.base import Algorithm
from fbtn_core.solvers.small_form import SmallForm, stored_parts
from fbtn_core.stopping.candidate import Candidate
from fbtn_core.support.meter import count


class ActiveSet(Algorithm):
    """Newton's method with exact pivoting: Goldfarb and Idnani's dual method (1983) with terms.

    A `Problem` first gives that kernel its data as it is. Here it gets another try, at what the
    presolve has left, and the general test judges its point.
    """

    rank = 10
    max_iter, patience = 500, 40
    _kernel: SmallKernel | None = None
    _problem: FlatProblem | None = None  # the one whose form it has

    def refusal(self, problem: FlatProblem) -> str | None:
        if problem.backend is not NUMPY or not NUMPY.minimise_pieces:
            return "it needs NumPy, and the compiled kernels"
        if not (problem.terms or self.named):
            return "without terms, proximal Newton pivots too, and with more care"
        if problem is not self._problem:
            self._problem, parts = problem, stored_parts(problem.f)
            self._form = SmallForm.of(parts, problem.own, problem.terms, self.named)
        return None if self._form else "it needs small, stored data and piecewise terms"

    def suits(self, problem: FlatProblem) -> bool:
        form = self._form
        return bool(form and self.linear_solver.automatic and form.work <= form.limit)

    def iterate(self, start: Candidate) -> Iterator[Any]:
        form = self._form
        assert form is not None
        if self._kernel is None or self._kernel.sizes != form.sizes:
            self._kernel = SmallKernel(form.sizes)
        demands = form.demands(self.tol, small.NO_GAP, None, math.inf)
        (row,) = self._kernel.solve(form.sources() + form.start(start.x, start.duals), demands)
        report = Report(*row[-small.REPORT :])
        count("pivots", int(report.pivots))
        count("factorizations", int(report.factorizations))
        if report.outcome != small.NO_POINT:
            x = row[: len(start.x)]
            yield (x, form.duals(row)) if start.duals else x
