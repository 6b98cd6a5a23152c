"""What the checks share: comparisons, and calling a term on a backend with host arrays."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from fbtn_core.backends import NUMPY, Array, Backend, backend_of, is_array
from fbtn_core.registry import installed


def require(condition: Any, broken: str, detail: str = "") -> None:
    """An assertion that ``python -O`` leaves in."""
    if not condition:
        raise AssertionError(f"{broken}: {detail}" if detail else broken)


def require_close(
    actual: Any, expected: Any, broken: str, tolerance: float = 1e-8, scale: float = 0.0
) -> None:
    actual, expected = np.asarray(actual), np.asarray(expected)
    require(
        actual.shape == expected.shape, broken, f"shape {actual.shape}, expected {expected.shape}"
    )
    unequal = actual != expected  # equal infinities must not be subtracted
    error = float(np.max(np.abs(actual[unequal] - expected[unequal]), initial=0))
    size = max(scale, float(np.max(np.abs(expected[np.isfinite(expected)]), initial=0)))
    require(error <= tolerance * size, broken, f"off by {error:.2e} at a scale of {size:.2e}")


def as_shape(shape: int | tuple[int, ...]) -> tuple[int, ...]:
    return (shape,) if isinstance(shape, int) else tuple(shape)


def as_backend(backend: str | Backend | None) -> Backend:
    if isinstance(backend, str):
        found: Backend = installed().get("backend", backend)()
        return found
    return backend or NUMPY


class Caller:
    """Calls functions with host arrays sent to a backend, and checks what must hold of any call."""

    def __init__(self, backend: Backend, precision: str = "float64") -> None:
        self.backend, self.precision = backend, precision

    def send(self, array: Array) -> Array:
        return self.backend.from_host(np.array(array, dtype=self.precision))

    def call(self, what: str, function: Callable[[Array], Any], array: Array) -> Any:
        sent = self.send(array)
        answer = function(sent)
        unchanged = np.array_equal(self.backend.to_host(sent), array.astype(self.precision))
        require(unchanged, "input untouched", f"{what} modified its input")
        return answer

    def fetch(self, what: str, answer: Array, shape: tuple[int, ...]) -> Array:
        require(
            is_array(answer) and self.backend.owns(answer), "device kept", f"{what} left the device"
        )
        kept = backend_of(answer).precision(answer) == self.precision
        require(kept, "dtype kept", f"{what} has dtype {answer.dtype} for a {self.precision} input")
        require(
            tuple(answer.shape) == shape,
            "shape kept",
            f"{what} has shape {answer.shape}, not {shape}",
        )
        fetched = np.array(self.backend.to_host(answer), dtype=float)
        require(np.isfinite(fetched).all(), "finite", f"{what} is not finite")
        return fetched

    def array(self, what: str, function: Callable[[Array], Array], array: Array) -> Array:
        """The answer of a function that keeps its argument's shape."""
        return self.fetch(what, self.call(what, function, array), array.shape)
