"""`check_prox`: the properties that every nonsmooth term must have."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from fbtn_core.backends import Array, Backend, use_backend
from fbtn_core.prox.base import Proximable, checked_term, flatten
from fbtn_core.testing.capabilities import check_capabilities
from fbtn_core.testing.gradients import check_gradients
from fbtn_core.testing.harness import Caller, as_backend, as_shape, require, require_close

# The size of v and the step γ, in pairs that reach both sides of most thresholds.
_SAMPLES = ((1.0, 0.3), (0.1, 1.0), (1.0, 1.0), (3.0, 2.5), (10.0, 0.5))
_DIFFERENCE_STEPS = (1e-6, 1e-7)  # a second, shorter one in case the first crosses a kink
_FULL_JACOBIAN = 60  # up to this size the spectrum is checked exactly, beyond it on a subspace


def check_prox(
    g: Proximable,
    shape: int | tuple[int, ...],
    *,
    backend: str | Backend | None = None,
    seed: int = 0,
) -> None:
    """Check a nonsmooth term on random points of this shape, and on points at kinks.

    Covers the optimality of the prox, firm nonexpansiveness, the value, the Jacobian (against
    differences; symmetric, with spectrum in [0, 1]), each declared capability, and that dtype
    and device are kept and inputs left untouched. If it was built with `Parameter` objects, also
    the gradient in each of them.

    Parameters
    ----------
    backend : str or Backend, optional
        Run there instead of on NumPy.

    Raises
    ------
    AssertionError
        Naming the broken property.
    """
    g, shape, chosen = checked_term("g", g), as_shape(shape), as_backend(backend)
    rng = np.random.default_rng(seed)
    with use_backend(chosen):
        term = _Term(g, Caller(chosen))
        samples = [(scale * rng.standard_normal(shape), gamma) for scale, gamma in _SAMPLES]
        for v, gamma in samples:
            _check_point(term, v, gamma, rng)
            _check_differences(term, v, gamma, rng)
            _check_spectrum(term, v, gamma, rng)
        for v, gamma in _kinks(term, shape, rng):
            _check_point(term, v, gamma, rng)
            _check_spectrum(term, v, gamma, rng)
        _check_single_precision(term, _Term(g, Caller(chosen, "float32")), *samples[0])
        like = term.caller.send(samples[0][0].ravel())
        check_capabilities(flatten(term.g, shape, like), term.caller, samples, rng)
    check_gradients(g, shape, rng)


class _Term:
    """A term on a backend, seen from the host."""

    def __init__(self, g: Proximable, caller: Caller) -> None:
        self.g, self.caller = g.to(caller.backend, caller.precision), caller

    def value(self, x: Array) -> float:
        return float(self.caller.call("the value", self.g, x))

    def prox(self, v: Array, gamma: float) -> tuple[Array, Any]:
        result = self.caller.call("prox", lambda sent: self.g.prox(sent, gamma), v)
        return self.caller.fetch("the prox point", result.point, v.shape), result

    def jacobian(self, result: Any, d: Array) -> Array:
        return self.caller.array("the Jacobian's action", result.jacobian, d)


def _kinks(
    term: _Term, shape: tuple[int, ...], rng: np.random.Generator
) -> Iterator[tuple[Array, float]]:
    """Zeros, ties, and points that the prox has already put on a boundary."""
    yield np.zeros(shape), 1.0
    yield np.ones(shape), 1.0
    yield rng.integers(-2, 3, shape).astype(float), 1.0
    yield term.prox(3 * rng.standard_normal(shape), 1.0)[0], 1.0
    if len(shape) == 2:
        yield 2 * np.eye(*shape), 0.5


def _check_point(term: _Term, v: Array, gamma: float, rng: np.random.Generator) -> None:
    point, result = term.prox(v, gamma)
    value, size = term.value(point), float(np.abs(v).max() + np.abs(point).max()) or 1.0
    require(
        math.isfinite(value),
        "value",
        f"g is {value} at its own prox point, which must be in the domain",
    )
    energy = abs(value) + size**2 / gamma
    require_close(float(result.value), value, "value (p.value must equal g(p.point))", 1e-7, energy)
    subgradient = (v - point) / gamma
    for distance in (0.5, 1e-3):
        for offset in (
            rng.standard_normal(v.shape),
            point / size,
            -point / size,
            subgradient * gamma / size,
        ):
            other_v = v + distance * size * offset
            other = term.prox(other_v, gamma)[0]
            firm = (
                np.vdot(other - point, other - point)
                <= np.vdot(other - point, other_v - v) + 1e-9 * size**2
            )
            require(
                firm,
                "firm nonexpansiveness",
                "‖p - q‖² exceeds (p - q)'(v - w), so this is no optimal prox",
            )
            for z in (other, point + distance * size * offset):
                tangent = value + np.vdot(subgradient, z - point)
                optimal = term.value(z) >= tangent - 1e-8 * energy
                require(
                    optimal,
                    "optimality of the prox",
                    "(v - p)/γ is no subgradient of the value g at p",
                )


def _check_differences(term: _Term, v: Array, gamma: float, rng: np.random.Generator) -> None:
    d = rng.standard_normal(v.shape)
    action = term.jacobian(term.prox(v, gamma)[1], d)
    errors = []
    for step in _DIFFERENCE_STEPS:
        ahead, behind = (term.prox(v + sign * step * d, gamma)[0] for sign in (1, -1))
        errors.append(np.abs((ahead - behind) / (2 * step) - action).max())
    require(
        min(errors) <= 1e-5 * np.abs(d).max(),
        "Jacobian against finite differences",
        f"off by {min(errors):.2e}",
    )


def _check_spectrum(term: _Term, v: Array, gamma: float, rng: np.random.Generator) -> None:
    result = term.prox(v, gamma)[1]
    directions = v.size if v.size <= _FULL_JACOBIAN else 8
    basis = np.linalg.qr(rng.standard_normal((v.size, directions)))[0]
    matrix = np.array([term.jacobian(result, d.reshape(v.shape)).ravel() for d in basis.T]) @ basis
    require_close(matrix, matrix.T, "Jacobian symmetry", 1e-7, 1.0)
    low, high = np.linalg.eigvalsh(matrix)[[0, -1]]
    require(
        low >= -1e-7 and high <= 1 + 1e-7,
        "Jacobian spectrum in [0, 1]",
        f"it spans [{low:.3g}, {high:.3g}]",
    )


def _check_single_precision(double: _Term, single: _Term, v: Array, gamma: float) -> None:
    point, result = single.prox(v, gamma)
    single.jacobian(result, v)
    require_close(point, double.prox(v, gamma)[0], "float32 accuracy", 1e-3, float(np.abs(v).max()))
    require(math.isfinite(single.value(point)), "value", "g is inf at its own float32 prox point")
