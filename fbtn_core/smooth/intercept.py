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
_LINE_ACCURACY = 0.5
_RIDGE = 1e-6  # stands in for the curvature where the loss is flat, as a share of the usual one


class InterceptSums(NamedTuple):
    """Sums over samples at one intercept, as small host arrays. Blocks of samples add up."""

    gradient: Array
    hessian: Array
    magnitude: Array  # Σ |slope|, which sets the rounding error of the gradient
    typical_hessian: float


def intercept_sums(loss: Loss, z: Array) -> InterceptSums:
    """The sums at predictions `z` that include the intercept."""
    backend = backend_of(z)
    xp, slopes = backend.xp, loss.gradient(z)
    sums = [xp.reshape(xp.sum(each, axis=0), (1, -1)) for each in (slopes, abs(slopes))]
    table = np.asarray(backend.to_host(xp.concat([*sums, loss.hessian(z).total()])), dtype=float)
    return InterceptSums(table[0], table[2:], table[1], loss.typical_curvature * loss.mass)


def minimise_intercept(
    sums_at: Callable[[Array], InterceptSums], start: Array, eps: float
) -> Array:
    """Newton's method with a line search, on the host, until only rounding is left."""

    def slope_at(origin: Array, direction: Array, t: float) -> tuple[float, InterceptSums]:
        sums = sums_at(origin + t * direction)
        return float(sums.gradient @ direction), sums

    intercept, sums = start, sums_at(start)
    for _ in range(_MOST_STEPS):
        rounding = 8 * eps * (sums.magnitude + np.diag(sums.hessian) * np.abs(intercept))
        if not np.any(np.abs(sums.gradient) > rounding) or not np.isfinite(sums.hessian).all():
            break
        diagonal = np.diag(sums.hessian)
        ridge = np.where(diagonal > 0, eps**0.75 * diagonal.max(), _RIDGE * sums.typical_hessian)
        direction = -np.linalg.solve(sums.hessian + np.diag(ridge), sums.gradient)
        slope = float(sums.gradient @ direction)
        if not slope < 0:
            break
        before = np.abs(sums.gradient).max()
        t, _, sums = line_minimum(
            partial(slope_at, intercept, direction), slope, _LINE_ACCURACY, expand=True
        )
        intercept = intercept + t * direction
        if before <= np.sqrt(eps) * sums.magnitude.max() and t == 1:
            break  # one Newton step from there reaches rounding
    return intercept


def best_intercept(loss: Loss, z: Array) -> Array:
    """The c that minimises loss(z + c): one number per column of z."""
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
