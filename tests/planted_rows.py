"""The terms of the planted problems, each with a subgradient at a given x."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.special

import fbtn_core as fbtn
import fbtn_prox_cones as cones

INF = np.inf


@dataclass
class Rows:
    """h(Cx) with the subgradient y at the planted x. `build` gives h for rows times their units."""

    C: np.ndarray
    y: np.ndarray
    build: Callable
    cost: Callable = lambda z: 0.0
    violation: Callable = lambda z: 0.0
    tied: int = 1  # so many rows in turn share a unit


def box(C, lower, upper, y=0.0):
    C = np.atleast_2d(np.asarray(C, float))
    lower, upper, y = (np.zeros(len(C)) + each for each in (lower, upper, y))
    return Rows(
        C,
        y,
        lambda unit, worth: fbtn.Box(lower * unit, upper * unit),
        violation=lambda z: np.max(np.maximum(lower - z, z - upper)),
    )


def bounds_around(rng, z, degenerate, equalities=0.15):
    """Bounds, some of which hold at z, and multipliers for those."""
    size = len(z)
    side = rng.choice([-1, 1, 0, 2], size, p=[0.25, 0.25, 0.5 - equalities, equalities])
    below, above = rng.choice([0.5, 3, INF, INF], (2, size))
    lower = np.where((side == -1) | (side == 2), z, z - below)
    upper = np.where((side == 1) | (side == 2), z, z + above)
    force = rng.uniform(0.2, 2, size) * (rng.random(size) >= degenerate)
    return lower, upper, force * np.where(side == 2, rng.choice([-1, 1], size), side)


def linear_rows(rng, C, x, degenerate):
    return box(C, *bounds_around(rng, C @ x, degenerate))


def kinks(rng, C, x, degenerate):
    away = rng.choice([-1.0, 0, 0, 2], len(C))
    kink, weight = C @ x - away, rng.uniform(0.5, 2, len(C))
    y = weight * np.where(away == 0, rng.uniform(-1, 1, len(C)), np.sign(away))
    return Rows(
        C,
        y,
        lambda unit, worth: fbtn.Shifted(fbtn.L1(worth * weight / unit), kink * unit),
        lambda z: weight @ abs(z - kink),
    )


def _positive_image(rng, C, x):
    """C and an offset with Cx + offset > 0. Often the offset is 0, so that x = 0 is at the pole."""
    C = C * np.where(C @ x < 0, -1, 1)[:, None]
    return C, np.where(C @ x < 0.1, 0.5, rng.choice([0, 0, 0, 1.0]))


def _moved(h, offset):
    return fbtn.Shifted(h, -offset) if offset.any() else h


def logarithms(rng, C, x, degenerate):
    (C, offset), weight = _positive_image(rng, C, x), rng.uniform(0.2, 3, len(C))
    return Rows(
        C,
        -weight / (C @ x + offset),
        lambda unit, worth: _moved(cones.NegLog(worth * weight), offset * unit),
        lambda z: -weight @ np.log(np.maximum(z + offset, 1e-300)),
    )


def entropies(rng, C, x, degenerate):
    (C, offset), prior = _positive_image(rng, C, x), rng.uniform(0.2, 3, len(C))
    return Rows(
        C,
        np.log((C @ x + offset) / prior),
        lambda unit, worth: _moved(
            cones.KLDivergence(prior * unit, weight=worth / unit), offset * unit
        ),
        lambda z: scipy.special.kl_div(np.maximum(z + offset, 0), prior).sum(),
        lambda z: np.max(-z - offset),
    )


def powers(rng, C, x, degenerate):
    (C, offset), weight = _positive_image(rng, C, x), rng.uniform(0.2, 3, len(C))
    p = rng.choice([-2, -1, 0.3, 0.5, 1.2, 1.5, 3, 4])
    offset = offset - (p > 1) * rng.choice([0, 1.0], len(C))
    z, sign = C @ x + offset, -1 if 0 < p < 1 else 1
    return Rows(
        C,
        sign * weight * p * np.sign(z) * abs(z) ** (p - 1),
        lambda unit, worth: _moved(cones.Power(p, worth * weight / unit**p), offset * unit),
        lambda z: sign * weight @ (abs(z + offset) + 1e-100) ** p,
        lambda z: (p < 1) * np.max(-z - offset),
    )


def _cone_rows(rng, C, x, degenerate, cone, points, normals, inward, excess):
    """Each three rows lie on the boundary at one of the `points`, or further `inward`."""
    count = len(points)
    C, slack = C[: 3 * count], rng.random((count, 1)) < 0.3
    offset = (points + slack * np.array(inward)).ravel() - C @ x
    force = rng.uniform(0.2, 2, (count, 1)) * ~slack * (rng.random((count, 1)) >= degenerate)
    y = force * normals / np.linalg.norm(normals, axis=1, keepdims=True)
    return Rows(
        C,
        y.ravel(),
        lambda unit, worth: fbtn.Shifted(cone, -offset * unit),
        violation=lambda z: np.max(excess(*(z + offset).reshape(-1, 3).T)),
        tied=3,
    )


def second_order(rng, C, x, degenerate):
    tails = rng.standard_normal((len(C) // 3, 2))
    heads = np.hypot(*tails.T)
    cone = fbtn.SecondOrderCone(groups=np.arange(3 * len(tails)) // 3)
    shape = np.c_[heads, tails], np.c_[-heads, tails], [1, 0, 0]
    return _cone_rows(rng, C, x, degenerate, cone, *shape, lambda t, a, b: np.hypot(a, b) - t)


def exponential(rng, C, x, degenerate):
    r, s = rng.uniform(-2, 1.5, len(C) // 3), rng.uniform(0.3, 2, (len(C) // 3, 1))
    shape = s * np.c_[r, r**0, np.exp(r)], np.c_[np.exp(r), (1 - r) * np.exp(r), -(r**0)], [0, 0, 1]

    def excess(a, b, c):
        """To first order, the distance from the cone."""
        least, b, c = np.minimum(b, c), np.maximum(b, 1e-9), np.maximum(c, 1e-9)
        slope = np.sqrt(1 + (np.log(c / b) - 1) ** 2 + (b / c) ** 2)
        return np.maximum((a - b * np.log(c / b)) / slope, -least)

    return _cone_rows(rng, C, x, degenerate, cones.ExponentialCone(), *shape, excess)


def power(rng, C, x, degenerate):
    (a, b), alpha = rng.uniform(0.3, 2, (2, len(C) // 3)), rng.uniform(0.15, 0.85)
    height, sign = a**alpha * b ** (1 - alpha), rng.choice([-1, 1], len(a))
    normals = np.c_[-alpha * height / a, (alpha - 1) * height / b, sign]

    def excess(a, b, c):
        mean = (np.maximum(a, 0) + 1e-7) ** alpha * (np.maximum(b, 0) + 1e-7) ** (1 - alpha)
        return np.maximum(abs(c) - mean, -np.minimum(a, b))

    shape = np.c_[a, b, sign * height], normals, [1, 1, 0]
    return _cone_rows(rng, C, x, degenerate, cones.PowerCone(alpha), *shape, excess)


CURVED = (kinks, logarithms, entropies, second_order, exponential, power)
