"""An `fbtn.Problem` as the solver of a layer."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

import fbtn_core as fbtn
from fbtn_core.extend import Array, backend_of, is_sparse, quiet_solves
from fbtn_layers.batches import Arrays, Members

_FACTS = 3  # after x and the multipliers: the intercept, the residual, and whether it converged


class ProblemSolver:
    """It has a copy of the problem, so the user's own values and last solution stay.

    Attributes
    ----------
    patterns : dict
        The rows and columns of each sparse parameter. Its value here is those entries.
    """

    def __init__(self, problem: fbtn.Problem) -> None:
        if not isinstance(problem, fbtn.Problem):
            raise TypeError(f"problem must be an fbtn.Problem, not {type(problem).__name__}")
        self._problem, self.defaults = copy.copy(problem), dict(problem.parameters)
        if not self.defaults:
            raise ValueError("the problem has no Parameter, so a layer would have no input")
        sparse = {n: each.tocsr().tocoo() for n, each in self.defaults.items() if is_sparse(each)}
        self.patterns = {name: each.coords for name, each in sparse.items()}
        self.shapes = {name: tuple(np.shape(each)) for name, each in self.defaults.items()}
        self.shapes |= {name: (each.nnz,) for name, each in sparse.items()}
        name, shape = next(iter(self.shapes.items()))
        none = self._problem.solve_batch(**self._given({name: np.empty((0, *shape))}))
        self.x_shape, *self._dual_shapes = (tuple(e.shape[1:]) for e in (none.x, *none.duals))
        self._ends = [0, *itertools.accumulate(map(math.prod, [self.x_shape, *self._dual_shapes]))]
        self.width = self._ends[-1] + _FACTS
        self._moved: set[str] = set()  # those that the copy no longer has at their defaults

    def _given(self, values: Arrays) -> dict[str, Any]:
        def matrix(name: str, entries: Array) -> Any:
            if entries.ndim > 1:
                return [matrix(name, each) for each in entries]
            return scipy.sparse.coo_array((entries, self.patterns[name]), self.defaults[name].shape)

        return {n: matrix(n, each) if n in self.patterns else each for n, each in values.items()}

    def _shared(self, members: Members) -> dict[str, Any]:
        restored = self._moved - members.stacked.keys()
        return {name: self.defaults[name] for name in restored} | self._given(members.shared)

    def solve(self, members: Members) -> tuple[Array, dict[int, str]]:
        result: Any
        with quiet_solves():
            if members.stacked:
                stacked = self._given(members.stacked)
                result = self._problem.solve_batch(self._shared(members), **stacked)
            else:  # it keeps its factors, and starts from the last solution
                self._moved |= members.shared.keys()
                result = self._problem.solve(**self._shared(members))
        evidence, parts = np.zeros((members.count, self.width)), [result.x, *result.duals]
        for part, (first, last) in zip(parts, itertools.pairwise(self._ends), strict=True):
            evidence[:, first:last] = (
                backend_of(part).to_host(part).reshape(-1, max(last - first, 1))
            )
        if result.intercept is not None and np.ndim(result.intercept) == np.ndim(result.residual):
            evidence[:, -3] = result.intercept
        evidence[:, -2], evidence[:, -1] = result.residual, result.converged
        failed = {
            int(k): result[k] if members.stacked else result
            for k in np.flatnonzero(evidence[:, -1] == 0)
        }
        if any(each.status is fbtn.Status.INTERRUPTED for each in failed.values()):
            raise KeyboardInterrupt
        return evidence, {k: f"{each.status}: {each.message}" for k, each in failed.items()}

    def vjp(self, members: Members, evidence: Array, v: Array, names: Sequence[str]) -> Arrays:
        count, spans = members.count, itertools.pairwise(self._ends)
        shapes = zip(spans, [self.x_shape, *self._dual_shapes], strict=True)
        x, *duals = (evidence[:, a:b].reshape(count, *shape) for (a, b), shape in shapes)
        intercept, residual, converged = evidence[:, self._ends[-1] : self.width].T
        v = v.reshape(x.shape) * converged.reshape(count, *(1 for _ in self.x_shape))
        # A gradient that has overflowed must stay visible, as mixed precision expects.
        is_finite, unknown = np.isfinite(v).all(), np.full(count, np.nan)
        batch = fbtn.BatchResult(
            x=x,
            duals=duals,
            intercept=intercept,
            residual=residual,
            status=np.full(count, fbtn.Status.CONVERGED, object),
            objective=unknown,
            gap=unknown,
            iterations=unknown,
        )
        at = self._shared(members) | self._given(members.stacked)
        found = self._problem.vjp(batch, v if is_finite else np.zeros_like(v), names=names, at=at)
        return {
            name: _entries(each) + (0.0 if is_finite else np.nan) for name, each in found.items()
        }


def _entries(gradient: Any) -> Array:
    if isinstance(gradient, list):
        return np.array(list(map(_entries, gradient)))
    if is_sparse(gradient):
        return gradient.tocsr().data
    return (
        np.float64(gradient)
        if isinstance(gradient, float)
        else backend_of(gradient).to_host(gradient)
    )
