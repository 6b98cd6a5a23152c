"""The steps of the primal-dual hybrid gradient method, and the choice of their sizes.

x takes the step τ, and each multiplier a step σ. They converge if τ Σ σ ‖C‖² ≤ 1, which leaves each
block the ratio of its σ to τ. That follows the ratio of the distances that y and x have moved.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Protocol

from fbtn_core.backends import Array, LinearMap, backend_of, clip
from fbtn_core.linalg.curvature import random_like
from fbtn_core.prepare.coupled import Coupled
from fbtn_core.prox.base import prox_of
from fbtn_core.solvers.primal_dual import PrimalDual
from fbtn_core.support.meter import count

_RELAXATION = 1.8  # of each step; any number below 2 converges
_CAUTIOUS = 1.45  # with gradients the limit is 1.5
_POWER_STEPS, _MARGIN = 2, 1.03  # for a first guess at a norm, and beyond the largest gain seen
_WATCH = 4  # steps between two looks at the gains; each waits for a device
_FIRST_EPOCH, _EPOCH_SHARE = 8, 0.25  # steps between two changes of the sizes
_SETTLING = 20  # steps
_LOSS_STEP = 0.2  # the first σ of a loss, as a share of its curvature
_LEAD = 1.25  # times the ratio of the distances: the weight that did best on images
_INNER_STEPS, _INNER_GROWTH = 6, 0.5  # of a kernel for each product with A; times √(steps so far)
_INNER_REACH = 5.0  # times τ: what those steps add up to. Below 4 they lag, and the method cycles
_FUSED_WORK = 0.1  # of a step in a kernel, as a share of one in array operations
_SAMPLE = 20_000  # entries that stand for all in a distance


class FusedSteps(Protocol):
    """Steps on Σ (curvature x²/2 - pull x) + g(x) + h(Cx), for the term of this `index`."""

    index: int

    def __call__(
        self, x: Array, y: Array, curvature: Array | float, pull: Array, tau: float, steps: int
    ) -> None:
        """Overwrite x and y. All steps but the last are relaxed, and σ is 1 / (τ ‖C‖²)."""


class _Block:
    """A matrix with a multiplier y. Its σ is weight / norm."""

    def __init__(
        self, matrix: LinearMap | None, ascend: Callable[..., Array], y: Array, x: Array
    ) -> None:
        self._matrix, self.ascend, self.y, self.weight = matrix, ascend, y, 0.0
        self.norm = 1.0 if matrix is None else matrix.norm or self._guess(x)
        self.mark, self.last_image = _sample(y), y

    def _guess(self, x: Array) -> float:
        """From below. Blurs and projections have their largest gain near a constant."""
        norm, gain, v = backend_of(x).norm, 0.0, random_like(x, tuple(x.shape)) / 3 + 1
        for _ in range(_POWER_STEPS):
            v = self.adjoint(image := self.image(v / (norm(v) or 1.0)))
            gain = norm(v) / (norm(image) or 1.0)
        return _MARGIN * gain or 1.0

    def image(self, x: Array) -> Array:
        return x if self._matrix is None else self._matrix.apply(x)

    def adjoint(self, y: Array) -> Array:
        return y if self._matrix is None else self._matrix.adjoint(y)


class Steps:
    """From a start. A block that is `fused` leaves its steps to a kernel."""

    def __init__(self, start: PrimalDual, fused: FusedSteps | None) -> None:
        problem = self._problem = start.problem
        saddle, self._backend, self._fused = problem.saddle, problem.backend, fused
        self._x, self._point, self.count, self._next_change = start.x, start.x, 0, _FIRST_EPOCH
        self._terms = [
            _Block(term.matrix, partial(_ascend, term), y, start.x)
            for term, y in zip(problem.terms, start.duals, strict=True)
        ]
        self._inner = None if fused is None else self._terms[fused.index]
        self._blocks = [block for block in self._terms if block is not self._inner]
        own = problem.own
        takes_diagonal = saddle.diagonal is not None and (
            isinstance(saddle.curvature, float) or own.is_box
        )
        self._curvature, self._pull, self._lipschitz, self._loss = 0.0, problem.zeros, 0.0, None
        if takes_diagonal:
            assert saddle.origin is not None
            self._curvature, self._pull = saddle.curvature, -saddle.origin.gradient
        elif saddle.fit is not None:
            loss, slopes = saddle.fit.loss, start.slopes
            slopes = 0 * loss.targets if slopes is None else slopes
            self._loss = _Block(saddle.fit.matrix, loss.dual_step, slopes, start.x)
            self._blocks.append(self._loss)
        else:
            self._lipschitz = start.point.hessian.norm_estimate(_POWER_STEPS) or problem.eps
        self._is_alone = not (self._blocks or self._lipschitz)
        self._relaxation = _CAUTIOUS if self._lipschitz else _RELAXATION
        self.relative_work = _FUSED_WORK if self._is_alone else 1.0
        self._set_first_weights()
        self._mark, self._inner_x = _sample(self._x), start.x
        self._ahead = None  # the extrapolated point of the last step
        self._gradient = start.point.gradient if self._lipschitz else None

    def _set_first_weights(self) -> None:
        """So that each block adds as much to 1/τ as the curvature of f suggests."""
        backend, saddle = self._backend, self._problem.saddle
        if self._loss and saddle.fit:
            stiffness = saddle.fit.loss.weighted(saddle.fit.loss.stiffness())
            share = _LOSS_STEP * backend.total(stiffness) / stiffness.shape[0] * self._loss.norm**2
        else:
            curvature = self._curvature
            mean = curvature if isinstance(curvature, float) else float(backend.xp.mean(curvature))
            share = self._lipschitz or mean
        share = share or self._problem.scaling.penalty
        for block in [*self._terms, *self._blocks]:
            block.weight = share / block.norm

    @property
    def _tau(self) -> float:
        blocks = self._terms if self._is_alone else self._blocks
        return 1 / (sum(block.weight * block.norm for block in blocks) + self._lipschitz)

    def advance(self, steps: int) -> bool:
        """False if f has no finite gradient at a point."""
        if self._inner:  # the kernel overwrites these, and the latest estimate holds them
            self._inner.y, self._inner_x = +self._inner.y, +self._inner_x
        end = self.count + steps
        while self.count < end:
            if self._is_alone:
                self._steps_alone(min(end, self._next_change) - self.count)
            elif not self._step(relaxed=not end - 3 <= self.count < end - 1):
                return False
            if self.count >= self._next_change:
                self._balance()
        return True

    def estimate(self) -> tuple[Array, list[Array], Array | None]:
        """x, and the multipliers of the terms and of the loss that the step to it has used."""
        if self._is_alone:
            return self._point, [block.y for block in self._terms], None
        used = dict(zip(self._blocks, self._used, strict=True))
        duals = [used.get(block, block.y) for block in self._terms]
        return self._point, duals, self._loss and used[self._loss]

    def _steps_alone(self, steps: int) -> None:
        assert self._fused is not None and self._inner is not None
        self._x = self._point = self._inner_x
        self._fused(self._x, self._inner.y, self._curvature, self._pull, self._tau, steps)
        self.count += steps

    def _step(self, relaxed: bool) -> bool:
        """Two that are not relaxed end the swings, and leave the multipliers feasible."""
        x, tau, self._used = self._x, self._tau, [block.y for block in self._blocks]
        pull = x / tau + self._pull
        for block in self._blocks:
            pull -= block.adjoint(block.y)
        if self._gradient is not None:
            pull -= self._gradient
        point = self._point = self._minimiser(self._curvature + 1 / tau, pull, tau)
        share = self._relaxation if relaxed else 1.0
        move, self.count = point - x, self.count + 1
        ahead, self._x = point + move, point + (share - 1) * move
        length = self._distance_to_watch(ahead, self._ahead)
        for block in self._blocks:
            image, sigma = block.image(ahead), block.weight / block.norm
            if length:
                gain = self._backend.norm(image - block.last_image) / length
                block.norm = max(block.norm, _MARGIN * gain)
            block.last_image, block.y = image, block.ascend(block.y, image, sigma, share)
        self._ahead = ahead
        if self._gradient is not None:
            before, self._gradient = self._gradient, self._problem.f.at(self._x).gradient
            if length := self._distance_to_watch(self._x, x):
                bend = self._backend.norm(self._gradient - before) / length
                self._lipschitz = max(self._lipschitz, _MARGIN * bend)
                return math.isfinite(bend)
        return True

    def _distance_to_watch(self, point: Array, earlier: Array | None) -> float:
        """0 unless it is time to measure gains over it, and it is well beyond rounding."""
        if earlier is None or self.count % _WATCH != 2:
            return 0.0
        norm = self._backend.norm
        length = norm(point - earlier)
        return 0.0 if length < self._problem.eps**0.5 * norm(point) else length

    def _minimiser(self, curvature: Array | float, pull: Array, tau: float) -> Array:
        """Of g, and any fused term, plus this parabola."""
        if self._fused and self._inner:
            steps = _INNER_STEPS + int(_INNER_GROWTH * math.sqrt(self.count))
            inner_tau = _INNER_REACH / steps * tau
            self._fused(self._inner_x, self._inner.y, curvature, pull, inner_tau, steps)
            return +self._inner_x
        own = self._problem.own
        if own.pieces and own.is_box:
            centre = pull / curvature
            return centre if own.h.finite else clip(centre, *own.pieces[:2])
        assert isinstance(curvature, float)
        return prox_of(own.h, pull / curvature, 1 / curvature).point

    def _balance(self) -> None:
        """Halfway, in digits, to the ratio of the distances. Ever more rarely, so that it ends."""
        self._next_change = self.count + max(_FIRST_EPOCH // 2, int(_EPOCH_SHARE * self.count))
        moved, self._mark = _distance(self._x, self._mark)
        for block in self._terms if self._is_alone else self._blocks:
            distance, block.mark = _distance(block.y, block.mark)
            # At first x comes from afar, which says little about a loss.
            if moved and distance and (block is not self._loss or self.count > _SETTLING):
                block.weight = math.sqrt(block.weight * _LEAD * distance / moved)


def _ascend(term: Coupled, y: Array, image: Array, sigma: float, share: float) -> Array:
    """That share of the way from y to the prox of σ times the conjugate of h at y + σ image."""
    v = sigma * image
    v += y
    if (p := term.kink) and isinstance(p.kink, float) and not p.kink:
        count("prox")
        v = clip(v, p.left, p.right)
    else:
        v -= sigma * prox_of(term.h, v / sigma, 1 / sigma).point
    if share != 1:
        v -= y
        v *= share
        v += y
    return v


def _sample(vector: Array) -> Array:
    return +vector[:: vector.shape[0] // _SAMPLE * 2 + 1]  # an odd stride meets every column


def _distance(vector: Array, mark: Array) -> tuple[float, Array]:
    """From where it was at the last mark; and the new mark."""
    now = _sample(vector)
    return backend_of(now).norm(now - mark) * math.sqrt(vector.shape[0] / now.shape[0]), now
