"""Finds the best intercept for given predictions.

A term with an intercept is min over c of loss(Ax + c): a smooth function of x alone. So no
penalty ever sees the intercept, and a sparse A needs no extra column and no centring.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from fbtn_core.backends import Array, backend_of
from fbtn_core.linalg.line_search import line_minimum
from fbtn_core.smooth.losses import Loss

_MOST_STEPS = 60
_LINE_ACCURACY = 0.1  # below 1/e, so that steps lengthen along the exponential tail of a loss
_WIDENING = 30.0  # of the trust radius, at each step


class InterceptSums(NamedTuple):
    """Sums over samples at one intercept, as small host arrays. Blocks of samples add up."""

    gradient: Array
    hessian: Array
    steepness: Array  # Σ |slope|
    magnitude: Array  # that plus Σ curvature |z|, which sets the gradient's rounding error
    typical_hessian: float


def intercept_sums(loss: Loss, z: Array) -> InterceptSums:
    """The sums at predictions `z` that include the intercept."""
    backend = backend_of(z)
    xp, slopes, hessian = backend.xp, loss.gradient(z), loss.hessian(z)
    columns = (slopes, abs(slopes), hessian.diagonal * abs(z))
    sums = [xp.reshape(xp.sum(each, axis=0), (1, -1)) for each in columns]
    table = np.asarray(backend.to_host(xp.concat([*sums, hessian.total()])), dtype=float)
    typical = loss.typical_curvature * loss.mass
    return InterceptSums(table[0], table[3:], table[1], table[1] + table[2], typical)


def minimise_intercept(
    sums_at: Callable[[Array], InterceptSums], start: Array, eps: float
) -> Array:
    """Newton's method with a line search, on the host, until only rounding is left."""

    def slope_at(origin: Array, direction: Array, t: float) -> tuple[float, InterceptSums]:
        sums = sums_at(origin + t * direction)
        return float(sums.gradient @ direction), sums

    intercept, sums, radius = start, sums_at(start), 0.0
    for _ in range(_MOST_STEPS):
        size, curvatures = float(np.abs(sums.gradient).max()), np.diag(sums.hessian)
        # The intercept itself moves in steps of its own rounding.
        scale = float((sums.magnitude + curvatures * np.abs(intercept)).max())
        if not size > 8 * eps * scale or not np.isfinite(sums.hessian).all():
            break
        # Where the loss is flat the ridge keeps the step within a radius, which keeps widening.
        radius = _WIDENING * max(radius, size / sums.typical_hessian, np.abs(intercept).max())
        ridge = max(size / radius, eps**0.75 * curvatures.max())
        direction = -np.linalg.solve(sums.hessian + ridge * np.eye(len(start)), sums.gradient)
        slope = float(sums.gradient @ direction)
        if not slope < 0:
            break
        # This close, a step squares the error; if it does not, what is left is rounding.
        last = size <= eps**0.6 * scale and ridge <= eps**0.4 * np.min(curvatures)
        along = partial(slope_at, intercept, direction)
        t, _, sums = line_minimum(along, slope, np.inf if last else _LINE_ACCURACY, expand=True)
        intercept = intercept + t * direction
        if last or size / 2 < np.abs(sums.gradient).max() <= 1000 * eps * scale:
            break
    return intercept


def best_intercept(loss: Loss, z: Array, guess: Array | None = None) -> Array:
    """The c that minimises loss(z + c), sought from `guess`: one number per column of z."""
    if guess is None or loss.exact_guess:
        guess = loss.intercept_guess(z)
    if loss.quadratic:
        return guess
    backend = backend_of(z)

    def on_device(intercept: Array) -> Array:
        moved = backend.from_host(intercept.astype(backend.precision(z)))
        return backend.xp.reshape(moved, tuple(z.shape[1:]))

    start = np.asarray(backend.to_host(backend.xp.reshape(guess, (-1,))), dtype=float)
    found = minimise_intercept(
        lambda c: intercept_sums(loss, z + on_device(c)), start, backend.eps(z)
    )
    return loss.preferred(on_device(found))
