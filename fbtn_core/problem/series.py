"""The values of the parameters for all the members of a batch."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from fbtn_core import inputs
from fbtn_core.backends import Array, host_view
from fbtn_core.parameter import Parameter

_SAMPLED = 61


class Series:
    """Checked, but not copied.

    Attributes
    ----------
    on_host : bool
        The values are one NumPy array.
    """

    def __init__(self, parameter: Parameter, values: Any) -> None:
        self._parameter, label = parameter, f"parameter {parameter.name!r}"
        in_a_list = isinstance(values, list | tuple)
        if inputs.is_sparse(parameter.value) and not in_a_list:
            raise TypeError(
                f"{label} is sparse, so a batch takes a list with a matrix for each member"
            )
        if in_a_list and (inputs.is_sparse(parameter.value) or any(map(np.ndim, values[:1]))):
            for member, value in enumerate(values):
                parameter._checked(value, member)
            self._values = values
            self.size = len(values)
            self.on_host = isinstance(parameter.value, np.ndarray)
            return
        plain = type(values) is np.ndarray and values.dtype.kind in "biuf"
        self._values = values = values if plain else host_view(inputs.as_real(label, values))
        shape, self.on_host = tuple(values.shape), type(values) is np.ndarray
        if not shape or shape[1:] != parameter.shape:
            wanted = ", ".join(map(str, ("members", *parameter.shape)))
            raise ValueError(f"{label} must have shape ({wanted}) in a batch, not {shape}")
        self.size = shape[0]
        if self.size and (not self.on_host or math.isnan(values.max())):
            for member in range(self.size):
                parameter._checked(self[member], member)

    def __getitem__(self, member: int) -> Any:
        return (
            self._values[member]
            if isinstance(self._values, list | tuple)
            else self._values[member, ...]
        )

    def of_member(self, member: int) -> Any:
        return self._parameter._checked(self[member], member)

    def sample(self) -> Array:
        """A few of its numbers, which show whether the array has been filled anew."""
        values = self._values
        if type(values) is not np.ndarray:
            return np.zeros(0)
        return values.flat[:: values.size // _SAMPLED + 1]

    def chunk(self, members: slice) -> Array:
        """Of values on the host, in the precision of the parameter."""
        values = self._values[members]
        values = (
            [host_view(each) for each in values] if isinstance(values, list | tuple) else values
        )
        return np.require(values, getattr(self._parameter.value, "dtype", float), "A")


def is_stacked(parameter: Parameter, value: Any) -> bool:
    if inputs.is_sparse(parameter.value):
        return isinstance(value, list | tuple)
    return np.ndim(value) > len(parameter.shape)


class Setting(NamedTuple):
    """The `values` of all the parameters, but for the `series` of those that vary in a batch."""

    values: Mapping[str, Any]
    series: Mapping[str, Series] = {}

    def of_member(self, member: int) -> Setting:
        own = {name: each.of_member(member) for name, each in self.series.items()}
        return Setting({**self.values, **own})


class SolvedAt(NamedTuple):
    """What a result keeps of its problem. With a `member`, it is that one of a batch."""

    token: object
    values: Mapping[str, Any]
    series: Mapping[str, Series] = {}
    samples: Mapping[str, Array] = {}
    member: int | None = None

    def checked(self) -> Setting:
        for name, sample in self.samples.items():
            if not np.array_equal(sample, self.series[name].sample()):
                raise ValueError(f"the values of parameter {name!r} have changed since the solve")
        setting = Setting(self.values, self.series)
        return setting if self.member is None else setting.of_member(self.member)
