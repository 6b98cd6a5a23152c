"""``standardize=True``: the fit is made on columns of variance 1, and scaled back."""

from __future__ import annotations

import importlib
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from array_api_compat import is_dask_array
from sklearn.utils.sparsefuncs import mean_variance_axis

from fbtn_core.extend import Array
from fbtn_sklearn.samples import Samples

_ROUNDINGS = 16  # of its mean: a column that spreads less is constant


def standardized(data: Samples, has_intercept: bool) -> tuple[Samples, Array]:
    """With each column times its factor. It is not centred, so sparse data stays sparse.

    A constant column gets 0 beside an intercept, which does its work, and else stays as it is.
    """
    X, weights = data.X, np.ones(len(data.y)) if data.weights is None else data.weights
    _, means, variances = (_on_cluster if is_dask_array(X) else _moments)(X, weights)
    deviations = np.sqrt(variances)
    varies = deviations > _ROUNDINGS * np.finfo(X.dtype).eps * abs(means)
    factors = np.divide(1, deviations, np.full(len(means), 1.0 - has_intercept), where=varies)
    factors = factors.astype(X.dtype)
    if is_dask_array(X):
        scaled = X.rechunk({1: -1}).map_blocks(partial(_times, factors=factors), meta=X._meta)
    else:
        scaled = _times(X, factors)
    return data._replace(X=scaled), factors


def _times(X: Any, factors: Array) -> Any:
    if not scipy.sparse.issparse(X):
        return X * factors
    scaled = scipy.sparse.csc_array(X, copy=True)
    scaled.data *= np.repeat(factors, np.diff(scaled.indptr))
    return scaled


def _moments(X: Any, weights: Array) -> tuple[float, Array, Array]:
    """The sum of the weights, and each column's weighted mean and variance."""
    if not (total := float(weights.sum())):
        return 0.0, np.zeros(X.shape[1]), np.zeros(X.shape[1])
    X = X.to_scipy_sparse() if hasattr(X, "to_scipy_sparse") else X
    if scipy.sparse.issparse(X):
        whole = scipy.sparse.csc_matrix(X, dtype=float, copy=True)
        whole.sum_duplicates()
        means, variances = mean_variance_axis(whole, 0, weights=weights.astype(float))
        return total, means, variances
    # About one of its rows, a constant column is exactly zero.
    row = X[np.argmax(weights)].astype(float)
    centred = X - row
    centred -= (shift := weights @ centred / total)
    return total, row + shift, np.einsum("i,ij,ij->j", weights, centred, centred) / total


def _on_cluster(X: Any, weights: Array) -> tuple[float, Array, Array]:
    dask, blocks = importlib.import_module("dask"), X.rechunk({1: -1}).to_delayed().ravel()
    pairs = zip(blocks, np.split(weights, np.cumsum(X.chunks[0])[:-1]), strict=True)
    found = dask.compute(*(dask.delayed(_moments)(block, own) for block, own in pairs))
    totals, means, variances = map(np.array, zip(*found, strict=True))
    total, mean, between = _moments(means, totals)
    return total, mean, between + totals @ variances / total
