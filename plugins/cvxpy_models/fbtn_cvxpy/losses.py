"""The smooth functions that atoms become."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Self

import cvxpy as cp
import numpy as np
import scipy.sparse

import fbtn_core as fbtn
from fbtn_core.extend import Array, SmoothTerm, as_linear_map
from fbtn_cvxpy.affine import is_identity
from fbtn_cvxpy.assembled import Assembled
from fbtn_cvxpy.functions import Function
from fbtn_cvxpy.layout import SMALL
from fbtn_cvxpy.log_sum_exp import LogSumExp
from fbtn_cvxpy.tracing import built, fixed, is_live, is_zero, live, now, times, uniform


@dataclass(eq=False)
class Loss(Function):
    """A smooth function of z + offset."""

    weight: Array
    offset: Array

    def smooth(self, A: Any, outputs: tuple[int, ...], intercept: bool) -> SmoothTerm:
        """The function of x for z = Ax, where x has the trailing shape `outputs`."""
        raise NotImplementedError

    def gradient(self, z: Array) -> Array:
        return self.smooth(scipy.sparse.eye_array(len(z), format="csr"), (), False).gradient(z)

    def has_best_intercept(self, outputs: int) -> bool:
        return False

    def takes_outputs(self, outputs: int) -> bool:
        """Whether `smooth` can take z as a matrix with that many columns."""
        return False

    def shifted(self, offset: Array) -> Self:
        return replace(self, offset=self.offset + offset)

    def _weighted(self, kind: Any, weight: Array, *data: Any, **keywords: Any) -> SmoothTerm:
        # A new factor keeps the Gram matrix of large data. New weights go straight to the kernel.
        is_small = is_live(weight) and data[0] is not None and math.prod(data[0].shape) <= SMALL
        if not is_small and np.ndim(factor := uniform(weight)) == 0:
            return times(factor, built(kind, *data, **keywords))
        return built(kind, *data, sample_weight=weight, **keywords)

    def _offset(self) -> Array | None:
        return None if is_zero(self.offset) else self.offset

    def _same_along_rows(self, outputs: int) -> bool:
        rows = self.weight.reshape(-1, outputs)
        return bool(np.all(rows == rows[:, :1]))


@dataclass(eq=False)
class Residuals(Loss):
    """Σ weight r², for r = z + offset. With a `threshold` it goes on linearly beyond that."""

    threshold: float | None = None
    entrywise = True

    def smooth(self, A: Any, outputs: tuple[int, ...], intercept: bool) -> SmoothTerm:
        b, weight = -self.offset.reshape(-1, *outputs), 2 * self.weight.reshape(-1, *outputs)
        weight = weight[:, 0] if outputs and A is not None else weight
        if self.threshold is None:
            return self._weighted(fbtn.LeastSquares, weight, A, b, intercept=intercept)
        return self._weighted(fbtn.Huber, weight, A, b, self.threshold, intercept=intercept)

    def gradient(self, z: Array) -> Array:
        limit = self.threshold or np.inf
        return 2 * self.weight * (z + self.offset).clip(-limit, limit)

    def pieces(self) -> dict[str, Array] | None:
        return {"ridge": 2 * self.weight} if self.is_ridge() else None

    def is_ridge(self) -> bool:
        return self.threshold is None and is_zero(self.offset)

    def term(self) -> fbtn.Proximable:
        return built(fbtn.SquaredL2, uniform(2 * self.weight))

    def scaled(self, scales: Array) -> tuple[Residuals, Array]:
        scales = scales if self.threshold is None else np.sign(scales)
        return replace(self, weight=self.weight * scales**2, offset=self.offset / scales), scales

    def has_best_intercept(self, outputs: int) -> bool:
        return bool(self.weight.any())

    def takes_outputs(self, outputs: int) -> bool:
        return self._same_along_rows(outputs)


@dataclass(eq=False)
class Margins(Loss):
    """A classifier's loss of the margins label (z + offset)."""

    label: Array
    build: Any
    entrywise = True

    def smooth(self, A: Any, outputs: tuple[int, ...], intercept: bool) -> SmoothTerm:
        return self._weighted(
            self.build, self.weight, A, self.label, intercept=intercept, offset=self._offset()
        )

    def scaled(self, scales: Array) -> tuple[Margins, Array]:
        signs = np.sign(scales)
        return replace(self, label=self.label * signs, offset=self.offset * signs), signs

    def tilted(self, slope: Array) -> Margins | None:
        """log(1 + exp(-a)) + a is the loss of the other label."""
        flips = _agree(slope, self.label * self.weight)
        if self.build is not fbtn.Logistic or not np.all(flips | (slope == 0)):
            return None
        return replace(self, label=np.where(fixed(flips), -self.label, self.label))

    def has_best_intercept(self, outputs: int) -> bool:
        return bool(live(lambda y, w: len(np.unique(y[w > 0])) == 2, self.label, self.weight))


