"""The smooth term loss(Ax) for data in blocks of rows elsewhere. Only sums over rows travel."""

from __future__ import annotations

import uuid
from collections.abc import Callable
from functools import partial
from operator import methodcaller
from typing import Any, Self, cast

import numpy as np

from fbtn_core import cost
from fbtn_core.backends import NUMPY, Array, Backend, backend_of
from fbtn_core.linalg.curvature import Curvature, Rescaled
from fbtn_core.prox.base import Shape
from fbtn_core.smooth.base import Point, SmoothTerm
from fbtn_core.smooth.blocks import (
    TRANSFER,
    Block,
    Edit,
    Evaluation,
    HessianParts,
    RowBlocks,
    Summary,
    add_fields,
)
from fbtn_core.smooth.composition import curvature_scales, spread_about_mean
from fbtn_core.smooth.design import Design, Move, restored_intercept
from fbtn_core.smooth.intercept import InterceptSums, minimise_intercept
from fbtn_core.smooth.loss import SampleLoss
from fbtn_core.smooth.outputs import inverse_root
from fbtn_core.support.lazy import lazy
from fbtn_core.support.meter import count


class RemoteComposition(SmoothTerm, Design):
    """min over c of loss(Ax + c), or loss(Ax). `example` is the loss on any few samples.

    The blocks are shared between solves, so a change to the data travels with each request.
    """

    centring: Move | None = None
    _edits: tuple[Edit, ...] = ()

    def __init__(self, blocks: RowBlocks, example: SampleLoss, intercept: bool) -> None:
        self.has_conjugate, self.trusted = example.has_conjugate, example.trusted
        self.blocks, self.example, self.intercept = blocks, example, intercept
        self.has_targets, self.linear_beyond = example.of_residuals, example.linear_beyond
        self._summarise()
        self.quadratic = example.quadratic
        self.shape = (len(self.spreads), *example.targets.shape[1:])
        self.last_intercept = np.zeros(self.shape[1:], self.spreads.dtype)

    def _summarise(self) -> None:
        summary = self.summary = cast(Summary, self.ask("summary"))
        self.spreads = summary.column_squares
        if self.intercept:
            self.spreads = spread_about_mean(self.spreads, summary.column_sums, summary.mass)

    def to(self, backend: Backend, precision: str) -> Self:
        return self.replaced()  # a copy of its own for each solve, which moves `last_intercept`

    def at(self, x: Array) -> Point:
        return _RemotePoint(self, x)

    def ask(self, method: str, *arguments: Any) -> Any:
        count("round_trips")
        request = partial(_answer, self._edits, methodcaller(method, *arguments))
        return self.blocks.reduce(request, add_fields)

    def _edited(self, method: str, argument: Any) -> Self:
        return self.replaced(_edits=(*self._edits, Edit(uuid.uuid4().hex, method, argument)))

    def squares(self) -> tuple[Array, float]:
        return self.summary.column_squares, self.summary.mass

    def first_row(self) -> Array:
        return self.summary.first_row.row

    def overlaps(self, anchor: int | None) -> Array:
        return self.summary.column_sums if anchor is None else self.ask("overlaps", anchor)

    def some_targets(self, anchor: int | None) -> Array:
        return np.concatenate(self.ask("some_targets", anchor))

    def moved(self, move: Move) -> Self:
        twin = self._edited("moved", move)
        twin.centring = move.after(self.centring)
        twin._summarise()
        return twin

    def clipped(self, radius: float) -> tuple[Self, float]:
        lost = self.summary.target_size > radius and self.ask("clipped_away", radius)
        return (self._edited("clipped", radius), lost) if lost else (self, 0.0)

    def nearest_reached(self, x: Array, radius: float) -> float:
        point = _RemotePoint(self._edited("clipped", radius), x)
        return min(self.ask("reached", point.host_x, point.host_intercept, radius))


def _answer(edits: tuple[Edit, ...], request: Callable[[Block], Any], block: Block) -> Any:
    return request(block.after(edits))


