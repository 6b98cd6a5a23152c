"""What both frameworks call: NumPy arrays with any leading axes, and no state between the passes.

Under ``vmap``, every array has `depth` outer axes, of length one where it is not mapped. After
those, a value may have one more axis for a batch.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

import fbtn_core as fbtn
from fbtn_core.extend import Array

Shape = tuple[int, ...]
Arrays = dict[str, Array]


class LayerError(RuntimeError, ValueError):
    """Some members of a batch are infeasible, unbounded or unfinished.

    Attributes
    ----------
    members : list
        Their indices.
    """

    members: Sequence[int | tuple[int, ...]] = ()


class Members(NamedTuple):
    """So many problems. The `stacked` values have a row for each."""

    count: int  # type: ignore[assignment]
    shared: Arrays
    stacked: Arrays


class Solver(Protocol):
    """`shapes` are those of the values by name. A row of `evidence` begins with the flat x."""

    shapes: dict[str, Shape]
    x_shape: Shape

    def solve(self, members: Members) -> tuple[Array, dict[int, str]]:
        """The evidence that the backward pass needs, and what went wrong with any member."""

    def vjp(self, members: Members, evidence: Array, v: Array, names: Sequence[str]) -> Arrays: ...


class Batches:
    def __init__(self, solver: Solver, on_failure: str) -> None:
        if on_failure not in ("raise", "zero"):
            raise ValueError(f'on_failure must be "raise" or "zero", not {on_failure!r}')
        self.solver, self._raises = solver, on_failure == "raise"

    def batch_shape(self, shapes: Mapping[str, Shape]) -> Shape:
        """Of values with these shapes, outside ``vmap``. It checks them."""
        sizes = {}
        for name, shape in shapes.items():
            if (own := self.solver.shapes.get(name)) is None:
                known = ", ".join(self.solver.shapes)
                raise ValueError(f"the problem has no parameter {name!r}; it has {known}")
            if own not in (shape, shape[1:]):
                wanted = f"{own}, or one more axis in front"
                raise ValueError(f"parameter {name!r} must have shape {wanted}, not {shape}")
            if shape != own:
                sizes[name] = shape[0]
        if len(set(sizes.values())) > 1:
            raise ValueError(f"the parameters have different numbers of members: {sizes}")
        return tuple(set(sizes.values()))

    def forward(self, values: Arrays, depth: int) -> tuple[Array, Array]:
        """x, and the evidence."""
        leads = self._leads(values, depth)
        lead = np.broadcast_shapes(*leads.values())
        evidence, failures = self.solver.solve(self._members(values, leads, lead))
        if failures:
            self._report(failures, lead)
        shape, evidence = self.solver.x_shape, evidence.reshape(*lead, evidence.shape[1])
        return evidence[..., : math.prod(shape)].reshape(lead + shape).copy(), evidence

    def backward(
        self, values: Arrays, evidence: Array, v: Array, names: Sequence[str], depth: int
    ) -> list[Array]:
        """Each gradient has the shape of its value."""
        leads, x_shape = self._leads(values, depth), self.solver.x_shape
        lead = np.broadcast_shapes(
            *leads.values(), v.shape[: v.ndim - len(x_shape)], evidence.shape[:-1]
        )
        members = self._members(values, leads, lead)
        rows = _rows(evidence, lead, evidence.shape[-1:]), _rows(v, lead, x_shape)
        found, gradients = self.solver.vjp(members, *rows, names), []
        for name in names:
            gradient = np.asarray(found[name])
            if name in members.stacked:
                repeated = tuple(k for k, size in enumerate(leads[name]) if size != lead[k])
                gradient = gradient.reshape(lead + self.solver.shapes[name])
                gradient = gradient.sum(repeated) if repeated else gradient
            gradients.append(gradient.reshape(values[name].shape))
        return gradients

    def _leads(self, values: Arrays, depth: int) -> dict[str, Shape]:
        """The leading axes of each value, as many for all."""
        shapes = self.solver.shapes
        leads = {n: each.shape[: each.ndim - len(shapes[n])] for n, each in values.items()}
        most = max(map(len, leads.values()), default=depth)
        return {name: (*lead, 1)[:most] for name, lead in leads.items()}

    def _members(self, values: Arrays, leads: Mapping[str, Shape], lead: Shape) -> Members:
        shared, stacked = {}, {}
        for name, value in values.items():
            shape = self.solver.shapes[name]
            if math.prod(leads[name]) == 1:
                shared[name] = value.reshape(shape)
            else:
                stacked[name] = _rows(value.reshape(leads[name] + shape), lead, shape)
        return Members(math.prod(lead), shared, stacked)

    def _report(self, failures: Mapping[int, str], lead: Shape) -> None:
        places = [tuple(map(int, np.unravel_index(each, lead))) for each in sorted(failures)]
        members = [each[0] if len(each) == 1 else each for each in places]
        message = f"member {members[0]} of the batch" if lead else "the problem"
        message += f" has the status {failures[min(failures)]}"
        message += f". {len(members) - 1} more have failed" * (len(members) > 1)
        if not self._raises:
            warnings.warn(f"{message}. Such a one has no gradient", fbtn.ConvergenceWarning, 2)
            return
        error = LayerError(f'{message}. With on_failure="zero" it gets a gradient of zero instead')
        error.members = members
        raise error


def _rows(array: Array, lead: Shape, shape: Shape) -> Array:
    whole = array if array.shape == lead + shape else np.broadcast_to(array, lead + shape)
    return whole.reshape(math.prod(lead), *shape)
