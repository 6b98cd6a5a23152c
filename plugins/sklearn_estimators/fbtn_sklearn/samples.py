"""Checked data, and the smooth term that a loss makes of it."""

from __future__ import annotations

import importlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from array_api_compat import is_dask_array
from sklearn.utils.validation import check_array, check_consistent_length, validate_data

import fbtn_core as fbtn
from fbtn_core import extend
from fbtn_core.extend import Array
from fbtn_sklearn.losses import OWN_LOSSES

SPARSE = ("csc", "csr", "coo")
FLOATS = (np.float64, np.float32)


class Samples(NamedTuple):
    X: Any
    y: Array
    weights: Array | None = None
    offset: Array | None = None
    strata: Array | None = None  # for Cox's loss, as numbers

    @property
    def total(self) -> float:
        """The sum of the weights: the factor between a mean loss and FBTN's sums."""
        return float(len(self.y) if self.weights is None else self.weights.sum())

    def by_rows(self) -> Samples:
        """In a form that `rows` can cut."""
        return self._replace(X=self.X.tocsr()) if scipy.sparse.issparse(self.X) else self

    def rows(self, index: Array) -> Samples:
        return Samples(*(None if each is None else each[index] for each in self))

    def loss(self, name: str, intercept: bool, parameters: Mapping[str, Any] | None = None) -> Any:
        """A smooth term, or a `QuantileLoss`."""
        extras = {"sample_weight": self.weights, **(parameters or {})}
        if self.offset is not None:  # a third party's loss may take none
            extras["offset"] = self.offset
        if name == "cox":
            start = self.y[:, 0] if self.y.shape[1] == 3 else None
            return fbtn.Cox(self.X, *self.y.T[-2:], start=start, strata=self.strata, **extras)
        kind = OWN_LOSSES.get(name) or extend.get_smooth(name)
        return kind(self.X, self.y, intercept=intercept, **extras)


def validated(
    estimator: Any, X: Any, y: Any, sample_weight: Any, offset: Any = None, **checks: Any
) -> Samples:
    if (rows := on_cluster(X)) is None:
        X, y = validate_data(estimator, X, y, accept_sparse=SPARSE, dtype=FLOATS, **checks)
    else:
        y = validate_data(estimator, y=y if y is None else np.asarray(y), **checks)
        validate_data(estimator, like_rows(X), y, skip_check_array=True)
        check_consistent_length(X := rows, y)
    if checks.get("y_numeric"):
        y = check_array(y, dtype=X.dtype, ensure_2d=False, input_name="y")
    return Samples(X, y, checked_weights(sample_weight, len(y)), checked_offset(offset, len(y)))


def on_cluster(X: Any) -> Any | None:
    """X as a Dask array of real numbers, if a cluster holds it."""
    rows = extend.rows_elsewhere(X) if getattr(X, "ndim", None) == 2 else None
    if rows is None or not is_dask_array(rows):
        return None
    return rows if rows.dtype in FLOATS or rows.dtype.kind == "c" else rows.astype(float)


def like_rows(X: Any) -> Any:
    """A local stand-in with the number and the names of the features of Dask's X."""
    return np.empty((1, X.shape[1])) if is_dask_array(X) else X.head(1)


def columns_of(X: Any, index: Array) -> Any:
    return (X.tocsc() if scipy.sparse.issparse(X) else X)[:, index]


def times(X: Any, coefficients: Array) -> Array:
    """X @ coefficients, here. Of a Dask array only these products are gathered."""
    if not is_dask_array(X):
        return X @ coefficients
    blocks = X.rechunk({1: -1}).to_delayed().ravel()
    parts = importlib.import_module("dask").compute(*(each @ coefficients for each in blocks))
    return np.concatenate(parts)


def checked_weights(sample_weight: Any, samples: int) -> Array | None:
    if sample_weight is None:
        return None
    checked = extend.weights("sample_weight", sample_weight)
    weights = np.full(samples, checked) if isinstance(checked, float) else checked
    if weights.shape != (samples,):
        raise ValueError(f"sample_weight has shape {weights.shape}, but X has {samples} samples")
    if not weights.any():
        raise ValueError(
            "sample_weight is zero for every sample; at least one weight must be non-zero"
        )
    return weights


def checked_offset(offset: Any, samples: int) -> Array | None:
    if offset is None:
        return None
    checked = extend.real_array("offset", offset)
    if checked.ndim and len(checked) != samples:
        raise ValueError(f"offset has {len(checked)} rows, but X has {samples} samples")
    return checked if checked.ndim else np.full(samples, checked)


def survival_table(y: Any) -> Any:
    """Columns of any starts, of times and of events, from each form that `CoxRegression` takes."""
    if y is None:
        return None
    y = np.asarray(y)
    if y.dtype.names is None:
        table = y.reshape(len(y), -1)
        if table.shape[1] > 3:
            raise ValueError(f"y must have a column of times and one of events, not {y.shape}")
        return table if table.shape[1] > 1 else np.column_stack([table, np.ones(len(y))])
    fields = sorted((y[name] for name in y.dtype.names), key=lambda field: field.dtype == bool)
    if [field.dtype == bool for field in fields] not in ([False, True], [False, False, True]):
        raise ValueError(f"y must have a field of times and a boolean one of events, not {y.dtype}")
    return np.column_stack(fields)
