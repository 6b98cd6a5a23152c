"""Runs the method that the user named on min f + g."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

from fbtn_core.certify.candidate import Candidate, Judge
from fbtn_core.certify.iterate import Review
from fbtn_core.certify.rays import watch_divergence
from fbtn_core.linalg.system import LinearSolver
from fbtn_core.methods.options import Options
from fbtn_core.prox.base import StructuredTerm
from fbtn_core.routes import classic
from fbtn_core.routes.proximal_newton import FastPath
from fbtn_core.smooth.base import Point


class Composite:
    """Serves one f with any number of g in turn, and keeps what it learns about f."""

    def __init__(self, name: str, solver: LinearSolver, options: Options, tol: float) -> None:
        methods: dict[str, Callable[[Candidate], Iterator[Candidate]]] = {
            "auto": FastPath(solver, tol).iterates,
            "fbtn": partial(classic.truncated_newton, options=options, solver=solver),
            "fista": partial(classic.fista, options=options),
            "fbs": partial(classic.forward_backward, options=options),
        }
        self._method, self._tol = methods[name], tol
        self._judge: Judge | None = None

    def starting(self, point: Point, g: StructuredTerm, penalty: float) -> Composite:
        """Take up a g, at a point where it has the value `penalty`."""
        self._start = point, g, penalty
        return self

    def begin(self) -> Candidate:
        point, g, penalty = self._start
        same_f = self._judge is not None and self._judge.f is point.term
        self._judge = Judge(point, g, self._judge if same_f else None)
        return self._judge.iterate(point, penalty)

    def iterates(self, start: Candidate) -> Iterator[Candidate]:
        iterates = self._method(start)
        return iterates if start.judge.has_gap else watch_divergence(start, iterates)

    def review(self, iterate: Candidate) -> Review:
        return iterate.judge.review(iterate, self._tol)
