"""Takes a problem apart whose x is a matrix with columns that have nothing to do with each other.

Each column then meets tol by itself, however large the others are.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from fbtn_core.backends import NUMPY, Array, Pieces, small
from fbtn_core.backends.small import Source
from fbtn_core.prepare.coupled import Coupled
from fbtn_core.prepare.placement import Placement
from fbtn_core.problem.compiled import SOLVERS, CompiledSolver
from fbtn_core.problem.members import KernelBatch, Members
from fbtn_core.problem.model import Model
from fbtn_core.problem.request import Start
from fbtn_core.prox.base import Proximable, StructuredTerm
from fbtn_core.prox.piecewise import Piecewise, constant_of
from fbtn_core.prox.sums import TermSum
from fbtn_core.result import Record, Result, Status
from fbtn_core.smooth.composition import Composition
from fbtn_core.smooth.linear_model import as_design
from fbtn_core.stopping import messages
from fbtn_core.support.meter import now

_ALIKE = 32.0  # targets whose sizes are within this factor may share one test
_DECISIVE = (Status.INFEASIBLE, Status.INTERRUPTED)  # such an ending of one column is the whole's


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
        on_path: bool,
    ) -> Result | None:
        """None if the columns are best solved together, as they are given."""
        place, everything = self._place, np.arange(self.count)
        # Along a path, the columns together go on from the last gradient and never read the data.
        needed = self._matrices or len(self.groups(everything)) > 1
        compiled = compile_one(self.model(0)) if needed or not on_path else None
        if not (compiled or needed):
            return None
        shapes = [parts[0].shape[:1] for parts in self._parts[:-1]]
        members = Members(self.count, place.shape[:1], shapes, place.precision)
        if compiled and (stacked := self._stacked(compiled, start)):

            def sources(some: slice) -> list[Source]:
                return [(field, rows[some], at, rows.shape[1], 1.0) for field, rows, at in stacked]

            shared = compiled.unloaded + compiled.start(None)
            members.solve_in_kernel(KernelBatch(compiled, shared, sources))
        left = everything[~members.done]
        for choice in left.tolist() if self._matrices else self.groups(left):
            result = solve(self.model(choice), self.start(start, choice))
            for column, own in _by_column(choice, result):
                members.put(column, own)
            if result.status is Status.INTERRUPTED:
                break
        return self._joined(members, now() - began)

    def _stacked(
        self, compiled: CompiledSolver, start: Start | None
    ) -> list[tuple[int, Array, int]]:
        """Each field that differs between the columns: its rows for them, and their place in it."""
        form, loss = compiled.form, self._f.loss
        terms = [term for parts in self._parts for term in parts]
        one_to_one = len(terms) == len(self._parts) and form.lifting.is_plain
        fields = [(small.TARGETS, loss.targets, 0), (small.OFFSET, loss.offset, 0)]
        for term, first in zip(terms, form.firsts, strict=False):
            if term.pieces and _varies(term, term.pieces):
                if not one_to_one:
                    return []
                fields += [(k, each, first) for k, each in enumerate(term.pieces, small.LOWER)]
        if start is not None:
            x, *duals = self._on_host([start.x, *start.duals])
            fields.append((small.X, x, 0))
            fields += [
                (small.Y, *each) for each in zip(duals * one_to_one, form.firsts, strict=False)
            ]
        arrays = [
            (k, values, first) for k, values, first in fields if isinstance(values, np.ndarray)
        ]
        return [(field, values.reshape(-1, self.count).T, first) for field, values, first in arrays]

    def _joined(self, members: Members, seconds: float) -> Result:
        """Its history has numbers in the last record only."""
        place, gaps = self._place, members.gap
        x, *duals = (np.nan_to_num(each, copy=False).T for each in (members.x, *members.duals))
        pieces = (term for parts in self._parts for term in parts if term.pieces)
        constant = sum(constant_of(term.h, term.zeros) for term in pieces)
        objective = NUMPY.total(members.objective) + constant
        residual = NUMPY.largest(members.residual)
        gap = None if np.isnan(gaps).any() else NUMPY.largest(gaps)
        error, iterations = residual if gap is None else gap, int(members.iterations.max())
        status, message = Status.CONVERGED, messages.within_tol(error, gap is not None)
        if unfinished := [k for k in members.notes if members.status[k] is not Status.CONVERGED]:
            worst = max(unfinished, key=lambda k: members.status[k] in _DECISIVE)
            status, message = members.status[worst], f"column {worst}: {members.notes[worst][0]}"
        solvers = [*(name for _, names in members.notes.values() for name in names)]
        products = math.ceil(members.counts["products"] / self.count)  # each with all the columns
        history = [Record(k, math.nan, math.nan, seconds) for k in range(iterations)]
        return Result(
            x=place.export(x),
            objective=objective,
            status=status,
            message=message,
            residual=residual,
            gap=gap,
            intercept=None
            if members.intercept is None
            else place.export(members.intercept, (self.count,)),
            duals=[place.export(y, y.shape) for y in duals],
            iterations=iterations,
            history=[*history, Record(iterations, objective, error, seconds)],
            counts=dict(members.counts) | {"products": products},
            solvers=tuple(dict.fromkeys([*SOLVERS * (len(members.notes) < self.count), *solvers])),
        )


def _by_column(choice: Array | int, result: Result) -> Iterator[tuple[int, Result]]:
    """Each column of a group gets an equal share of its objective, and the first all its counts."""
    if isinstance(choice, int):
        yield choice, result
        return
    for k, column in enumerate(choice.tolist()):
        intercept = None if result.intercept is None else float(np.ravel(result.intercept)[k])
        own = {
            "x": result.x[:, k],
            "objective": result.objective / len(choice),
            "intercept": intercept,
        }
        yield column, dataclasses.replace(result, **own, counts={} if k else result.counts)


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
