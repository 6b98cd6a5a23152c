"""Terms whose prox is an isotonic regression, by SciPy's pool-adjacent-violators on the host."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import scipy

import fbtn_core as fbtn
from fbtn_core import extend
from fbtn_core.extend import (
    Array,
    Backend,
    Eigenform,
    Growth,
    StructuredTerm,
    Tangent,
    backend_of,
    indicator,
)
from fbtn_prox_polyhedral.host import fetch, send
from fbtn_prox_polyhedral.runs import averaging, require_vector, run_starts


class Isotonic(StructuredTerm):
    """The indicator of x[0] ≤ x[1] ≤ ..."""

    def for_shape(self, shape: tuple[int, ...], like: Array) -> Self:
        require_vector(self, shape)
        return self

    def value(self, x: Array) -> float:
        backend = backend_of(x)
        return indicator(
            backend.largest(backend.xp.maximum(x[:-1] - x[1:], 0.0)), backend.largest(x), x
        )

    def proximal(self, v: Array, gamma: float) -> fbtn.Prox:
        fitted = scipy.optimize.isotonic_regression(fetch(v)).x
        return fbtn.Prox(
            send(fitted, v),
            0.0,
            eigenform=lambda: averaging(run_starts(fitted), np.ones_like(fitted), v),
        )


class SortedL1(StructuredTerm):
    """g(x) = Σ weights[i] * (the i-th largest |x|), known as SLOPE or OWL.

    The weights, one per entry, must not be negative and must not increase.
    """

    finite = True

    def __init__(self, weights: Any) -> None:
        self.weights = fetch(
            extend.weights("weights", extend.real_array("weights", weights, ndim=(1,)))
        )
        if np.any(np.diff(self.weights) > 0):
            raise ValueError("weights must not increase, or the penalty is not convex")
        self.shape = self.weights.shape
        self.growth = Growth.LINEAR if self.weights[0] > 0 else Growth.UNKNOWN

    def to(self, backend: Backend, precision: str) -> Self:
        return self

    def real_form(self, shape: tuple[int, ...]) -> StructuredTerm:
        return extend.of_moduli(self, shape)

    def argument_vjp(self, name: str, arguments: Mapping[str, Any], tangent: Tangent) -> Any:
        return (np.sign(tangent.z) * tangent.dz)[np.argsort(-abs(tangent.z))]

    def value(self, x: Array) -> float:
        return float(np.sort(np.abs(fetch(x)))[::-1] @ self.weights)

    def proximal(self, v: Array, gamma: float) -> fbtn.Prox:
        signed = fetch(v)
        order = np.argsort(-np.abs(signed))
        signed = signed[order]
        pooled = scipy.optimize.isotonic_regression(
            np.abs(signed) - gamma * self.weights, increasing=False
        ).x
        sizes, point = np.maximum(pooled, 0), np.empty_like(signed)
        point[order] = np.copysign(sizes, signed) + 0.0  # the sum turns -0.0 into 0.0

        def eigenform() -> Eigenform:
            return averaging(run_starts(pooled), np.copysign(pooled >= 0, signed), v, order)

        return fbtn.Prox(send(point, v), float(sizes @ self.weights), eigenform=eigenform)

    def conjugate(self, u: Array) -> tuple[float, float]:
        largest_sums = np.cumsum(np.sort(np.abs(fetch(u)))[::-1])
        return 1 / max(float(np.max(largest_sums / np.cumsum(self.weights))), 1.0), 0.0

    def on_entries(self, index: Array) -> StructuredTerm | None:
        """Zeros come last in the order, so the others take the first weights."""
        if type(self).proximal is not SortedL1.proximal:
            return None
        return self.replaced(weights=self.weights[: index.shape[0]], shape=tuple(index.shape))
