"""A CVXPY model as a module of PyTorch, with the arguments of cvxpylayers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch

from fbtn_layers.batches import Batches
from fbtn_layers.for_torch import solved
from fbtn_layers.model_solver import ModelSolver

_OPTIONS = ("tol", "max_iter", "time_limit")


class CvxpyLayer(torch.nn.Module):  # type: ignore[misc]
    """``layer(*tensors)`` is a tuple of the `variables`, for these values of the `parameters`.

    It stands in for ``cvxpylayers.torch.CvxpyLayer``. The model need not follow the DPP rules.

    Parameters
    ----------
    solver, verbose, canon_backend
        They have nothing to act on.
    solver_args : dict, optional
        ``tol``, ``max_iter`` and ``time_limit``. Those of other solvers are passed over.
    on_failure : {"raise", "zero"}
        As for `TorchLayer`.
    """

    def __init__(
        self,
        problem: Any,
        parameters: Sequence[Any],
        variables: Sequence[Any],
        solver: Any = None,
        gp: bool = False,
        verbose: bool = False,
        canon_backend: str | None = None,
        solver_args: Mapping[str, Any] | None = None,
        *,
        on_failure: str = "raise",
    ) -> None:
        super().__init__()
        if gp:
            raise NotImplementedError("CvxpyLayer takes no geometric programs")
        if not (isinstance(parameters, list | tuple) and isinstance(variables, list | tuple)):
            raise ValueError("parameters and variables must be lists")
        if sorted(map(id, parameters)) != sorted(map(id, problem.parameters())):
            raise ValueError("parameters must be exactly those of the problem")
        if not (variables and set(map(id, variables)) <= set(map(id, problem.variables()))):
            raise ValueError("variables must be some of those of the problem, and no dual ones")
        self._described, self._on_failure = (problem, parameters, variables), on_failure
        self._options = dict(solver_args or {})
        self._by_options: dict[Any, Batches] = {}
        self._batches({})

    def _batches(self, changes: Mapping[str, Any]) -> Batches:
        options: Any = {name: (self._options | dict(changes)).get(name) for name in _OPTIONS}
        if (key := tuple(options.values())) not in self._by_options:
            solver = ModelSolver(*self._described, **options)
            self._by_options[key] = Batches(solver, self._on_failure)
        return self._by_options[key]

    def forward(
        self, *params: Any, solver_args: Mapping[str, Any] | None = None, warm_start: bool = False
    ) -> tuple[Any, ...]:
        """A tensor with one more axis in front is a batch."""
        _, parameters, variables = self._described
        if len(params) != len(parameters):
            raise ValueError(f"the layer takes {len(parameters)} tensors, not {len(params)}")
        values = {str(k): each for k, each in enumerate(params)}
        x = solved(self._batches(solver_args or {}), values)
        parts = zip(x.split([each.size for each in variables], -1), variables, strict=True)
        return tuple(part.reshape((*x.shape[:-1], *each.shape)) for part, each in parts)
