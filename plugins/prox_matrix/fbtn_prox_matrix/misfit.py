"""What the misfit Z of a completion X = U diag(s) V' says: the duality gap, and what X lacks.

At the solution Z V = weight U and Z'U = weight V, and the rest of Z has a norm below the weight.
"""

from __future__ import annotations

import math

from fbtn_core.extend import Array, backend_of, cost, lazy
from fbtn_prox_matrix.chebyshev import (
    PROBES,
    filtered,
    growth,
    orthonormal,
    rules_out,
    steps_to_rule_out,
    without,
)
from fbtn_prox_matrix.low_rank import LowRank
from fbtn_prox_matrix.seen import Seen

_MARGIN = 0.25  # of the room between the rest's estimated norm and the weight, left on either side
_WIDEST = 0.5  # the filter damps at least the singular values below this share of the first
_MOST_STEPS = 1000  # to rule out a missed singular value
_SLAB = 128  # columns of a Gram matrix that are formed at once
_EIGENVALUES = 0.1  # their cost, over the cube of the order


class Misfit:
    """M - X in the seen entries.

    Attributes
    ----------
    rest : LowRank
        Set by `explore`: estimates of the leading singular triplets of Z beside U and V.
    """

    rest: LowRank

    def __init__(self, seen: Seen, x: LowRank) -> None:
        self.seen, self.x, self.backend = seen, x, backend_of(seen.targets)
        self.numbers = seen.targets - seen.sample(x.U * x.s, x.Vt.T)
        self.Z, self.value = seen.matrix(self.numbers), self.backend.norm(self.numbers) ** 2 / 2

    @lazy
    def on_right(self) -> Array:
        return self.Z @ self.x.Vt.T

    @lazy
    def on_left(self) -> Array:
        return self.Z.T @ self.x.U

    @lazy
    def within(self) -> Array:
        """U'ZV."""
        return self.x.U.T @ self.on_right

    def objective(self, weight: float) -> float:
        return self.value + weight * self.backend.total(self.x.s)

    def violation(self, weight: float) -> float:
        """Of the two equations."""
        x, xp = self.x, self.backend.xp
        errors = xp.concat([self.on_right - weight * x.U, self.on_left - weight * x.Vt.T])
        return _norm(errors)

    def _rest(self, block: Array) -> Array:
        return without(self.x.U, self.Z @ without(self.x.Vt.T, block))

    def _rest_transposed(self, block: Array) -> Array:
        return without(self.x.Vt.T, self.Z.T @ without(self.x.U, block))

    def _rest_squared(self, block: Array) -> Array:
        return self._rest_transposed(self._rest(block))

    def explore(self, start: Array, degree: int) -> None:
        """By subspace iteration from these right vectors, with a Chebyshev filter in between."""
        rough = self._triplets(start)
        top, last = self.backend.read(rough.s[0], rough.s[-1])
        high = max(last, _WIDEST * top) ** 2
        degree = min(
            degree, int(-math.log(self.backend.eps(start)) / (growth(top**2, 0, high) or 1))
        )
        if top > self.backend.eps(start) * math.sqrt(self.value):  # or else the rest is rounding
            rough = self._triplets(filtered(self._rest_squared, rough.Vt.T, 0.0, high, degree))
        self.rest = rough

    def _triplets(self, start: Array) -> LowRank:
        left = orthonormal(self._rest(start))
        right, values, mix = self.backend.svd(self._rest_transposed(left))
        return LowRank(left @ mix.T, values, right.T)

    @lazy
    def rest_norm(self) -> float:
        """An estimate from below."""
        return float(self.rest.s[0])

    @lazy
    def _block_norms(self) -> list[float]:
        x, within = self.x, self.within
        blocks = within, self.on_right - x.U @ within, self.on_left - x.Vt.T @ within.T
        return list(map(_norm, blocks))

    def norm_if(self, rest_norm: float) -> float:
        """A bound on ‖Z‖₂: the norm of the 2 × 2 matrix of its blocks' norms."""
        (a, b, c), d = self._block_norms, rest_norm
        return (math.hypot(a + d, b - c) + math.hypot(a - d, b + c)) / 2

    def gap(self, weight: float, norm: float) -> float:
        """Relative, at the misfit scaled into the dual's domain by this bound on its norm."""
        t, x = weight / max(norm, weight), self.x
        slack = weight - t * self.backend.xp.linalg.diagonal(self.within)
        gap = (1 - t) ** 2 * self.value + self.backend.dot(x.s, slack)
        return abs(gap / self.objective(weight)) if gap else 0.0

    def hoped_norm(self, weight: float) -> float:
        """The bound on the rest's norm that `proven_gap` tries for."""
        return self.rest_norm + (1 - _MARGIN) * max(weight - self.rest_norm, 0.0)

    def proven_gap(self, weight: float) -> float:
        seen, limit = self.seen, self.hoped_norm(weight)
        if self.rest_norm > weight:  # far from the solution, a loose bound will do
            limit *= 1 + _MARGIN
        high, order = (self.rest_norm + _MARGIN * (limit - self.rest_norm)) ** 2, min(seen.shape)
        steps = steps_to_rule_out(seen.shape[1], 0.0, high, limit**2)
        exact = 2 * seen.work(order) + _EIGENVALUES * order**3
        affordable = order <= cost.LARGEST_DENSE
        if affordable and exact < steps * (2 * seen.work(PROBES) + 20 * cost.CALL):
            return self.gap(weight, self._exact_norm())
        if steps <= _MOST_STEPS and rules_out(self._rest_squared, self.x.Vt.T, 0.0, high, limit**2):
            return self.gap(weight, self.norm_if(limit))
        return self.gap(weight, math.sqrt(2 * self.value))

    def _exact_norm(self) -> float:
        backend, (rows, columns) = self.backend, self.seen.shape
        tall, order = self.Z if rows >= columns else self.Z.T, min(rows, columns)
        identity = backend.identity(order, self.numbers)
        slabs = [identity[:, k : min(k + _SLAB, order)] for k in range(0, order, _SLAB)]
        gram = backend.xp.concat([tall.T @ (tall @ slab) for slab in slabs], axis=1)
        return math.sqrt(float(backend.eigvalsh(gram)[-1]))


def _norm(thin: Array) -> float:
    """The spectral norm."""
    if thin.shape[1] == 0:
        return 0.0
    return math.sqrt(abs(float(backend_of(thin).eigvalsh(thin.T @ thin)[-1])))
