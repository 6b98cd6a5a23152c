"""A problem that has been read, and is solved again for each new value of its parameters."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cvxpy as cp

import fbtn_core as fbtn
from fbtn_core import extend
from fbtn_core.extend import Array
from fbtn_cvxpy.model import Model
from fbtn_cvxpy.program import Program
from fbtn_cvxpy.tracing import Outdated, Tape


class Reading:
    """It holds no reference to the problem, and so goes when that does.

    Attributes
    ----------
    last : Result or None
        The latest that has a point to go on from.
    """

    def __init__(
        self,
        problem: Any,
        ready_made: bool = True,
        kept: Sequence[Any] = (),
        factors: Sequence[Array] = (),
    ) -> None:
        """The variables that are `kept` stay entries of x. The `factors` balance rotated cones."""
        self.tape, objective = Tape(problem.parameters()), problem.objective
        with self.tape.recording():
            self.model = model = Model(factors=factors)
            for variable in problem.variables():
                model.leaf(variable)
            model.minimise(
                objective.expr if isinstance(objective, cp.Minimize) else -objective.expr
            )
            for constraint in problem.constraints:
                model.require(constraint)
            model.forget_expressions()
            self.program = Program(model, ready_made, [model.variables[each.id] for each in kept])
        self.last: fbtn.Result | None = None
        self._solver: tuple[Any, fbtn.Problem, set[str]] | None = None
        self._values: dict[str, Any] = {}  # those that are no longer the first
        self._changed: set[str] = set()  # since the last solve

    def update(self) -> None:
        """Take in the present values of the parameters, or raise `Outdated`."""
        if self.model.hides_parameters:
            raise Outdated
        changes = self.tape.replayed()
        self._values |= changes
        self._changed |= changes.keys()

    def follow(self, earlier: Reading | None) -> None:
        """Start from its solution, if that fits."""
        if earlier and earlier.program.signature() == self.program.signature():
            self.last = earlier.last

    def solve(self, warm_start: bool, **keywords: Any) -> fbtn.Result:
        program, last = self.program, self.last if warm_start else None
        asked = keywords, extend.current_settings()
        with extend.quiet_solves():  # CVXPY has a warning of its own
            if last is None or self._solver is None or self._solver[0] != asked:
                x0 = program.start() if warm_start and last is None else None
                if program.ready_made:
                    return program.ready_made.solve(x0, warm_start=last, **keywords)
                problem = program.problem(x0, warm_start=last, **keywords)
                self._solver = asked, problem, set(problem.parameters)
                self._changed = set(self._values)
            _, problem, names = self._solver
            values = {name: self._values[name] for name in self._changed & names}
            try:
                result = problem.solve(**values)
            except ValueError:
                if values:  # such as another pattern of zeros. A new reading finds any real fault
                    raise Outdated from None
                raise
        self._changed.clear()
        return result
