"""A problem as the kernel for small ones takes it: dense arrays, and tables of pieces."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fbtn_core.backends import Array, LinearMap, Pieces, small
from fbtn_core.backends.small import Demands, Sizes, Source
from fbtn_core.prepare.coupled import Coupled
from fbtn_core.prepare.lifting import Lifting
from fbtn_core.prepare.noise import largest_noise
from fbtn_core.prox.piecewise import Piecewise
from fbtn_core.smooth.base import SmoothTerm, Stored

MOST_UNKNOWNS, _MOST_ENTRIES = 1000, 2_000_000  # of x, and of all the matrices as dense ones
# Nanoseconds in which the general solvers hardly finish: without terms, with them, and in all
# the solves that share a set-up.
_WITHOUT_TERMS, _WITH_TERMS, _REPEATED = 1e6, 1e7, 1e8
_NEWTON_STEPS = 6  # that a loss which is not quadratic takes, here and in the general solvers
_FLOP = 0.12  # nanoseconds for one multiplication in the kernel
_OVERRUN = 1.0, 10.0  # times its limit it gives up: in one solve, and if there are to be many
_GOAL, _MARGIN = (
    1e-12,
    100.0,
)  # it certifies no larger error, nor one above tol over this
_FAR = {"float64": 1e5, "float32": 1e2}  # times the typical datum: beyond, x needs the whole test
_FLOAT32_TOL = 2e-6  # a smaller error may not survive the rounding of x


class SmallForm:
    """f(x) + Σ h(Cx) on the host, where the first term is g. Use `of`, which may decline.

    Attributes
    ----------
    sizes : Sizes
    firsts : list of int
        Where each of the `terms`, and last g, has its first entry in the tables.
    work : float
        The nanoseconds that a solve from nothing is expected to take.
    """

    def __init__(self, parts: list[tuple[float, Stored]], lifting: Lifting) -> None:
        self.lifting, size = lifting, len(lifting.own.zeros)
        self.parts, self._size = parts, size
        losses = [each for each in parts if each[1].loss is not None]
        data = losses[0][1] if losses else Stored()
        name, constant = data.loss._compiled if losses else (None, 0.0)
        unknowns, samples = size + data.intercept, data.A.shape[0] if data.A else 0
        self.firsts = [unknowns]
        for term in lifting.terms:
            self.firsts.append(self.firsts[-1] + len(term.zeros))
        rows, self.firsts[-1] = self.firsts[-1] - unknowns, 0
        loss = small.LOSSES.index(name)
        self.sizes = Sizes(unknowns, rows, samples, loss, constant, data.intercept)
        self.work = self._work()

    @classmethod
    def of(cls, f: SmoothTerm, own: Coupled, terms: Sequence[Coupled]) -> SmallForm | None:
        parts, size, losses = _stored_parts(f), len(own.zeros), 0
        if parts is None or size > MOST_UNKNOWNS:
            return None
        rows = size
        for _, part in parts:
            if part.A is not None:
                rows, losses = rows + part.A.shape[0], losses + 1
                if losses > 1 or part.loss.targets.ndim > 1:
                    return None
        for term in terms:
            rows += len(term.zeros)
            if not _is_on_host(term.matrix):
                return None
        lifting = Lifting.of(own, terms) if rows * size <= _MOST_ENTRIES else None
        return None if lifting is None else cls(parts, lifting)

    def _work(self) -> float:
        """Of the Gram matrices, the factors, and a pivot for each entry that is left open."""
        size, rows, samples, loss = self.sizes[:4]
        steps = _NEWTON_STEPS if loss > 1 else 1
        work = steps * (samples * size * (size / 2 + 20) + size**3 / 4)
        if not rows:
            return _FLOP * work
        if size * (size + rows) < _WITH_TERMS**0.5:  # a closer look would not pay
            return _FLOP * (work + 3 * size * size * (size + rows))
        terms = self.lifting.terms
        fixed = min(sum(len(t.zeros) - np.sum(t.zeros + t.free) for t in terms), size - 1)
        kinks = sum(len(term.zeros) for term in terms if not term.is_box)
        hessians = [part.H for _, part in self.parts if part.H is not None]
        dense = samples > 0 or not all(map(_is_diagonal, hessians))
        # Without curvature, each entry changes sides several times.
        curved = samples or any(H.squared_column_norms().all() for H in hessians)
        pivots = (size - fixed + kinks) * (1 if curved else 4)
        each = (size - fixed + 10) * (size + rows) + size * (rows + 2 * size * dense) + 2 * fixed**2
        return _FLOP * (work * dense + fixed**3 / 4 + pivots * each)

    def limit(self, repeated: bool) -> float:
        """The `work` up to which it beats the general solvers."""
        if self.sizes.rows:
            return _REPEATED if repeated else _WITH_TERMS
        return _WITHOUT_TERMS * (_NEWTON_STEPS if self.sizes.loss > 1 else 1) * (1 + 2 * repeated)

    def demands(self, tol: float, limit: float, max_iter: float, gap: int) -> Demands:
        """For a solve that may take the nanoseconds `limit`."""
        zeros = self.lifting.own.zeros
        precision = "float64" if zeros.itemsize == 8 else "float32"
        attainable = precision == "float64" or tol >= _FLOAT32_TOL
        goal = min(_GOAL, tol / _MARGIN) if attainable else -1.0
        far, noise = _FAR[precision], largest_noise(zeros)
        return Demands(goal, tol, far, noise, limit / _FLOP, int(min(max_iter, 1000)), gap)

    def patience(self, repeated: bool) -> float:
        return _OVERRUN[repeated] * self.limit(repeated) + 3 * self.work

    def sources(self) -> list[Source]:
        """Those that load all of it."""
        sources, constant = self._of_f(), 0.0
        for term, first in zip([*self.lifting.terms, self.lifting.own], self.firsts, strict=True):
            count = len(term.zeros)
            assert term.pieces is not None
            pieces = term.pieces
            if not term.h._is_its_pieces:  # a third party's may hold whole numbers
                pieces = Pieces(*(np.asarray(each, float) for each in pieces))
                constant += constant_of(term)
            sources += [(k, each, first, count, 1.0) for k, each in enumerate(pieces, small.LOWER)]
            if first:
                matrix = np.eye(count) if term.matrix is None else term.matrix.dense()
                sources.append((small.ROWS, matrix, first - self.sizes.unknowns, count, 1.0))
        sources.append((small.CONSTANT, constant, 0, 1, 1.0))
        return sources

    def _of_f(self) -> list[Source]:
        sources: list[Source] = []
        size, samples, hessians, costs = self._size, self.sizes.samples, [], []
        for weight, (H, q, A, loss, _) in self.parts:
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


def _stored_parts(f: SmoothTerm) -> list[tuple[float, Stored]] | None:
    """None unless the kernel knows each part of f, and can read its data."""
    parts = []
    for weight, part in f._weighted_parts():
        data = part._stored()
        if data is None or not (_is_on_host(data.H) and _is_on_host(data.A)):
            return None
        if data.loss is not None and data.loss._compiled is None:
            return None
        parts.append((weight, data))
    return parts


def _is_on_host(matrix: LinearMap | None) -> bool:
    return matrix is None or (matrix.stored and not matrix.remote)


def _is_diagonal(matrix: LinearMap) -> bool:
    entries = matrix.sparse()
    return (
        int(np.count_nonzero(matrix.dense()) if entries is None else entries.nnz) <= matrix.shape[0]
    )


def constant_of(term: Coupled) -> float:
    """What the value of a term has beyond its pieces."""
    return 0.0 if term.h._is_its_pieces else Piecewise.of(term.h, term.zeros).floor
