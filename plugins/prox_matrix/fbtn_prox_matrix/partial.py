"""Finds just the eigenvalues that a prox keeps, by subspace iteration from the last such ones.

A symmetric h treats a spectrum as it does its leading part, provided that the rest lies below a
limit. The prox of h itself shows that limit, so h need declare nothing.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import fbtn_core as fbtn
from fbtn_core.extend import Array, backend_of, cost, count, random_like
from fbtn_prox_matrix import chebyshev
from fbtn_prox_matrix.chebyshev import Map, orthonormal, without

_SPARE = 6  # vectors beyond those that are kept, or half as many as these
_WIDEST = 0.15  # of the order
_SHARE = 0.6  # of the cost of a full decomposition, that an attempt may spend
_ACCURACY = 50  # rounding errors of the largest eigenvalue, that may remain in a residual
_ROUND = 150 * cost.CALL  # the Python and the small decompositions between two filters
_NEWTON_PAUSE = 10  # proxes
_BISECTIONS = 8  # of the logarithm of the room above the first dropped value


class Symmetric(NamedTuple):
    """A matrix whose eigenvalues are at least about `low`."""

    apply: Map
    like: Array  # has its order
    low: float
    column_work: float  # of `apply`
    full_work: float  # of a decomposition


class Leading(NamedTuple):
    """The kept eigenvalues, descending, with their vectors and the prox of the whole spectrum."""

    values: Array
    vectors: Array
    prox: fbtn.Prox


class Subspace:
    """What one solve remembers of its last prox. It only affects speed."""

    def __init__(self) -> None:
        self._vectors: Array | None = None
        self._kept, self._failures, self._pause = 0, 0, 0

    def note(self, vectors: Array, kept: int) -> None:
        """From any decomposition, with the leading vectors first."""
        self._kept, self._vectors = kept, vectors[:, : min(_width(kept), vectors.shape[1])]

    def pause(self) -> None:
        """A Jacobian has needed the full decomposition, as the next ones probably will."""
        self._pause = _NEWTON_PAUSE

    def promising(self, order: int, full_work: float) -> bool:
        """Whether to try `leading` now. After each failure the pause doubles."""
        self._pause -= 1
        thin = _width(self._kept) <= _WIDEST * order
        return thin and self._pause < 0 and _SHARE * full_work > 3 * _ROUND

    def leading(self, matrix: Symmetric, prox: Callable[[Array], fbtn.Prox]) -> Leading | None:
        """None if a full decomposition is the faster. `prox` takes a whole spectrum."""
        found = self._iterate(_Spectrum(matrix, prox))
        self._failures = 0 if found else self._failures + 1
        self._pause = 2**self._failures // 2
        count("partial_decompositions", found is not None)
        return found

    def _iterate(self, spectrum: _Spectrum) -> Leading | None:
        matrix, backend = spectrum.matrix, spectrum.backend
        order, eps = matrix.like.shape[0], backend.eps(matrix.like)
        block = (
            backend.full((order, 0), 0.0, matrix.like) if self._vectors is None else self._vectors
        )
        budget = _SHARE * matrix.full_work
        while (width := _width(self._kept)) <= _WIDEST * order and budget > 0:
            block = _filled(matrix, block, width)
            values, block, errors = _rayleigh_ritz(matrix.apply, block)
            each = width * matrix.column_work + 6 * cost.CALL
            budget -= each + _ROUND
            kept = self._kept = min(spectrum.kept(values), width)
            if kept + _SPARE // 2 > width:
                continue
            top, least, high = backend.read(values[0], values[max(kept - 1, 0)], values[-1])
            size = max(abs(top), abs(matrix.low))
            excess = backend.largest(errors[:kept]) / (_ACCURACY * eps * size or 1.0)
            if excess <= 1:
                limit, first = spectrum.limit(values, kept), float(values[kept])
                if limit is None:
                    return None
                guess = first + (limit - first) / 4
                steps = chebyshev.steps_to_rule_out(order, matrix.low, guess, limit)
                budget -= steps * each * chebyshev.PROBES / width
                if budget > 0 and spectrum.rules_out(block[:, :kept], guess, limit):
                    self.note(block, kept)
                    return spectrum.leading(values[:kept], block[:, :kept], limit)
                excess = 1 / eps**0.25
            if not (rate := chebyshev.growth(least, matrix.low, high)):
                return None
            # A degree that lifts the first vector too far above the others would round them away.
            needed = math.log(2 * excess) / rate
            safe = -0.7 * math.log(eps) / chebyshev.growth(top, matrix.low, high)
            degree = max(math.ceil(min(needed, safe, 20)), 1)
            budget -= degree * each
            if needed * each > 4 * matrix.full_work or budget < 0:
                return None
            block = chebyshev.filtered(matrix.apply, block, matrix.low, high, degree)
        return None


class _Spectrum:
    """Asks the prox about spectra whose leading part is known."""

    def __init__(self, matrix: Symmetric, prox: Callable[[Array], fbtn.Prox]) -> None:
        self.matrix, self.backend, self._prox = matrix, backend_of(matrix.like), prox

    def _padded(self, head: Array, rest: float, last: float | None = None) -> fbtn.Prox:
        full, more = self.backend.full, self.matrix.like.shape[0] - head.shape[0]
        tail = [full(more - 1, rest, head), full(1, rest if last is None else last, head)]
        return self._prox(self.backend.xp.concat([head, *tail]))

    def kept(self, values: Array) -> int:
        point = self._padded(values, float(values[-1])).point
        return int(self.backend.xp.count_nonzero(point))

    def limit(self, values: Array, kept: int) -> float | None:
        """A high value that the prox drops, however many of the others have it or any lower one."""
        first, low = float(values[kept]), self.matrix.low
        room = float(values[kept - 1]) - first if kept else 10 * (first - low)
        head, largest = values[:kept], self.backend.largest
        dropped, taken = room * self.backend.eps(values), room
        for _ in range(_BISECTIONS if room > 0 else 0):
            middle = math.sqrt(dropped) * math.sqrt(taken)
            some = largest(self._padded(head, first + middle).point[kept:])
            dropped, taken = (dropped, middle) if some else (middle, taken)
        # By symmetry and convexity, one entry that is far enough down stands for all lower rests.
        limit = first + dropped
        far = 4 * self.matrix.like.shape[0] ** 2 * (abs(limit) + abs(low) + largest(values))
        rests = (self._padded(head, limit, last).point[kept:] for last in (None, -far))
        return None if any(map(largest, rests)) else limit

    def rules_out(self, vectors: Array, guess: float, limit: float) -> bool:
        """Whether all eigenvalues beside these vectors are below the limit."""
        apply, low = self.matrix.apply, self.matrix.low

        def rest(block: Array) -> Array:
            beside = without(vectors, block)
            return without(vectors, apply(beside)) + low * (block - beside)

        return chebyshev.rules_out(rest, vectors, low, guess, limit)

    def leading(self, values: Array, vectors: Array, limit: float) -> Leading:
        return Leading(values, vectors, self._padded(values, limit))


def lowest_estimate(matrix: Array, steps: int = 16) -> float:
    """A little below the least Ritz value of a short Lanczos run."""
    backend = backend_of(matrix)
    basis = orthonormal(random_like(matrix, (matrix.shape[0], 1), seed=1))
    for _ in range(steps):
        basis = orthonormal(backend.xp.concat([basis, matrix @ basis[:, -1:]], axis=1))
    values = backend.eigvalsh(basis.T @ (matrix @ basis))
    least, other = backend.read(values[0], values[steps // 4])
    return least - max((other - least) / 4, backend.eps(matrix) ** 0.5 * backend.largest(values))


def _width(kept: int) -> int:
    return kept + max(_SPARE, kept // 2)


def _filled(matrix: Symmetric, block: Array, width: int) -> Array:
    """With random columns, after two power steps so that their Ritz values say something."""
    order, known = block.shape
    if known >= width:
        return block[:, :width]
    fresh = random_like(block, (order, width - known), seed=width)
    for _ in range(2):
        fresh = orthonormal(without(block, matrix.apply(fresh) - matrix.low * fresh))
    return backend_of(block).xp.concat([block, fresh], axis=1)


def _rayleigh_ritz(apply: Map, block: Array) -> tuple[Array, Array, Array]:
    """The best eigenvalues in its span, descending; their vectors; and the norms of the errors."""
    backend, basis = backend_of(block), orthonormal(block)
    image = apply(basis)
    negated, mix = backend.eigh(-(basis.T @ image))
    vectors = basis @ mix
    return -negated, vectors, backend.xp.linalg.vector_norm(image @ mix + vectors * negated, axis=0)
