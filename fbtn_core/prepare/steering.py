"""Steers a solve from the host, although its arrays belong to another library: the guest.

The vectors are then NumPy's, so the kernels serve them and no certificate waits for a device.
Large matrices stay with the guest, and the user's own code still receives the guest's arrays.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from fbtn_core import cost
from fbtn_core.backends import NUMPY, Array, Backend, LinearMap
from fbtn_core.backends.resident import Resident
from fbtn_core.linalg.eigenform import Eigenform
from fbtn_core.prox.base import Prox, Proximable, Shape, StructuredTerm, flatten
from fbtn_core.registry import is_ours
from fbtn_core.smooth.custom import Smooth
from fbtn_core.term import Movable, each_changed, moved


def can_steer(guest: Backend, shape: Shape, *arguments: Any) -> bool:
    """Not if a stranger's code needs the whole solve, or if the vectors would fill a device."""
    if not (guest.on_host or guest.costs):
        return False
    parts = list(_parts(arguments))
    strangers = [part for part in parts if not is_ours(type(part))]
    if any(isinstance(s, StructuredTerm) or not isinstance(s, Proximable) for s in strangers):
        return False
    if guest.costs is None:
        return True
    rows = [part.shape[0] for part in parts if isinstance(part, LinearMap)]
    longest = max([math.prod(shape), *rows])
    return cost.DENSE_ENTRY * longest <= guest.costs.trip(0, 0)


def _parts(value: Any) -> Iterator[Any]:
    """The terms and the matrices in it."""
    if isinstance(value, Movable | LinearMap):
        yield value
    if isinstance(value, Movable) and is_ours(type(value)):
        value = vars(value)
    if type(value) in (list, tuple, dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _parts(item)


def steered(value: Any, guest: Backend, precision: str) -> Any:
    """A term or a matrix that acts on NumPy's vectors."""
    if isinstance(value, LinearMap):
        return _steered_map(value, guest, precision)
    if isinstance(value, Proximable) and not is_ours(type(value)):
        return _Lent(value.to(guest, precision), guest)
    if isinstance(value, Smooth):
        return value.replaced(guest=guest)
    if isinstance(value, Movable) and type(value).to is Movable.to:
        return value.replaced(**steered(vars(value), guest, precision))
    if type(value) in (list, tuple, dict):
        return each_changed(value, lambda item: steered(item, guest, precision))
    return moved(value, NUMPY, precision)


def _steered_map(matrix: LinearMap, guest: Backend, precision: str) -> LinearMap:
    stays = matrix.home() is None  # the user's operator
    if matrix.stored and guest.costs and not matrix.remote:
        stays = guest.costs.trip(matrix.work, sum(matrix.shape)) < matrix.work
    return Resident(matrix.to(guest, precision), guest) if stays else matrix.to(NUMPY, precision)


class _Lent(StructuredTerm):
    """A stranger's term on the guest's arrays, known by its value and its prox."""

    def __init__(self, term: Any, guest: Backend) -> None:
        self._term, self._guest, self.shape = term, guest, term.shape

    def to(self, backend: Backend, precision: str) -> _Lent:
        return self

    def for_shape(self, shape: Shape, like: Array) -> StructuredTerm:
        return self.replaced(_term=flatten(self._term, shape, self._guest.from_host(like)))

    def _fetched(self, array: Array) -> Array:
        return self._guest.to_host(array).copy()

    def value(self, x: Array) -> float:
        return float(self._term.value(self._guest.from_host(x)))

    def proximal(self, v: Array, gamma: float) -> Prox:
        found = self._term.proximal(self._guest.from_host(v), gamma)

        def diagonal_form() -> Eigenform | None:
            form = found.eigenform
            return None if form is None or form.rotations else Eigenform(self._fetched(form.values))

        return Prox(
            self._fetched(found.point),
            lambda: found.value,
            lambda d: self._fetched(found.jacobian(self._guest.from_host(d))),
            eigenform=diagonal_form,
        )
