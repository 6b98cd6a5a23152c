"""A model's parameters as those of an `fbtn.Problem`, and its variables as entries of that x."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from fbtn_core.extend import Array
from fbtn_cvxpy.method import real_form
from fbtn_cvxpy.reading import Reading
from fbtn_cvxpy.tracing import Outdated


class Translation:
    """Reads a real model with these `values` of all its `parameters`, which is left untouched.

    The keywords are those of `fbtn.Problem`.

    Attributes
    ----------
    problem : fbtn.Problem
    columns : list of arrays
        For each of the `variables`, the place of each entry in the flat x; -1 if it is always zero.
    """

    def __init__(
        self,
        model: Any,
        parameters: Sequence[Any],
        variables: Sequence[Any],
        values: Sequence[Array],
        **keywords: Any,
    ) -> None:
        model, self._parameters, variables = copy.deepcopy((model, parameters, variables))
        self._set(values)
        if real_form(model) is not model:
            raise NotImplementedError("a complex model has no translation")
        self._reading = reading = Reading(model, ready_made=False, kept=variables)
        self.problem, layout = reading.program.problem(None, **keywords), reading.program.layout
        self._values = dict(self.problem.parameters)
        numbers, leaves = layout.values(np.arange(1.0, layout.size + 1)), reading.model.variables
        self.columns = [numbers(leaves[v.id]).astype(int).reshape(v.shape) - 1 for v in variables]

    def _set(self, values: Sequence[Array]) -> None:
        for parameter, value in zip(self._parameters, values, strict=True):
            parameter.save_value(np.array(value, float))

    def translate(self, values: Sequence[Array]) -> dict[str, Any] | None:
        """Those of all the problem's parameters; None if the model then has another structure.

        A value that has not changed since the last call is the same object.
        """
        self._set(values)
        try:
            changes = self._reading.tape.replayed()
        except Outdated:
            return None
        self._values = {name: changes.get(name, each) for name, each in self._values.items()}
        return self._values
