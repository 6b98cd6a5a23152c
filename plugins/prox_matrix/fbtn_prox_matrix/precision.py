"""The graphical lasso: a sparse inverse covariance, block by block."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy

import fbtn_core as fbtn
from fbtn_core.extend import (
    Array,
    Backend,
    Bounded,
    backend_of,
    follow,
    real_array,
    warn_if_unfinished,
    weights,
)
from fbtn_prox_matrix.covariance_newton import Covariance, objective_of
from fbtn_prox_matrix.keywords import given_start, needs_solve
from fbtn_prox_matrix.likelihood import solve_primal
from fbtn_prox_matrix.spectral import symmetric_part
from fbtn_prox_matrix.symmetric import symmetric_matrix

_PACKED = 48  # variables: small components are solved together, as Python would outweigh them


def graphical_lasso(S: Any, weight: Any, **keywords: Any) -> fbtn.Result:
    """Minimise tr(SX) - log det X + weight Σ |X[i, j]| over i ≠ j.

    Parameters
    ----------
    S : array
        A covariance matrix; it may be singular.
    weight : float or array
        One number, or a symmetric matrix whose diagonal is ignored.
    **keywords
        Those of ``solve``. A callback sees the upper triangle of X as a vector. With ``terms``,
        ``options``, or another ``method`` or ``linear_solver``, that vector is the unknown.

    Returns
    -------
    Result
        ``x`` is the precision matrix: positive definite, with exact zeros. ``gap`` is relative to
        the objective, or to 1 if that is larger.
    """
    covariance = symmetric_matrix("S", S)
    home = backend_of(covariance)
    if not home.xp.all(home.xp.linalg.diagonal(covariance) > 0):
        raise ValueError("S must have a positive diagonal; drop the variables that are constant")

    def like_S(name: str, matrix: Array) -> Array:
        if tuple(matrix.shape) != tuple(covariance.shape):
            raise ValueError(
                f"{name} has shape {tuple(matrix.shape)}, but S has {tuple(covariance.shape)}"
            )
        precision = home.precision(covariance) or "float64"
        return home.adopt(symmetric_part(matrix), backend_of(matrix), precision)

    penalty, (name, start) = weights("weight", weight, infinite=True), given_start(keywords)
    penalty = penalty if isinstance(penalty, float) else like_S("weight", penalty)
    penalty = home.xp.where(
        home.identity(covariance.shape[0], covariance) > 0, 0.0, penalty + 0 * covariance
    )
    start = None if start is None else like_S(name, real_array(name, start, ndim=(2,)))
    if not needs_solve(keywords):
        with contextlib.suppress(_NoDualStart):
            result = _by_blocks(covariance, penalty, start, keywords)
            if result.status is not fbtn.Status.STALLED:
                return warn_if_unfinished(result)
            # The slower primal method goes on, with the time that is left.
            start, spent = result.x, result.history[-1].seconds
            if keywords.get("time_limit") is not None:
                keywords["time_limit"] = max(keywords["time_limit"] - spent, 0.0)
    return solve_primal(covariance, penalty, start, keywords)


class _NoDualStart(Exception):
    """Shrinking leaves S singular or indefinite, as weights of zero can."""


class _Block(NamedTuple):
    """Some variables, with the best precision matrix so far in the units of their correlations."""

    index: Array  # on the host
    X: Array
    objective: float
    residual: float = math.inf  # that of the dual point that X came from


def _by_blocks(S: Array, penalty: Array, start: Array | None, keywords: Any) -> fbtn.Result:
    home, order = backend_of(S), S.shape[0]
    variances = home.to_host(home.xp.linalg.diagonal(S))
    scale, indices = variances**-0.5, _components(home.to_host(abs(S) > penalty))
    # Variables in no block have the objective 1.
    constant = float(np.log(variances).sum(dtype=float)) + order - sum(map(len, indices))

    def route(backend: Backend, tol: float) -> Iterator[Bounded]:
        def cut(matrix: Array, index: Array, power: int) -> Array:
            own = home.from_host(index)
            part = home.take_columns(home.take(matrix, own), own)
            units = backend.from_host(np.outer(scale[index], scale[index]) ** power)
            return backend.adopt(part, home, str(scale.dtype)) * units

        def first(index: Array) -> Covariance:
            guess = None if start is None else cut(start, index, -1)
            dual = Covariance.first(cut(S, index, 1), cut(penalty, index, 1), guess)
            if dual.bound == -math.inf:
                raise _NoDualStart
            return dual

        def initial(index: Array) -> _Block:
            plain = _Block(index, backend.identity(len(index), like), len(index))
            if start is None:
                return plain
            X = cut(start, index, -1)
            given = _Block(index, X, objective_of(cut(S, index, 1), cut(penalty, index, 1), X))
            return given if given.objective < plain.objective else plain

        like = backend.from_host(scale)
        blocks = list(map(initial, indices))
        return _iterates(blocks, map(first, indices), constant, backend.eps(like), tol)

    def assembled(blocks: list[_Block]) -> Array:
        X = np.eye(order, dtype=scale.dtype)
        for index, part, *_ in blocks:
            X[np.ix_(index, index)] = backend_of(part).to_host(part)
        return X * np.outer(scale, scale)

    def triangle(blocks: list[_Block]) -> Array:
        return home.from_host(assembled(blocks)[np.triu_indices(order)])

    result = follow(route, S, triangle, name="graphical_lasso", **keywords)
    return dataclasses.replace(result, x=home.from_host(assembled(result.x)))


def _components(linked: Array) -> list[Array]:
    """The connected components of this graph, but for single variables. X is zero between them."""
    graph = scipy.sparse.csr_array(linked)
    labels = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    members = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
    packed: list[Array] = []
    for each in sorted((each for each in members if len(each) > 1), key=len):
        fits = packed and len(packed[-1]) + len(each) <= _PACKED
        packed.append(np.concatenate([packed.pop(), each]) if fits else each)
    return packed


def _iterates(
    blocks: list[_Block], starts: Iterator[Covariance], constant: float, eps: float, tol: float
) -> Iterator[Bounded]:
    """Each takes a step in every block that is not yet within its share of tol."""
    objective = constant + sum(block.objective for block in blocks)
    unknown = math.inf if blocks else 0.0
    yield Bounded(blocks, objective, unknown, unknown, eps)
    duals, moved = list(starts), list(range(len(blocks)))
    while moved:
        blocks = [_improved(b, duals[k], eps) if k in moved else b for k, b in enumerate(blocks)]
        objective = constant + sum(block.objective for block in blocks)
        gaps = [block.objective - dual.bound for block, dual in zip(blocks, duals, strict=True)]
        gap, size = abs(sum(gaps)), max(abs(objective), 1.0)
        estimate = sum(min(own, dual.slack) for own, dual in zip(gaps, duals, strict=True)) / size
        residual = max(block.residual for block in blocks)
        yield Bounded(blocks, objective, residual, abs(estimate), eps, partial(float, gap / size))
        moved = []
        for k, (block, dual) in enumerate(zip(blocks, duals, strict=True)):
            if block.residual > tol or gaps[k] > tol * size / len(blocks):
                wanted = max(math.sqrt(dual.residual), tol / (dual.residual or tol))
                if (following := dual.step(wanted)) is not None:
                    duals[k] = following
                    moved.append(k)


def _improved(block: _Block, dual: Covariance, eps: float) -> _Block:
    X, objective = dual.primal()
    rounding = 16 * eps * (abs(block.objective) + len(block.index))
    better = objective < block.objective + rounding
    return _Block(block.index, X, objective, dual.residual) if better else block
