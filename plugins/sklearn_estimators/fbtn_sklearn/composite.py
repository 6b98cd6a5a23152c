"""What the ``Composite`` estimators share: a penalty by name, with its mixing and its weights."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np
import scipy.sparse

import fbtn_core as fbtn
from fbtn_core.extend import Array
from fbtn_sklearn.base import LinearEstimator
from fbtn_sklearn.columns import by_position, checked_factors, group_labels
from fbtn_sklearn.concave import GAMMAS, Concave, ConcavePath, Setting
from fbtn_sklearn.penalties import by_rows, checked_ratio, elastic_net, group_lasso, named_penalty
from fbtn_sklearn.samples import Samples

_WEIGHTED = ("l1", "squared_l2", "group_l2", *GAMMAS)


class AnyPenalty(LinearEstimator):
    penalty: Any
    penalty_params: Any
    l1_ratio: Any = 1.0

    @property
    def _kind(self) -> str | None:
        return self.penalty.lower() if isinstance(self.penalty, str) else None

    def _by_position(self, features: int) -> Self:
        parameters, names = (
            dict(self.penalty_params or {}),
            getattr(self, "feature_names_in_", None),
        )
        groups, what = parameters.get("groups"), "column"
        if groups is not None and not _has_each_label(groups, features):
            parameters["groups"] = group_labels(groups, features, names)
        if groups is not None and self.weights is not None:
            names, what = np.unique(parameters["groups"]).tolist(), "group"
        return self._with(penalty_params=parameters, weights=by_position(self.weights, names, what))

    def _factors(self, data: Samples) -> Array | float:
        if (groups := self.penalty_params.get("groups")) is None:
            return checked_factors(self.weights, data.X.shape[1], "features")
        return checked_factors(self.weights, len(np.unique(groups)), "groups")

    def _penalty(self, data: Samples, value: float) -> fbtn.Proximable:
        """For MCP and SCAD, the convex one that has their slope at zero."""
        kind, parameters, weight = self._kind, self.penalty_params, data.total * value
        if self.weights is None and kind not in GAMMAS and (kind != "l1" or parameters):
            return named_penalty(self.penalty, parameters, weight, self.l1_ratio)
        if kind not in _WEIGHTED:
            raise ValueError(f"weights needs one of the penalties {', '.join(_WEIGHTED)}")
        allowed = (
            {"groups", "gamma"} if kind in GAMMAS else {"groups"} if kind == "group_l2" else ()
        )
        if unknown := parameters.keys() - allowed:
            beside = "" if kind in GAMMAS else " beside weights"
            raise ValueError(f"the penalty {kind} takes no penalty_params {min(unknown)!r}{beside}")
        factors, is_matrix = self._factors(data), self._is_matrix(data)
        if parameters.get("groups") is not None:
            return group_lasso(parameters["groups"], weight, self.l1_ratio, factors, is_matrix)
        ratio = 0.0 if kind == "squared_l2" else self.l1_ratio
        return elastic_net(weight, ratio, False, by_rows(factors, is_matrix))

    def _results(
        self, k: int, f: Any, x0: Array | None, data: Samples, values: Sequence[float], rows: bool
    ) -> Iterable[fbtn.Result]:
        if (kind := self._kind) not in GAMMAS or not (checked_ratio(self.l1_ratio) and any(values)):
            return super()._results(k, f, x0, data, values, rows)
        penalty = Concave.checked(kind, self.penalty_params.get("gamma"))
        self._penalty(data, 1.0)  # it checks the other arguments
        factors, outputs = self._factors(data), int(np.prod(f.shape[1:]))
        if (labels := self.penalty_params.get("groups")) is None:
            groups = np.arange(f.shape[0] * outputs)
            factors = np.repeat(np.broadcast_to(factors, f.shape[0]), outputs)
        else:
            groups = np.repeat(np.unique(labels, return_inverse=True)[1], outputs)
            factors = np.broadcast_to(factors, groups.max() + 1)
        X = data.X.tocsc() if scipy.sparse.issparse(data.X) else data.X
        setting = Setting(
            *(penalty, groups, factors, self.l1_ratio, data.total, self._limits(f.precision)),
            lambda columns: self._losses(data._replace(X=X[:, columns]))[k],
        )
        return ConcavePath(f, setting, x0).results(values)


def _has_each_label(groups: Any, features: int) -> bool:
    """One for each feature, or for each entry of a matrix of coefficients."""
    if hasattr(groups, "items") or not hasattr(groups, "__len__") or len(groups) % features:
        return False
    return np.ndim(groups[0]) == 0 or min(map(len, groups)) > 1
