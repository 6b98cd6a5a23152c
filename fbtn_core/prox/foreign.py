"""A term of another library, such as pyproximal: it has ``prox(x, tau)``, and is callable."""

from __future__ import annotations

import math
from typing import Any, Self

from fbtn_core import inputs
from fbtn_core.backends import Array, Backend, backend_of, namespace
from fbtn_core.linalg.real_form import complex_array, real_parts
from fbtn_core.prox.base import ALGEBRA, Prox, Proximable, flat, indicator


class Foreign(Proximable):
    """It gets complex arrays if the problem is complex."""

    _joins_parts = False

    def __init__(self, term: Any) -> None:
        self._term = term

    def __repr__(self) -> str:
        return type(self._term).__name__

    def to(self, backend: Backend, precision: str) -> Self:
        return self

    def real_form(self, shape: tuple[int, ...]) -> Self:
        return self.replaced(_joins_parts=True)

    def _given(self, x: Array) -> Array:
        x = complex_array(x) if self._joins_parts else namespace(x).asarray(x, copy=True)
        return flat(x) if hasattr(self._term, "proxdual") else x  # pyproximal's take vectors

    def __call__(self, x: Array) -> float:
        value = self._term(self._given(x))
        if not _is_truth(value):
            return _number(value)
        if value:  # pyproximal's sets say whether x is in them, with no allowance for rounding
            return 0.0
        largest = backend_of(x).largest
        return indicator(largest(self._point(x, 1.0) - x), largest(x), x)

    def _point(self, v: Array, gamma: float) -> Array:
        point = self._term.prox(given := self._given(v), gamma)
        if math.prod(shape := tuple(getattr(point, "shape", (0,)))) != math.prod(given.shape):
            raise ValueError(
                f"{self!r}.prox must return an array of the shape {tuple(given.shape)} of its "
                f"input, but gave {shape if hasattr(point, 'shape') else type(point).__name__}"
            )
        take = real_parts if self._joins_parts else inputs.as_real
        return namespace(v).reshape(take(f"the result of {self!r}.prox", flat(point)), v.shape)

    def prox(self, v: Array, gamma: float) -> Prox:
        point = self._point(v, gamma)

        def value() -> float:
            found = self._term(self._given(point))
            return 0.0 if _is_truth(found) else _number(found)

        return Prox(point, value)


def _number(value: Any) -> float:
    return float(value.real if inputs.is_complex(value) else value)


def _is_truth(value: Any) -> bool:
    return isinstance(value, bool) or "bool" in str(getattr(value, "dtype", ""))


ALGEBRA["foreign"] = Foreign
