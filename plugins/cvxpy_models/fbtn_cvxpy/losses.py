"""The smooth functions that atoms become."""

from __future__ import annotations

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
from fbtn_cvxpy.functions import Function, uniform
from fbtn_cvxpy.log_sum_exp import LogSumExp


@dataclass(eq=False)
class Loss(Function):
    """A smooth function of z + offset."""

    weight: Array
    offset: Array

    def smooth(self, A: Any, outputs: tuple[int, ...], intercept: bool) -> SmoothTerm:
        """The function of x for z = Ax, where x has the trailing shape `outputs`."""
        raise NotImplementedError

    def has_best_intercept(self, outputs: int) -> bool:
        return False

    def takes_outputs(self, outputs: int) -> bool:
        """Whether `smooth` can take z as a matrix with that many columns."""
        return False

    def shifted(self, offset: Array) -> Self:
        return replace(self, offset=self.offset + offset)

    def _weighted(self, kind: Any, weight: Array, *data: Any, **keywords: Any) -> SmoothTerm:
        weight = uniform(weight)
        if isinstance(weight, float):
            return weight * kind(*data, **keywords)
        return kind(*data, sample_weight=weight, **keywords)

    def _offset(self) -> Array | None:
        return self.offset if self.offset.any() else None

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

    def is_ridge(self) -> bool:
        return self.threshold is None and not self.offset.any()

    def term(self) -> fbtn.Proximable:
        return fbtn.SquaredL2(uniform(2 * self.weight))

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
        return replace(self, label=np.where(flips, -self.label, self.label))

    def has_best_intercept(self, outputs: int) -> bool:
        return len(np.unique(self.label[self.weight > 0])) == 2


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
            return LogSumExp(A, offset, weight[:, :1], chosen)
        keywords = {"intercept": intercept, "offset": offset if offset.any() else None}
        return self._weighted(fbtn.Multinomial, weight[:, 0], A, chosen.argmax(axis=1), **keywords)

    def tilted(self, slope: Array) -> Softmax | None:
        chosen = _agree(slope, -self.weight) & (slope != 0)
        one_each = np.all(chosen.reshape(-1, self.width).sum(axis=1) == 1)
        if self.chosen.any() or not (one_each and np.all(chosen | (slope == 0))):
            return None
        return replace(self, chosen=chosen.astype(float))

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
        P, weight = self.P, self.weight[0]
        if weight and P.diagonal().sum() < 0:
            raise NotConvex
        if 2 * A.shape[0] <= A.shape[1] and isinstance(A, np.ndarray | Assembled):
            # As in a factor model: A'PA would be large, and of low rank.
            values, vectors = np.linalg.eigh(P.toarray() if scipy.sparse.issparse(P) else P)
            if values[0] < -_PLAINLY * values[-1]:
                raise NotConvex
            root = vectors * np.sqrt(np.maximum(values, 0.0))
            rows = as_linear_map("A", A).adjoint(root).T
            return 2 * weight * fbtn.LeastSquares(rows, -self.offset @ root)
        A = A.operator() if isinstance(A, Assembled) else A
        if isinstance(A, scipy.sparse.linalg.LinearOperator):
            H = A.T @ scipy.sparse.linalg.aslinearoperator(P) @ A
        else:
            H = P if is_identity(A) else A.T @ (P @ A)
        return 2 * weight * fbtn.Quadratic(H, A.T @ (P @ self.offset))

    def scaled(self, scales: Array) -> tuple[QuadraticForm, Array] | None:
        if not isinstance(scale := uniform(scales), float):
            return None
        return replace(self, weight=self.weight * scale**2, offset=self.offset / scale), scales

    def kind(self) -> Hashable:
        return self


def _agree(one: Array, other: Array) -> Array:
    """Up to the rounding of a few factors."""
    return abs(one - other) <= 8 * np.finfo(float).eps * abs(other)
