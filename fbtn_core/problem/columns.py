"""Takes a problem apart whose x is a matrix with columns that have nothing to do with each other.

Each column then meets tol by itself, however large the others are.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fbtn_core.backends import NUMPY, Array, Pieces, small
from fbtn_core.backends.small import Source
from fbtn_core.prepare.coupled import Coupled
from fbtn_core.prepare.placement import Placement
from fbtn_core.problem.compiled import SOLVERS, CompiledSolver
from fbtn_core.problem.members import Members
from fbtn_core.problem.model import Model
from fbtn_core.problem.request import Start
from fbtn_core.prox.base import Proximable, StructuredTerm
from fbtn_core.prox.piecewise import Piecewise
from fbtn_core.prox.sums import TermSum
from fbtn_core.result import Record, Result, Status
from fbtn_core.smooth.composition import Composition
from fbtn_core.smooth.linear_model import as_design
from fbtn_core.solvers.small_form import constant_of
from fbtn_core.stopping import messages

_ALIKE = 32.0  # targets whose sizes are within this factor may share one test


class Columns:
    """Use `of`, which may decline. A `choice` of columns is an array of numbers, or one number."""

    def __init__(
        self,
        f: Composition,
        weight: float,
        model: Model,
        parts: list[list[Coupled]],
        place: Placement,
    ) -> None:
        self._f, self._weight, self._parts, self._place = f, weight, parts, place
        self._matrices = [matrix for _, matrix in model.pairs]
        self.count = place.shape[1]

    @classmethod
    def of(cls, model: Model, place: Placement) -> Columns | None:
        (weight, part), *others = model.f._weighted_parts()
        if others or len(place.shape) != 2 or place.shape[1] == 1 or place.backend is not NUMPY:
            return None
        f = as_design(part)
        if not (isinstance(f, Composition) and f.shape == place.shape and f.loss.by_entry):
            return None
        if not all(
            C is None or (C.shape[1] == place.shape[0] and C.stored) for _, C in model.pairs
        ):
            return None
        parts = []
        for h, C in [*model.pairs, (model.g, None)]:
            shape = (place.shape[0] if C is None else C.shape[0], place.shape[1])
            zeros = np.zeros(math.prod(shape), place.precision)
            parts.append(
                [Coupled(each, None, shape, zeros) for each in place.parts(h, zeros, shape)]
            )
            if not all(term.pieces or term.h._of_one_column() for term in parts[-1]):
                return None
        return cls(place.smooth(f, place.zeros), weight, model, parts, place)  # type: ignore[arg-type]

    def groups(self, among: Array) -> list[Array]:
        """Of these columns, by the size of their targets."""
        loss = self._f.loss
        sizes = np.sqrt(np.einsum("ij,ij->j", loss.targets, loss.weighted(loss.targets)))[among]
        sizes = np.where(sizes > 0, sizes, sizes.max(initial=0.0) or 1.0)
        levels = np.floor(np.log(sizes.max(initial=0.0) / sizes) / math.log(_ALIKE))
        return [among[levels == level] for level in np.unique(levels)]

    def model(self, choice: Array | int) -> Model:
        """Without the constants of the terms."""
        loss, single = self._f.loss, isinstance(choice, int)
        loss = loss.replaced(
            targets=loss.targets[:, choice],
            weights=loss.row_weights if single else loss.weights,
            offset=None if loss.offset is None else loss.offset[:, choice],
        )
        shape = (self._place.shape[0], *loss.targets.shape[1:])
        f = self._f.replaced(loss=loss, shape=shape, precision=self._place.precision)
        *terms, g = (TermSum([_part(term, choice) for term in parts]) for parts in self._parts)
        matrices = [C and self._place.moved(C) for C in self._matrices]
        return Model(
            f if self._weight == 1 else self._weight * f, g, list(zip(terms, matrices, strict=True))
        )

    def start(self, start: Start | None, choice: Array | int) -> Start | None:
        if start is None:
            return None
        x, *duals = self._on_host([start.x, *start.duals])
        return Start(x[:, choice], [y[:, choice] for y in duals], (), None, start.converged)

    def _on_host(self, arrays: Sequence[Array]) -> list[Array]:
        return [self._place.bring(each).reshape(-1, self.count) for each in arrays]

    def solve(
        self,
        start: Start | None,
        compile_one: Callable[[Model], CompiledSolver | None],
        solve: Callable[[Model, Start | None], Result],
        began: float,
    ) -> Result | None:
        """None if the columns are best solved together, as they are given."""
        place, everything = self._place, np.arange(self.count)
        compiled = compile_one(self.model(0))
        if not (compiled or self._matrices or len(self.groups(everything)) > 1):
            return None
        shapes = [parts[0].shape[:1] for parts in self._parts[:-1]]
        members = Members(self.count, place.shape[:1], shapes, place.precision)
        if compiled and (stacked := self._stacked(compiled, start)) is not None:
            shared = compiled.unloaded + compiled.start(None)
            members.solve_in_kernel(
                compiled,
                shared,
                lambda some: [(a, b[some], *c) for a, b, *c in stacked],
                None,
                None,
            )  # type: ignore[misc]
        left = everything[~members.done]
        results = []
        for choice in left.tolist() if self._matrices else self.groups(left):
            results.append((choice, solve(self.model(choice), self.start(start, choice))))
            if results[-1][1].status is Status.INTERRUPTED:
                break
        return self._joined(members, results, start, time.perf_counter() - began)

    def _stacked(self, compiled: CompiledSolver, start: Start | None) -> list[Source] | None:
        """All that differs between the columns, with a row for each."""
        form, loss, sources = compiled.form, self._f.loss, []
        for field, values in ((small.TARGETS, loss.targets), (small.OFFSET, loss.offset)):
            if values is not None:
                sources.append((field, values.T, 0, len(values), 1.0))
        tables = [term for parts in self._parts for term in parts]
        varying = [term for term in tables if term.pieces and _varies(term, term.pieces)]
        if varying and (len(tables) > len(self._parts) or not form.lifting.is_plain):
            return None
        for term, first in zip(tables, form.firsts, strict=False):
            for field, values in enumerate(
                term.pieces if term in varying and term.pieces else (), small.LOWER
            ):
                if not isinstance(values, float):
                    sources.append((field, values.reshape(term.shape).T, first, term.shape[0], 1.0))
        if start is not None:
            x, *duals = self._on_host([start.x, *start.duals])
            sources.append((small.X, x.T, 0, len(x), 1.0))
            for y, first in zip(
                duals if form.lifting.is_plain and len(tables) == len(self._parts) else (),
                form.firsts,
                strict=False,
            ):
                sources.append((small.Y, y.T, first, len(y), 1.0))
        return sources

    def _joined(
        self,
        members: Members,
        results: list[tuple[Any, Result]],
        start: Start | None,
        seconds: float,
    ) -> Result:
        place, done = self._place, members.done
        objectives, gaps = members.objective[done].tolist(), members.gap[done].tolist()
        residual, counts = (
            NUMPY.largest(members.residual[done]),
            {"products": 0, "prox": 0, "cg_steps": 0, "factorizations": 0},
        )
        x, *duals = (np.nan_to_num(each, copy=False).T for each in (members.x, *members.duals))
        intercept = np.zeros(self.count, place.precision)
        if members.intercept is not None:
            intercept[done] = members.intercept[done]
        solvers, ending = dict.fromkeys(SOLVERS if done.any() else ()), None
        for choice, result in results:
            for whole, part in zip([x, *duals], [result.x, *result.duals], strict=True):
                whole[:, choice] = part
            intercept[choice] = 0.0 if result.intercept is None else result.intercept
            objectives.append(result.objective)
            gaps.append(math.nan if result.gap is None else result.gap)
            residual, solvers = (
                max(residual, result.residual),
                solvers | dict.fromkeys(result.solvers),
            )
            counts |= {name: counts.get(name, 0) + number for name, number in result.counts.items()}
            if not result.converged and (ending is None or result.status in _DECISIVE):
                ending = result.status, f"column {np.min(choice)}: {result.message}"
        constant = sum(constant_of(term) for parts in self._parts for term in parts if term.pieces)
        objective, gap = sum(objectives) + constant, max(gaps) if np.isfinite(gaps).all() else None
        error = residual if gap is None else gap
        status, message = ending or (Status.CONVERGED, messages.within_tol(error, gap is not None))
        iterations = max([int(members.iterations.max()), *(each.iterations for _, each in results)])
        history = [Record(k, math.nan, math.inf, seconds) for k in range(iterations)]
        return Result(
            x=place.export(x),
            objective=objective,
            status=status,
            message=message,
            residual=residual,
            gap=gap,
            intercept=place.export_intercept(intercept) if self._f.intercept else None,
            duals=[place.export(y, y.shape) for y in duals],
            iterations=iterations,
            history=[*history, Record(iterations, objective, error, seconds)],
            counts=counts,
            solvers=tuple(solvers),
        )


_DECISIVE = (Status.INFEASIBLE, Status.INTERRUPTED)  # these endings of one column are the whole's


def _varies(term: Coupled, pieces: Pieces) -> bool:
    tables = (each.reshape(term.shape) for each in pieces if not isinstance(each, float))
    return any((each != each[:, :1]).any() for each in tables)


def _part(term: Coupled, choice: Array | int) -> Proximable:
    if term.pieces is None:
        one: StructuredTerm | None = term.h._of_one_column()
        assert one is not None
        return one
    fields = (e if isinstance(e, float) else e.reshape(term.shape)[:, choice] for e in term.pieces)
    return Piecewise(Pieces(*fields), term.zeros.reshape(term.shape)[:, choice])