class _RemotePoint(Point):
    term: RemoteComposition

    def __init__(self, term: RemoteComposition, x: Array) -> None:
        super().__init__(term, x)
        shape: Shape = term.shape or ()
        self.host_x, self.host_intercept = self.fetch(x).reshape(shape), term.last_intercept
        if term.intercept:
            start = np.ravel(term.last_intercept).astype(float)
            minimise_intercept(self._evaluate, start, NUMPY.eps(self.host_x))
            intercept = self.host_intercept
            if term.centring is not None:
                intercept = restored_intercept(intercept, self.host_x, term.centring)
            self.intercept = self.send(term.example.preferred(intercept))
            if np.isfinite(self._sums.value):
                term.last_intercept = self.host_intercept
        else:
            self._evaluate(term.last_intercept)
        self.value, self.gradient = self._sums.value, self.send(self._sums.gradient)

    def fetch(self, vector: Array) -> Array:
        return backend_of(vector).to_host(vector).astype(self.term.spreads.dtype, copy=False)

    def send(self, array: Array) -> Array:
        backend = backend_of(self.x)
        return backend.from_host(np.asarray(array, backend.precision(self.x)))

    def _evaluate(self, intercept: Array) -> InterceptSums:
        """Each trial intercept brings value and gradient along, which saves a last trip."""
        count("products", 2)
        self.host_intercept = intercept.reshape(self.host_x.shape[1:]).astype(self.host_x.dtype)
        self._sums: Evaluation = self.term.ask("evaluate", self.host_x, self.host_intercept)
        return self._sums.intercept

    @lazy
    def hessian(self) -> Curvature:
        return _RemoteHessian(self, None)

    def curvature_scales(self) -> Array:
        term = self.term
        secant = term.example.secant_curvature(
            self.value, float(self._sums.intercept.steepness.sum())
        )
        mean = max(self._sums.curvature, secant) / (
            term.summary.mass * self.host_intercept.size or 1.0
        )
        return self.send(curvature_scales(term.spreads, mean, self.x.shape[0]))

    def gradient_magnitudes(self) -> Array:
        return self.send(self.term.ask("gradient_squares", self.host_x, self.host_intercept) ** 0.5)

    def dual_slack(self, t: float) -> float:
        if self.term.quadratic:
            return (1 - t) ** 2 * self.value
        return self.term.ask("slack", self.host_x, self.host_intercept, t)


class _RemoteHessian(Curvature):
    """One round trip buys a product, or else a working set's whole matrix."""

    stored = True

    def __init__(self, point: _RemotePoint, index: Array | None) -> None:
        term = point.term
        super().__init__(
            point.x.shape[0] if index is None else len(index),
            point.x,
            term.blocks.latency + 3 * term.summary.work,
        )
        self._point, self._index = point, index

    def _ask(self, d: Array | None) -> Array:
        point, bordered = self._point, self._point.term.intercept
        parts: HessianParts = point.term.ask(
            "hessian", point.host_x, point.host_intercept, self._index, d, bordered
        )
        if not bordered:
            return point.send(parts.main)
        cross = parts.cross if d is None else parts.cross @ d
        root = inverse_root(NUMPY, parts.corner)
        return point.send(parts.main - parts.cross.T @ (root @ (root.T @ cross)))

    def apply(self, d: Array) -> Array:
        return self._ask(self._point.fetch(d))

    def restrict(self, index: Array, scale: Array | None = None) -> Curvature:
        chosen = self.backend.to_host(index)
        block = _RemoteHessian(self._point, chosen if self._index is None else self._index[chosen])
        return block if scale is None else Rescaled(block, scale)

    def diagonal(self) -> Array:
        scales = self._point.curvature_scales()
        return (
            scales
            if self._index is None
            else self.backend.take(scales, self.backend.from_host(self._index))
        )

    def dense(self) -> Array:
        return self._ask(None)

    def dense_work(self, size: int) -> float:
        term = self._point.term
        arithmetic = term.summary.gram_work * (size / len(term.spreads)) ** 2
        return self.work + arithmetic + (TRANSFER + cost.DENSE_ENTRY) * term.blocks.count * size**2
