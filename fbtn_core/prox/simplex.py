"""The simplex, the ℓ1 ball and their conjugates.

Users get them from the polyhedral plugin. They live here because the matrix plugin lifts them
to spectra, and each plugin must install on its own.
"""

from __future__ import annotations

from fbtn_core import inputs
from fbtn_core.backends import Array, backend_of
from fbtn_core.linalg.eigenform import Eigenform
from fbtn_core.prox.base import Growth, Prox, StructuredTerm, indicator


def _project(v: Array, radius: float) -> tuple[Array, Array]:
    """The projection max(v - level, 0) that sums to `radius`, and that level."""
    backend = backend_of(v)
    xp = backend.xp
    top = xp.max(v)
    # Measured from the top, the entries that stay are small however large v is.
    below = xp.maximum(v - top, -2 * radius)
    descending = -xp.sort(-below, stable=False)
    ranks = backend.as_real(backend.arange(v.shape[0]) + 1, v)
    level = xp.max((xp.cumulative_sum(descending) - radius) / ranks)
    point = xp.maximum(below - level, 0.0)
    return (point * (radius / xp.sum(point)) if radius else point), top + level


def _face(signs: Array) -> Eigenform:
    """The projector along the face on which the entries with these signs are not zero."""
    return Eigenform.across(signs, abs(signs))


class Simplex(StructuredTerm):
    """The indicator of x ≥ 0, Σ x = radius."""

    growth = Growth.SUPERLINEAR

    def __init__(self, radius: float = 1.0) -> None:
        self.radius = inputs.nonnegative("radius", radius)

    def value(self, x: Array) -> float:
        excess = max(abs(backend_of(x).total(x) - self.radius), -inputs.smallest(x))
        return indicator(excess, self.radius, x)

    def proximal(self, v: Array, gamma: float) -> Prox:
        point = _project(v, self.radius)[0]
        return Prox(point, 0.0, eigenform=lambda: _face(backend_of(v).xp.sign(point)))

    def conjugate(self, u: Array) -> tuple[float, float]:
        return 1.0, -self.radius * inputs.smallest(-u)

    def on_entries(self, index: Array) -> StructuredTerm | None:
        return self if type(self).proximal is Simplex.proximal else None


class L1Ball(StructuredTerm):
    """The indicator of ‖x‖₁ ≤ radius."""

    growth = Growth.SUPERLINEAR

    def __init__(self, radius: float = 1.0) -> None:
        self.radius = inputs.nonnegative("radius", radius)

    def value(self, x: Array) -> float:
        return indicator(backend_of(x).total(abs(x)) - self.radius, self.radius, x)

    def proximal(self, v: Array, gamma: float) -> Prox:
        backend = backend_of(v)
        xp = backend.xp
        if backend.total(abs(v)) < self.radius:
            return Prox(+v, 0.0, eigenform=lambda: Eigenform(xp.ones_like(v)))
        point = xp.sign(v) * _project(abs(v), self.radius)[0]
        return Prox(point, 0.0, eigenform=lambda: _face(xp.sign(point)))

    def conjugate(self, u: Array) -> tuple[float, float]:
        return 1.0, self.radius * backend_of(u).largest(u)

    def on_entries(self, index: Array) -> StructuredTerm | None:
        return self if type(self).proximal is L1Ball.proximal else None


class Max(StructuredTerm):
    """g(x) = weight max(x): the conjugate of the simplex's indicator."""

    finite = True

    def __init__(self, weight: float = 1.0) -> None:
        self.weight = inputs.nonnegative("weight", weight)

    def value(self, x: Array) -> float:
        return -self.weight * inputs.smallest(-x)

    def proximal(self, v: Array, gamma: float) -> Prox:
        xp = backend_of(v).xp
        removed, level = _project(v, gamma * self.weight)
        point = xp.minimum(v, level)
        return Prox(
            point, lambda: self.value(point), eigenform=lambda: _face(xp.sign(removed)).complement()
        )


class LInfNorm(StructuredTerm):
    """g(x) = weight max |x|: the conjugate of the ℓ1 ball's indicator, not of the simplex's."""

    finite = True

    def __init__(self, weight: float = 1.0) -> None:
        self.weight = inputs.nonnegative("weight", weight)
        self.growth = Growth.LINEAR if self.weight else Growth.UNKNOWN

    def value(self, x: Array) -> float:
        return self.weight * backend_of(x).largest(x)

    def proximal(self, v: Array, gamma: float) -> Prox:
        backend = backend_of(v)
        xp, zeros = backend.xp, backend.xp.zeros_like(v)
        if backend.total(abs(v)) < gamma * self.weight:
            return Prox(zeros, 0.0, eigenform=lambda: Eigenform(zeros))
        removed, level = _project(abs(v), gamma * self.weight)
        point = xp.sign(v) * xp.minimum(abs(v), xp.maximum(level, 0.0))
        return Prox(
            point,
            lambda: self.value(point),
            eigenform=lambda: _face(xp.sign(v) * xp.sign(removed)).complement(),
        )

    def conjugate(self, u: Array) -> tuple[float, float]:
        return 1 / max(backend_of(u).total(abs(u)) / self.weight, 1.0), 0.0
