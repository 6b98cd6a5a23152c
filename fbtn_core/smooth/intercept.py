"""Finds the best intercept for given predictions.

A term with an intercept is min over c of loss(Ax + c): a smooth function of x alone. So no
penalty ever sees the intercept, and a sparse A needs no extra column and no centring.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fbtn_core.backends import Array, backend_of
from fbtn_core.linalg.line_search import line_minimum
from fbtn_core.smooth.loss import LossPoint, SampleHessian, SampleLoss, column_sums
from fbtn_core.smooth.outputs import inverse_root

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


def intercept_sums(loss: SampleLoss, fit: LossPoint) -> InterceptSums:
    """The sums at predictions that include the intercept."""
    backend, slopes, hessian = backend_of(fit.z), fit.slopes, fit.hessian
    own = hessian.diagonal if hessian.coupling is None else hessian.diagonal - hessian.coupling**2
    columns = [slopes, abs(slopes), abs(own * fit.z)]
    if slopes.ndim == 1:
        sums = backend.read(*map(backend.xp.sum, [*columns, hessian.diagonal]))
        table = np.array(sums)[:, None]
    else:
        rows = [column_sums(each)[None, :] for each in columns]
        table = np.asarray(backend.to_host(backend.xp.concat([*rows, hessian.total()])), float)
    typical = loss.typical_curvature * loss.mass
    return InterceptSums(table[0], table[3:], table[1], table[1] + table[2], typical)


def intercept_change(hessian: SampleHessian, dz: Array) -> Array:
    """What keeps the intercept best, to first order, when the predictions change by dz."""
    backend, pull = backend_of(dz), hessian.summed(dz)
    if hessian.coupling is None:
        mass = column_sums(hessian.diagonal)
        return -pull / backend.xp.where(mass > 0, mass, math.inf)
    root = inverse_root(backend, hessian.total())
    return -(root @ (pull @ root))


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
        # Far out, the Hessian of several classes is all rounding, and may be indefinite.
        bends, axes = np.linalg.eigh(sums.hessian)
        direction = -axes @ (sums.gradient @ axes / (np.maximum(bends, 0.0) + ridge))
        slope = float(sums.gradient @ direction)
        if not slope < 0:
            break
        # Classes may all move by a constant, and this close its rounding would mislead a search.
        is_coupled = np.count_nonzero(sums.hessian) > len(start)
        last = is_coupled and size <= eps**0.6 * scale and ridge <= eps**0.4 * np.min(curvatures)
        along = functools.partial(slope_at, intercept, direction)
        t, _, sums = line_minimum(along, slope, np.inf if last else _LINE_ACCURACY, expand=True)
        intercept = intercept + t * direction
        if last or size / 2 < np.abs(sums.gradient).max() <= 1000 * eps * scale:
            break
    return intercept


def best_intercept(
    loss: SampleLoss, z: Array, guess: Array | None = None
) -> tuple[Array, LossPoint]:
    """The c that minimises loss(z + c), one number per column of z, and the loss there."""
    backend = backend_of(z)
    if guess is None or loss.exact_guess or not math.isfinite(backend.largest(guess)):
        guess = loss.intercept_guess(z)
    if loss.quadratic:
        return guess, loss.at(z + guess)

    if z.ndim == 1 and (found := _by_plain_steps(loss, z, float(guess))):
        return found

    @functools.lru_cache(1)
    def evaluated(*intercept: float) -> tuple[Array, LossPoint]:
        c = backend.from_host(np.array(intercept, backend.precision(z)).reshape(z.shape[1:]))
        return c, loss.at(z + c)

    start = np.asarray(backend.to_host(guess), dtype=float).reshape(-1)
    found = minimise_intercept(
        lambda c: intercept_sums(loss, evaluated(*c.tolist())[1]), start, backend.eps(z)
    )
    return evaluated(*found.tolist())


def _by_plain_steps(loss: SampleLoss, z: Array, intercept: float) -> tuple[Array, LossPoint] | None:
    """Newton's steps for one intercept, for as long as each one quarters the slope."""
    backend, previous = backend_of(z), math.inf
    total, rounding = backend.total, 8 * backend.eps(z)
    while True:
        fit = loss.at(z + intercept)
        slope, curvature = total(fit.slopes), total(fit.hessian.diagonal)
        if (
            abs(slope)
            <= rounding * (total(abs(fit.slopes)) + curvature * abs(intercept))
            < math.inf
        ):
            return backend.full((), intercept, z), fit
        if not (abs(slope) < previous / 4 and curvature > 0):
            return None
        intercept, previous = intercept - slope / curvature, abs(slope)