@dataclass(eq=False)
class Exponentials(Loss):
    """Σ weight (exp(z + offset) - count z)."""

    count: Array
    entrywise = True

    def smooth(self, A: Any, outputs: tuple[int, ...], intercept: bool) -> SmoothTerm:
        return self._weighted(
            fbtn.Poisson, self.weight, A, self.count, intercept=intercept, offset=self._offset()
        )

    def tilted(self, slope: Array) -> Exponentials | None:
        if np.any(slope > 0) or not self.weight.all():
            return None
        return replace(self, count=self.count - slope / self.weight)

    def has_best_intercept(self, outputs: int) -> bool:
        return bool(np.any(self.count * self.weight))


@dataclass(eq=False)
class Softmax(Loss):
    """Σ weight (log_sum_exp of each row of z + offset, less its `chosen` entry if it has one)."""

    chosen: Array
    width: int
    ordered = True

    def smooth(self, A: Any, outputs: tuple[int, ...], intercept: bool) -> SmoothTerm:
        weight, offset, chosen = (
            each.reshape(-1, self.width) for each in (self.weight, self.offset, self.chosen)
        )
        if not outputs:
            return built(LogSumExp, A, offset, weight[:, :1], chosen)
        keywords = {"intercept": intercept, "offset": None if is_zero(offset) else offset}
        return self._weighted(
            fbtn.Multinomial, weight[:, 0], A, fixed(chosen.argmax(axis=1)), **keywords
        )

    def tilted(self, slope: Array) -> Softmax | None:
        chosen = _agree(slope, -self.weight) & (slope != 0)
        one_each = np.all(chosen.reshape(-1, self.width).sum(axis=1) == 1)
        if self.chosen.any() or not (one_each and np.all(chosen | (slope == 0))):
            return None
        return replace(self, chosen=fixed(chosen).astype(float))

    def takes_outputs(self, outputs: int) -> bool:
        every_class = np.all(self.chosen.reshape(-1, self.width).any(axis=0))
        return bool(outputs == self.width > 1 and every_class)

    has_best_intercept = takes_outputs


class NotConvex(cp.SolverError, ValueError):  # type: ignore[misc]
    def __str__(self) -> str:
        return (
            "FBTN cannot solve this model: the matrix of a quad_form is not semidefinite, though "
            "it was assumed to be. So the problem is not convex"
        )


_PLAINLY = 1e-5  # of the largest eigenvalue: a negative one that is larger is no rounding


@dataclass(eq=False)
class QuadraticForm(Loss):
    """weight r'Pr, for r = z + offset. The weights are all the same."""

    P: Any
    ordered = True

    def smooth(self, A: Any, outputs: tuple[int, ...], intercept: bool) -> SmoothTerm:
        P, weight, offset = self.P, live(float, self.weight[0]), self.offset
        if weight and live(lambda matrix: matrix.diagonal().sum() < 0, P):
            raise NotConvex
        if 2 * A.shape[0] <= A.shape[1] and isinstance(now(A), np.ndarray | Assembled):
            # As in a factor model: A'PA would be large, and of low rank.
            root = live(_root, P)
            rows = live(lambda A, root: as_linear_map("A", A).adjoint(root).T, A, root)
            targets = np.zeros(len(offset)) if is_zero(offset) else -offset @ root
            return times(2 * weight, built(fbtn.LeastSquares, rows, targets))
        A = A.operator() if isinstance(A, Assembled) else A
        if isinstance(A, scipy.sparse.linalg.LinearOperator):
            H = A.T @ scipy.sparse.linalg.aslinearoperator(fixed(P)) @ A
        else:
            H = P if is_identity(A) else live(_congruent, A, P, A)
        q = np.zeros(A.shape[1]) if is_zero(offset) else live(_congruent, A, P, offset)
        if is_live(weight) and isinstance(now(H), np.ndarray) and H.size <= SMALL:
            return built(fbtn.Quadratic, 2 * weight * H, q if is_zero(q) else 2 * weight * q)
        return times(2 * weight, built(fbtn.Quadratic, H, q))

    def gradient(self, z: Array) -> Array:
        return 2 * self.weight * (now(self.P) @ (z + self.offset))

    def scaled(self, scales: Array) -> tuple[QuadraticForm, Array] | None:
        if np.ndim(scale := uniform(scales)):
            return None
        return replace(self, weight=self.weight * scale**2, offset=self.offset / scale), scales

    def kind(self) -> Hashable:
        return self


def _root(P: Any) -> Array:
    values, vectors = np.linalg.eigh(P.toarray() if scipy.sparse.issparse(P) else P)
    if values[0] < -_PLAINLY * values[-1]:
        raise NotConvex
    return vectors * np.sqrt(np.maximum(values, 0.0))


def _congruent(A: Any, P: Any, right: Any) -> Any:
    return A.T @ (P @ right)


def _agree(one: Array, other: Array) -> Array:
    """Up to the rounding of a few factors."""
    return abs(one - other) <= 8 * np.finfo(float).eps * abs(other)
