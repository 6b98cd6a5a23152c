"""The elastic net's family: its penalties, and a path on few features as a single solve."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np

import fbtn_core as fbtn
from fbtn_core.extend import Array, Solver
from fbtn_sklearn.base import Fits, LinearRegressor, Tick, absolute_gap
from fbtn_sklearn.columns import checked_factors
from fbtn_sklearn.penalties import by_rows, checked_ratio, elastic_net
from fbtn_sklearn.samples import Samples, validated

_FIRST_BATCH = 16  # values that share a set of features
_FEWEST, _ROOM, _MOST = 60, 1.8, 400  # of those features: at least, for each in use, and at most


class Squares(LinearRegressor):
    """Least squares with a penalty that can also be built for all of a path's values at once."""

    l1_ratio: Any = 1.0
    positive = False
    # Up to so few features a step along a path is mostly overhead, so values are solved in batches.
    _few, _batch = 250, 100

    def _net(self, data: Samples, weight: Array | float) -> fbtn.Proximable:
        """For an array of weights, x has an axis for them after that of the features."""
        factors = checked_factors(self.weights, data.X.shape[1], "features")
        return elastic_net(
            weight, self.l1_ratio, self.positive, by_rows(factors, data.y.size > len(data.y))
        )

    def _penalty(self, data: Samples, value: float) -> fbtn.Proximable:
        return self._net(data, data.total * value)

    def _penalised_path(
        self, data: Samples, values: Sequence[float], start: Array | None, tick: Tick | None
    ) -> Fits:
        if len(values) == 1 or not isinstance(data.X, np.ndarray):
            return super()._penalised_path(data, values, start, tick)
        if data.X.shape[1] <= self._few:
            parts = [self._all_at_once(data, np.array(values))]
        else:
            parts = [] if isinstance(self, MultiTask) else self._screened(data, np.array(values))
        if (done := sum(len(each.coef) for each in parts)) and tick is not None:
            tick(done)
        if done < len(values):
            start = parts[-1].coef[-1] if parts else start
            parts.append(super()._penalised_path(data, values[done:], start, tick))
        return Fits(*map(np.concatenate, zip(*parts, strict=True)))

    def _screened(self, data: Samples, values: Array) -> list[Fits]:
        """Batches of values on the likeliest features, for as long as those are few."""
        X, y, (rows, features) = data.X, data.y, data.X.shape
        if self.positive or not self.l1_ratio or y.ndim > 1 or X.dtype != float:
            return []
        factors = np.broadcast_to(checked_factors(self.weights, features, "features"), features)
        shares = np.full(rows, 1 / rows) if data.weights is None else data.weights / data.total
        limits = np.where(factors > 0, self.l1_ratio * factors, np.finfo(float).eps ** 2)
        pulls = abs((shares * (y - self.fit_intercept * (shares @ y))) @ X) / limits
        coef, parts, done, batch = np.zeros(features), [], 0, _FIRST_BATCH
        while done < len(values):
            count = max(int(_ROOM * np.count_nonzero(coef)), _FEWEST)
            if count > min(_MOST, features / 2) or not batch:
                break
            ranks = np.where((coef != 0) | (factors == 0), np.inf, pulls)
            used, ahead = np.argpartition(-ranks, count)[:count], values[done : done + batch]
            part, model = data._replace(X=X[:, used]), self._with(weights=factors[used])
            fits = model._all_at_once(part, ahead, coef[None, used])
            residuals = y - fits.intercept - fits.coef[:, 0] @ part.X.T
            table = abs((shares * residuals) @ X) / limits
            outside = table > ahead[:, None]
            outside[:, used] = False
            right = int(np.argmax([*outside.any(axis=1), True]))
            whole = np.zeros((len(ahead), 1, features))
            whole[:, :, used] = fits.coef
            parts += [Fits(*(each[:right] for each in fits._replace(coef=whole)))] * bool(right)
            # Those that were missing, and the likeliest at the end of the batch, come in next.
            coef, pulls = (
                whole[max(right - 1, 0), 0],
                table[min(right + batch // 2, len(ahead) - 1)],
            )
            done, batch = done + right, min(2 * right, _FIRST_BATCH) if right else batch // 2
        return parts

    def _all_at_once(self, data: Samples, values: Array, start: Array | None = None) -> Fits:
        """With outputs for each value, on a root of the Gram matrix. A gap is that of its batch."""
        (rows, features), targets = data.X.shape, data.y.reshape(len(data.y), -1)
        shares = np.full(rows, 1 / rows) if data.weights is None else data.weights / data.total
        means = self.fit_intercept * np.r_[shares @ data.X, shares @ targets]
        table = np.empty((rows, len(means)))
        np.subtract(data.X, means[:features], out=table[:, :features])
        np.subtract(targets, means[features:], out=table[:, features:])
        if data.weights is not None:
            table *= np.sqrt(data.weights)[:, None]
        root = _root(table.T @ table) if len(table) > features else table
        coefs: list[Array] = []
        gaps, iterations = [], []
        for batch in np.array_split(values, -(-len(values) // self._batch)):
            f = fbtn.LeastSquares(root[:, :features], np.tile(root[:, features:], len(batch)))
            start = coefs[-1] if coefs else start
            x0 = None if start is None else np.tile(start.T, len(batch))
            solver = Solver(f, None, x0, **self._limits(None))
            result = self._checked(solver.run(self._net(data, data.total * batch)))
            coefs += list(result.x.T.reshape(len(batch), -1, features))
            gaps += [[absolute_gap(result) / data.total]] * len(batch)
            iterations += [[max(result.iterations, 1)]] * len(batch)
        coef, dtype = np.array(coefs), data.X.dtype
        intercept = means[features:] - coef @ means[:features]
        return Fits(
            coef.astype(dtype), intercept.astype(dtype), np.array(gaps), np.array(iterations)
        )


class MultiTask(Squares):
    """A feature's coefficients in all the tasks form a group."""

    _few, _batch = 50, 20  # groups are swept, and the slowest value holds its whole batch back

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output, tags.target_tags.single_output = True, False
        return tags

    def _samples(self, X: Any, y: Any, sample_weight: Any, offset: Any = None) -> Samples:
        data = validated(self, X, y, sample_weight, multi_output=True, y_numeric=True)
        if data.y.ndim == 1:
            single = type(self).__name__.removeprefix("MultiTask")
            raise ValueError(f"y has one dimension; for mono-task outputs, use {single}")
        return data

    def _net(self, data: Samples, weight: Array | float) -> fbtn.Proximable:
        ratio, features = checked_ratio(self.l1_ratio), data.X.shape[1]
        labels, norms, ridge = np.arange(features), weight * ratio, weight * (1 - ratio)
        if not isinstance(weight, float):
            tasks, labels = data.y.shape[1], np.arange(features * len(weight))
            labels = np.repeat(labels.reshape(features, -1), tasks, axis=1)
            norms, ridge = np.tile(norms, features), np.repeat(ridge, tasks)
        groups = fbtn.GroupL2(labels, norms)
        return groups + fbtn.SquaredL2(ridge) if ratio < 1 else groups


def _root(gram: Array) -> Array:
    """R with R'R = gram, as exact for small columns as for large ones."""
    norms = np.sqrt(gram.diagonal())
    divisors = np.where(norms > 0, norms, 1.0)
    correlations = gram / divisors / divisors[:, None]
    with contextlib.suppress(np.linalg.LinAlgError):
        return np.linalg.cholesky(correlations).T * norms
    values, vectors = np.linalg.eigh(correlations)
    return np.sqrt(np.maximum(values, 0.0))[:, None] * vectors.T * norms
