"""A problem as the kernel for small ones takes it: dense arrays, and tables of pieces."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from fbtn_core.backends import NUMPY, Array, LinearMap, Pieces, small
from fbtn_core.backends.small import Demands, Sizes, Source
from fbtn_core.linalg.maps import sole_diagonal
from fbtn_core.prepare.coupled import Coupled
from fbtn_core.prepare.lifting import Lifting
from fbtn_core.prepare.noise import largest_noise
from fbtn_core.prox.piecewise import constant_of
from fbtn_core.smooth.base import SmoothTerm, Stored

MOST_UNKNOWNS, _MOST_ENTRIES = 1000, 2_000_000  # of x, and of all the matrices as dense ones
# Each pair is for one solve, and for many. These are nanoseconds that the general solvers take too.
_WITHOUT_TERMS, _WITH_TERMS = (1e6, 3e6), (1e7, 1e8)
_NEWTON_STEPS = 6  # that a loss which is not quadratic takes, here and in the general solvers
_FLOP = 0.12  # nanoseconds for one multiplication in the kernel
_OVERRUN = 1.0, 10.0  # times that, the kernel gives up
_GOAL, _MARGIN = 1e-12, 100.0  # it certifies no larger error, nor one above tol over this
_FAR = {8: 1e5, 4: 1e2}  # by bytes per entry; x beyond this times the data needs the whole test
_FLOAT32_TOL = 2e-6  # a smaller error may not survive the rounding of x
_NO_LOSS, _ON_HOST = Stored(), {np.ndarray, type(None)}

Parts = list[tuple[float, Stored]]  # with their weights


class SmallForm:
    """f(x) + Σ h(Cx) on the host, where the first term is g. Use `of`, which may decline.

    Attributes
    ----------
    sizes : Sizes
    firsts : list of int
        Where each of the `terms`, and last g, has its first entry in the tables.
    work, limit : float
        The nanoseconds that a solve from nothing is expected to take, and those up to which it
        beats the general solvers.
    """

    def __init__(self, parts: Parts, data: Stored, lifting: Lifting, repeated: bool) -> None:
        """`data` is the part that has a loss."""
        self.parts, self.lifting, self._size = parts, lifting, len(lifting.own.zeros)
        name, constant = data.loss._compiled if data.loss else (None, 0.0)
        unknowns, samples = self._size + data.intercept, data.A.shape[0] if data.A else 0
        self.firsts = [unknowns]
        for term in lifting.terms:
            self.firsts.append(self.firsts[-1] + len(term.zeros))
        rows, self.firsts[-1], loss = self.firsts[-1] - unknowns, 0, small.LOSSES.index(name)
        self.sizes = Sizes(unknowns, rows, samples, loss, constant, data.intercept)
        steps = _NEWTON_STEPS if loss > 1 else 1
        self.limit = _WITH_TERMS[repeated] if rows else _WITHOUT_TERMS[repeated] * steps
        self.work = _FLOP * steps * unknowns * (samples * (unknowns / 2 + 20) + unknowns**2 / 4)
        if rows:
            most = self.work + _FLOP * 12 * unknowns * (unknowns + rows) ** 2
            self.work = most if most < self.limit else self._work_with_rows(self.work)
        self._patience = _OVERRUN[repeated] * self.limit + 3 * self.work

    @classmethod
    def of(
        cls, parts: Parts | None, own: Coupled, terms: Sequence[Coupled], repeated: bool
    ) -> SmallForm | None:
        """Of f's `stored_parts`. If it is `repeated`, many solves will share its set-up."""
        rows = size = len(own.zeros)
        data = _NO_LOSS
        for _, part in parts or ():
            if not (_is_on_host(part.H) and _is_on_host(part.A) and type(part.q) in _ON_HOST):
                return None
            if part.A is not None:
                if data.loss or part.loss.targets.ndim > 1 or not _are_on_host(part.loss):
                    return None
                rows, data = rows + part.A.shape[0], part
        for term in terms:
            rows += len(term.zeros)
            if not _is_on_host(term.matrix):
                return None
        if parts is None or size > MOST_UNKNOWNS or rows * size > _MOST_ENTRIES:
            return None
        lifting = Lifting.of(own, terms)
        return None if lifting is None else cls(parts, data, lifting, repeated)

    def _work_with_rows(self, factoring: float) -> float:
        """Of the factors, and of a pivot for each entry that the equalities leave open."""
        (size, rows, samples, *_), terms = self.sizes, self.lifting.terms
        fixed = min(sum(len(t.zeros) - np.sum(t.zeros + t.free) for t in terms), size - 1)
        kinks = sum(len(term.zeros) for term in terms if not term.is_box)
        hessians = [part.H for _, part in self.parts if part.H is not None]
        dense = samples > 0 or any(sole_diagonal(H) is None for H in hessians)
        # Without curvature, each entry changes sides several times.
        curved = samples or any(map(_has_full_diagonal, hessians))
        pivots = (size - fixed + kinks) * (1 if curved else 4)
        each = (size - fixed + 10) * (size + rows) + size * (rows + 2 * size * dense) + 2 * fixed**2
        return factoring * dense + _FLOP * (fixed**3 / 4 + pivots * each)

    def demands(self, tol: float, gap: int, max_iter: int | None, seconds: float) -> Demands:
        zeros = self.lifting.own.zeros
        attainable = zeros.itemsize == 8 or tol >= _FLOAT32_TOL
        goal = min(_GOAL, tol / _MARGIN) if attainable else -1.0
        work = min(self._patience, 1e9 * seconds)
        most = small.MOST_ITERATIONS if max_iter is None else min(max_iter, small.MOST_ITERATIONS)
        far, noise, eps = _FAR[zeros.itemsize], largest_noise(zeros), NUMPY.eps(zeros)
        return Demands(goal, tol, far, noise, eps, work / _FLOP, most, gap)

    def sources(self) -> list[Source]:
        """Those that load all of it."""
        sources, constant = self._of_f(), 0.0
        for term, first in zip([*self.lifting.terms, self.lifting.own], self.firsts, strict=True):
            count = len(term.zeros)
            assert term.pieces is not None
            pieces = term.pieces
            if not term.h._is_its_pieces:  # a third party's may hold whole numbers
                pieces = Pieces(*(np.asarray(each, float) for each in pieces))
                constant += constant_of(term.h, term.zeros)
            sources += [(k, each, first, count, 1.0) for k, each in enumerate(pieces, small.LOWER)]
            if first:
                matrix = np.eye(count) if term.matrix is None else term.matrix.dense()
                sources.append((small.ROWS, matrix, first - self.sizes.unknowns, count, 1.0))
        sources.append((small.CONSTANT, constant, 0, 1, 1.0))
        return sources

    def _of_f(self) -> list[Source]:
        sources: list[Source] = []
        size, samples, hessians, costs = self._size, self.sizes.samples, [], []
        for weight, (H, q, A, loss, *_) in self.parts:
            if H is not None:
                hessians.append((H.dense(), weight))
            if q is not None:
                costs.append((q.ravel(), weight))
            if A is not None:
                sources += [
                    (small.DESIGN, A.dense(), 0, samples, 1.0),
                    (small.TARGETS, loss.targets, 0, samples, 1.0),
                    (
                        small.WEIGHTS,
                        1.0 if loss.weights is None else loss.weights,
                        0,
                        samples,
                        weight,
                    ),
                ]
                if loss.offset is not None:
                    sources.append((small.OFFSET, loss.offset, 0, samples, 1.0))
        for field, summands in ((small.HESSIAN, hessians), (small.LINEAR, costs)):
            if len(summands) > 1:
                summands = [(sum(weight * values for values, weight in summands), 1.0)]
            sources += [(field, values, 0, size, weight) for values, weight in summands]
        return sources

    def start(self, x: Array, duals: Sequence[Array], intercept: float = 0.0) -> list[Source]:
        """The sources of a starting point, with multipliers for the terms before their lifting."""
        unknowns, rows = self.sizes[:2]
        sources = [(small.X, intercept, 0, unknowns, 1.0), (small.X, x, 0, self._size, 1.0)]
        sources.append((small.Y, 0.0, 0, unknowns + rows, 1.0))
        lifted = zip(self.lifting.lifted(duals) if duals else (), self.firsts, strict=False)
        return sources + [(small.Y, y, first, len(y), 1.0) for y, first in lifted]

    def duals(self, table: Array) -> list[Array]:
        """For each term before its lifting, from the kernel's row of output or from many."""
        gap = self.sizes.intercept
        spans = zip(self.firsts, self.lifting.terms, strict=False)
        return self.lifting.restored(
            [table[..., k - gap : k - gap + len(t.zeros)] for k, t in spans]
        )


def stored_parts(f: SmoothTerm) -> Parts | None:
    """None unless the kernel knows each part of f."""
    parts = []
    for weight, part in f._weighted_parts():
        data = part._stored()
        if data is None or data.is_centred or (data.loss and data.loss._compiled is None):
            return None
        parts.append((weight, data))
    return parts


def _is_on_host(matrix: LinearMap | None) -> bool:
    return matrix is None or (matrix.stored and not matrix.remote and matrix.home() is NUMPY)


def _are_on_host(loss: Any) -> bool:
    return {type(loss.targets), type(loss.weights), type(loss.offset)} <= _ON_HOST


def _has_full_diagonal(matrix: LinearMap) -> bool:
    entries = matrix.sparse()
    return bool((matrix.dense() if entries is None else entries).diagonal().all())
