"""A Newton step for the completion X = L R' at a fixed rank.

The nuclear norm of X is the least (‖L‖² + ‖R‖²)/2 over its factors, so the objective is a smooth
quartic in them.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from fbtn_core.extend import Array, backend_of, conjugate_gradient, cost, count
from fbtn_prox_matrix.low_rank import LowRank, from_factors
from fbtn_prox_matrix.seen import Seen

_MOST_CG_STEPS = 200
_BLOCKS_PAY = 3  # once CG has cost this many times as much as they do


class FactorNewton:
    """CG is preconditioned by the diagonal, and once that proves slow by a block for each row."""

    def __init__(self, seen: Seen) -> None:
        self._seen, self._backend, self._cg_steps = seen, backend_of(seen.targets), 0

    def step(
        self, left: Array, right: Array, numbers: Array, weight: float, tolerance: float
    ) -> LowRank:
        """`numbers` is the misfit of these factors."""
        seen, xp, dot = self._seen, self._backend.xp, self._backend.dot
        (rows, rank), Z = left.shape, seen.matrix(numbers)

        def halves(vector: Array) -> tuple[Array, Array]:
            both = xp.reshape(vector, (-1, rank))
            return both[:rows, :], both[rows:, :]

        def joined(upper: Array, lower: Array) -> Array:
            return xp.reshape(xp.concat([upper, lower]), (-1,))

        def change(dl: Array, dr: Array) -> Array:
            """Of the fit, to first order."""
            return seen.sample(xp.concat([dl, left], axis=1), xp.concat([right, dr], axis=1))

        def hessian(d: Array) -> Array:
            dl, dr = halves(d)
            E = seen.matrix(change(dl, dr))
            return joined(E @ right - Z @ dr, E.T @ left - Z.T @ dl) + weight * d

        blocks = self._blocks_pay(rank)
        for_left = _inverse(seen.pattern, right, weight, blocks)
        for_right = _inverse(seen.pattern.T, left, weight, blocks)

        def precondition(residual: Array) -> Array:
            upper, lower = halves(residual)
            return joined(for_left(upper), for_right(lower))

        descent = joined(Z @ right - weight * left, Z.T @ left - weight * right)
        found = conjugate_gradient(hessian, descent, tolerance, _MOST_CG_STEPS, None, precondition)
        self._cg_steps = max(self._cg_steps, found.steps)
        d = precondition(descent) if found.indefinite and found.steps == 1 else found.x
        dl, dr = halves(d)
        linear, square = change(dl, dr), seen.sample(dl, dr)
        bend = (dot(linear, linear) + weight * dot(d, d)) / 2 - dot(numbers, square)
        t = _least([dot(square, square) / 2, dot(linear, square), bend, -dot(descent, d), 0.0])
        return from_factors(left + t * dl, right + t * dr)

    def _blocks_pay(self, rank: int) -> bool:
        seen, lines = self._seen, sum(self._seen.shape)
        forming = 2 * rank * seen.work(rank) + lines * (cost.CALL + 2 * rank**3)
        stepping = self._cg_steps * (6 * seen.work(rank) + 30 * cost.CALL)
        return _BLOCKS_PAY * forming < stepping and lines * rank**2 <= cost.LARGEST_DENSE**2


def _inverse(pattern: Any, other: Array, weight: float, blocks: bool) -> Callable[[Array], Array]:
    """Of each row's own Hessian, or of its diagonal."""
    backend, rank = backend_of(other), other.shape[1]
    xp = backend.xp
    if not blocks:
        diagonal = 1 / (pattern @ (other * other) + weight)
        return lambda residual: diagonal * residual
    count("factorizations")
    grams = xp.stack([pattern @ (other * other[:, k : k + 1]) for k in range(rank)], axis=1)
    identity = backend.identity(rank, other)
    grams += (weight + 4 * rank * backend.eps(other) * grams) * identity
    inverses = backend.decompose(lambda: (xp.linalg.inv(grams),))[0]
    return lambda residual: (inverses @ residual[:, :, None])[:, :, 0]


def _least(quartic: list[float]) -> float:
    """The step along a direction where this polynomial is least."""
    if not np.isfinite(quartic).all():
        raise OverflowError("the factors overflow")
    slope = np.polyder(quartic)
    # Near the solution rounding spoils the roots, and Newton's own step is the right one.
    steps = itertools.chain([0.0, 1.0], np.roots(slope).real)
    return float(min(steps, key=lambda t: np.polyval(quartic, t)))
