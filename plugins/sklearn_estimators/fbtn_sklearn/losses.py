"""The losses that only the estimators know by name: binomial proportions, and quantiles."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import scipy.sparse
from scipy.special import expit, xlogy

import fbtn_core as fbtn
from fbtn_core.extend import Array, Loss, SmoothTerm, Solver, number


class Binomial(Loss):
    """log(1 + exp z) - y z, for a share y of successes. The number of trials is its weight."""

    trusted = True

    def __init__(self, A: Any, y: Array, **keywords: Any) -> None:
        if y.min() < 0 or y.max() > 1:
            found = y.min() if y.min() < 0 else y.max()
            raise ValueError(f"y must hold proportions between 0 and 1, but has {found:g}")
        super().__init__(A, y, **keywords)

    def value(self, z: Array, y: Array) -> Array:
        return y * np.logaddexp(0, -z) + (1 - y) * np.logaddexp(0, z)

    def derivative(self, z: Array, y: Array) -> Array:
        return (1 - y) * expit(z) - y * expit(-z)

    def second_derivative(self, z: Array, y: Array) -> Array:
        return expit(z) * expit(-z)

    def conjugate(self, u: Array, y: Array) -> Array:
        chance = np.clip(y + u, 0, 1)
        return xlogy(chance, chance) + xlogy(1 - chance, 1 - chance)


class QuantileLoss:
    """The pinball loss of y - Xw. It is not smooth, so a solve takes it as a term."""

    precision = "float64"

    def __init__(
        self,
        X: Any,
        y: Array,
        quantile: float = 0.5,
        *,
        intercept: bool,
        sample_weight: Array | None = None,
        offset: Array | None = None,
    ) -> None:
        if not 0 < number("quantile", quantile) < 1:
            raise ValueError(f"quantile must lie strictly between 0 and 1, but is {quantile}")
        if y.ndim > 1:
            raise ValueError(f"the quantile loss takes one column of y, not the shape {y.shape}")
        self.shape, self._has_intercept = (X.shape[1],), intercept
        A, b = X.astype(float, copy=False), y.astype(float) - (0 if offset is None else offset)
        if intercept:
            join = scipy.sparse.hstack if scipy.sparse.issparse(A) else np.hstack
            A = join([A, np.ones((len(b), 1))])
        if sample_weight is not None:  # the loss is homogeneous, so a weight can scale its row
            used = np.flatnonzero(sample_weight)
            scale = scipy.sparse.diags_array(sample_weight, format="csr")[used]
            A = scale @ A if scipy.sparse.issparse(A) else A[used] * sample_weight[used, None]
            b = scale @ b
        self._A, self._h = A, fbtn.Shifted(fbtn.Pinball(1 - quantile), b)

    def __call__(self, w: Array) -> float:
        """For a loss with no intercept."""
        return self._h(self._A @ w)

    @property
    def steepest(self) -> float:
        return float(abs(self._A).sum(axis=0).max())

    def solver(self, start: Array | None, **keywords: Any) -> Any:
        """With `run` and `path`, as those of `Solver`."""
        x0 = None if start is None else np.r_[start, [0.0] * self._has_intercept]
        return _WithIntercept(Solver(None, None, x0, terms=[(self._h, self._A)], **keywords), self)

    def tangent(self, g: fbtn.Proximable) -> SmoothTerm:
        """The linear function that has the loss's slope in the coefficients which g holds at 0."""
        result = self.solver(None).run(g)
        return fbtn.Linear((result.duals[0] @ self._A)[: len(result.x)] * (abs(result.x) < 1e-12))


class _WithIntercept:
    def __init__(self, solver: Solver, loss: QuantileLoss) -> None:
        self._solver, (self._features,), self._is_longer = solver, loss.shape, loss._has_intercept

    def run(self, g: fbtn.Proximable) -> fbtn.Result:
        if not self._is_longer:
            return self._solver.run(g)
        result = self._solver.run(_on_first(g, self._features))
        return dataclasses.replace(result, x=result.x[:-1], intercept=float(result.x[-1]))

    def path(self, penalties: Iterable[fbtn.Proximable]) -> Iterator[fbtn.Result]:
        return map(self.run, penalties)


def _on_first(g: fbtn.Proximable, count: int) -> fbtn.Proximable:
    if type(g) is fbtn.L1:
        return fbtn.L1(np.r_[np.broadcast_to(g.weight, count), 0.0])
    return fbtn.SeparableSum([(g, np.arange(count))])


OWN_LOSSES = {"binomial": Binomial, "quantile": QuantileLoss}
