"""MCP and SCAD, by the local linear approximation (Zou and Li, 2008).

Each step is a lasso whose weights are the slopes of the penalty at the last fit. It never raises
the objective, and a fit is stationary when it gives back the weights that it was solved with.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

import fbtn_core as fbtn
from fbtn_core.extend import NUMPY, Array, Point, SmoothTerm, number, quiet_solves

GAMMAS = {"mcp": (3.0, 1.0), "scad": (3.7, 2.0)}  # the default, and the bound that it must exceed
_STATIONARY = {"float64": 1e-7, "float32": 1e-3}  # of alpha: the change of a weight that is none
_APPROACH = 0.55  # the ratio of one value to the last, on the way to the first that was asked for
_FEWEST_NEW, _SPARE = 30, 0.5  # groups that join a working set: at least, and for each in use
_LEAP_GROWTH, _LONGEST_LEAP = 1.5, 4.0  # times the last step: a guess, where Newton has none


class Concave(NamedTuple):
    """p(size), summed over the groups. Its slope falls from alpha at 0 to 0 at gamma * alpha."""

    name: str
    gamma: float

    @classmethod
    def checked(cls, name: str, gamma: Any) -> Concave:
        default, least = GAMMAS[name]
        gamma = default if gamma is None else number("gamma", gamma)
        if not gamma > least:
            raise ValueError(f"gamma must be above {least:g} for {name.upper()}, but is {gamma:g}")
        return cls(name, gamma)

    @property
    def bend(self) -> float:
        return 1 / (self.gamma - (self.name == "scad"))

    def slopes(self, sizes: Array, alphas: Array) -> Array:
        return np.minimum(np.maximum(self.gamma * alphas - sizes, 0.0) * self.bend, alphas)

    def value(self, sizes: Array, alphas: Array) -> float:
        sizes = np.minimum(sizes, self.gamma * alphas)
        bent = np.maximum(sizes - alphas, 0.0) if self.name == "scad" else sizes
        return float(alphas @ sizes - self.bend * (bent @ bent) / 2)


class Setting(NamedTuple):
    """The objective is loss / total + p + ridge, over groups of the entries of a flat x."""

    penalty: Concave
    groups: Array  # the number of the group of each entry
    factors: Array  # of alpha, for each group
    l1_ratio: float
    total: float
    limits: dict[str, Any]
    loss_on: Callable[[Array], Any]  # the loss of some columns of X


class _Fit(NamedTuple):
    result: fbtn.Result
    x: Array  # flat
    sizes: Array
    objective: float


class _WorkingSet:
    """The problem of some groups, with all the others at zero."""

    def __init__(self, setting: Setting, groups: Array, x: Array, point: Point | None) -> None:
        """`point` is the whole loss at x, if that is quadratic."""
        self._setting, self.groups, outputs = setting, groups, x[0].size
        chosen = np.zeros(len(setting.factors), bool)
        chosen[groups] = True
        self.columns = np.flatnonzero(chosen[setting.groups].reshape(len(x), -1).any(axis=1))
        entries = (self.columns[:, None] * outputs + np.arange(outputs)).ravel()
        self.groups, self._labels = np.unique(setting.groups[entries], return_inverse=True)
        self._is_by_entry = len(self.groups) == len(entries) and np.all(np.diff(self._labels) > 0)
        start, self._hessian = x[self.columns], None
        self._shape = start.shape
        if point is None or x.dtype != float:
            self._f = setting.loss_on(self.columns)
        else:
            hessian = point.hessian.restrict(entries, None).dense()
            slope = point.gradient[entries] - hessian @ start.ravel()
            self._f = fbtn.Quadratic(hessian, slope.reshape(self._shape))
            self._hessian = hessian / setting.total
        self._is_smooth = isinstance(self._f, SmoothTerm)
        if self._is_smooth:
            weights = fbtn.Parameter("weights", np.ones(len(self.groups), x.dtype))
            ridge = fbtn.Parameter("ridge", np.ones(self._shape, x.dtype))
            if self._is_by_entry:
                weights = fbtn.Parameter("weights", np.ones(self._shape, x.dtype))
            self._problem = fbtn.Problem(
                self._f, self._term(weights, ridge), start, **setting.limits
            )
        else:
            self._solver = self._f.solver(start, **setting.limits)

    def _term(self, weights: Any, ridge: Any) -> fbtn.Proximable:
        has_ridge = self._setting.l1_ratio < 1
        if self._is_by_entry:
            return fbtn.ElasticNet(weights, ridge) if has_ridge else fbtn.L1(weights)
        norms = fbtn.GroupL2(self._labels.reshape(self._shape), weights)
        return norms + fbtn.SquaredL2(ridge) if has_ridge else norms

    def sizes(self, x: Array) -> Array:
        return abs(x) if self._is_by_entry else np.sqrt(np.bincount(self._labels, x * x))

    def stationary(self, x: Array, value: float, rough: bool) -> tuple[fbtn.Result, float, int]:
        """From x: the last convex fit, how far that is from stationary, and the number of fits."""
        setting, x = self._setting, x[self.columns].ravel()
        penalty, scales = setting.penalty, value * setting.factors[self.groups]
        dropped = np.isinf(scales)
        scales[dropped] = 0.0
        alphas, ridge = setting.l1_ratio * scales, ((1 - setting.l1_ratio) * scales)[self._labels]
        here, guess, leap = None, self.sizes(x), 1.0
        goal = _STATIONARY[x.dtype.name] * value
        for count in itertools.count(1):
            weights = penalty.slopes(guess, alphas)
            result = self._solve(np.where(dropped, np.inf, setting.total * weights), ridge)
            sizes = self.sizes(flat := result.x.ravel())
            objective = result.objective / setting.total - weights @ sizes
            found = _Fit(result, flat, sizes, objective + penalty.value(sizes, alphas))
            error = float(abs(penalty.slopes(sizes, alphas) - weights)[sizes > 0].max(initial=0))
            if (
                error <= goal
                or rough
                or not result.converged
                or count >= setting.limits["max_iter"]
            ):
                break
            if here and guess is not here.sizes and found.objective > here.objective:
                guess, leap = here.sizes, 1.0  # a plain step descends
                continue
            newton = self._newton(found, weights, alphas, ridge)
            step = sizes - (here.sizes if here else guess)
            guess = np.maximum(sizes + leap * step, 0) if newton is None else newton
            here, leap = found, min(_LEAP_GROWTH * leap, _LONGEST_LEAP)
        return result, 0.0 if error <= goal else error / value, count

    def _solve(self, weights: Array, ridge: Array) -> fbtn.Result:
        values = {"weights": weights.reshape(self._shape) if self._is_by_entry else weights}
        values["ridge"] = self._setting.total * ridge.reshape(self._shape)
        if not self._is_smooth:
            return self._solver.run(self._term(*values.values()))
        if self._setting.l1_ratio == 1:
            del values["ridge"]
        with quiet_solves():
            return self._problem.solve(**values)

    def _newton(self, fit: _Fit, weights: Array, alphas: Array, ridge: Array) -> Array | None:
        """The sizes at which the steps would end, if no group left its piece of the penalty."""
        if not self._is_smooth:
            return None
        if self._hessian is None or not self._f.quadratic:
            f = self._f.to(NUMPY, fit.x.dtype.name).for_shape(self._shape, fit.x)
            self._hessian = f.at(fit.x).hessian.dense() / self._setting.total
        penalty, used = self._setting.penalty, np.flatnonzero(fit.sizes[self._labels])
        slopes, labels = penalty.slopes(fit.sizes, alphas), self._labels[used]
        bends = (penalty.bend * ((slopes > 0) & (slopes < alphas)))[labels]
        directions, system = fit.x[used] / fit.sizes[labels], self._hessian[used][:, used]
        if self._is_by_entry:
            system.flat[:: len(used) + 1] += ridge[used] - bends
        else:
            across = slopes[labels] / fit.sizes[labels]
            along = (labels[:, None] == labels) * np.outer(directions, directions)
            system += np.diag(ridge[used] + across) - (across + bends)[:, None] * along
        rhs = (weights - slopes)[labels] * directions
        _, step, failed = scipy.linalg.lapack.dposv(system, rhs)
        if failed:
            return None
        return np.maximum(fit.sizes + np.bincount(labels, directions * step, len(slopes)), 0.0)


class ConcavePath:
    """Of one loss. Each fit starts from the last, on the groups in use and the likeliest others."""

    def __init__(self, f: Any, setting: Setting, start: Array | None) -> None:
        self._setting, dtype = setting, f.precision or "float64"
        self._x = np.zeros(f.shape, dtype) if start is None else start.astype(dtype)
        self._is_smooth, self._is_warm = isinstance(f, SmoothTerm), start is not None
        self._f = f.to(NUMPY, dtype).for_shape(f.shape, self._x) if self._is_smooth else f
        self._set: _WorkingSet | None = None
        self._point: Point | None = None
        self._pulls = self._measured_pulls()

    def _measured_pulls(self) -> Array:
        """For each group at zero, the alpha below which it leaves zero."""
        setting = self._setting
        if not self._is_smooth:
            return np.full(len(setting.factors), np.inf)
        self._point = self._f.at(self._x.ravel())
        gradient = self._point.gradient
        lengths = np.sqrt(np.bincount(setting.groups, gradient * gradient)) / setting.total
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.nan_to_num(lengths / (setting.l1_ratio * setting.factors), posinf=np.inf)

    def results(self, values: Sequence[float]) -> Iterator[fbtn.Result]:
        top = self._pulls[self._pulls < np.inf].max(initial=0.0)
        if not self._is_warm and 0 < values[0] < top:
            steps = math.ceil(math.log(values[0] / top, _APPROACH))
            for value in np.geomspace(top, values[0], steps + 1)[1:-1].tolist():
                self._fit(value, rough=True)
        return (self._fit(value, rough=False) for value in values)

    def _fit(self, value: float, rough: bool) -> fbtn.Result:
        solves = 0
        while True:
            own = self._working_set(value)
            result, error, count = own.stationary(self._x, value, rough)
            self._x = np.zeros_like(self._x)
            self._x[own.columns], solves = result.x, solves + count
            self._pulls = self._measured_pulls()
            if rough or error or not self._is_missing_any(value):
                break
        status = "not stationary" if error and result.converged else result.status
        changes: dict[str, Any] = {"status": status, "gap": None, "iterations": solves}
        if self._point:
            changes |= {"intercept": self._point.intercept, "objective": self._point.value}
        return dataclasses.replace(
            result, x=self._x, residual=max(result.residual, error), **changes
        )

    def _is_missing_any(self, value: float) -> bool:
        if self._set is None:
            return True
        outside = self._pulls.copy()
        outside[self._set.groups] = 0.0
        return bool(outside.max() > value * (1 + _STATIONARY[self._x.dtype.name]))

    def _working_set(self, value: float) -> _WorkingSet:
        if self._set is None or self._is_missing_any(value):
            setting, ranks = self._setting, self._pulls.copy()
            ranks[setting.groups[self._x.ravel() != 0]] = np.inf
            used = int(np.count_nonzero(ranks == np.inf))
            count = min(used + max(_FEWEST_NEW, int(_SPARE * used)), len(ranks))
            groups = np.argpartition(-ranks, count - 1)[:count]
            point = self._point if self._is_smooth and self._f.quadratic else None
            self._set = _WorkingSet(setting, groups, self._x, point)
        return self._set
