"""The nonsmooth terms that the estimators' arguments describe."""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

import fbtn_core as fbtn
from fbtn_core import extend
from fbtn_core.extend import Array, SmoothTerm, nonnegative

_BEYOND = 1e3  # times the steepest slope of the loss: the top of a grid that has no largest value
_HUGE = 1e9  # times that slope: a weight that holds at zero whatever it can


def checked_ratio(l1_ratio: Any) -> float:
    if nonnegative("l1_ratio", l1_ratio) > 1:
        raise ValueError(f"l1_ratio must lie between 0 and 1, but is {l1_ratio}")
    return float(l1_ratio)


def checked_factors(weights: Any, count: int, what: str) -> Array | float:
    """The argument `weights`: a factor of the penalty for each feature or group."""
    factors = 1.0 if weights is None else extend.weights("weights", weights, infinite=True)
    if np.shape(factors) not in ((), (count,)):
        raise ValueError(f"weights has shape {np.shape(factors)}, but there are {count} {what}")
    return factors


def scaled(factors: Array | float, weight: Array | float, infinite: float = np.inf) -> Any:
    """factors * weight, with a column per weight. An infinite factor gives `infinite`."""
    if isinstance(factors, float) and factors < np.inf:
        return factors * weight
    dropped = np.isinf(factors)
    product = np.multiply.outer(np.where(dropped, 0.0, factors), weight)
    return np.where(dropped, infinite, product.T).T


def elastic_net(
    weight: Array | float, l1_ratio: Any, positive: bool = False, factors: Array | float = 1.0
) -> fbtn.Proximable:
    ratio = checked_ratio(l1_ratio)
    l1, l2 = scaled(factors, weight * ratio), scaled(factors, weight * (1 - ratio), 1.0)
    net = fbtn.ElasticNet(l1, l2) if ratio < 1 else fbtn.L1(l1)
    return net + fbtn.NonNegative() if positive else net


def named_penalty(
    penalty: str | fbtn.Proximable, parameters: Mapping[str, Any] | None, weight: float
) -> fbtn.Proximable:
    if weight == 0:
        return fbtn.Zero()
    term = fbtn.get_prox(penalty)(**(parameters or {})) if isinstance(penalty, str) else penalty
    return weight * term if isinstance(term, fbtn.Proximable) else fbtn.Scaled(term, weight)


def largest_weight(f: SmoothTerm, make_g: Any) -> tuple[float, bool]:
    """The weight beyond which the fit no longer changes, and True; or else a large one."""
    try:
        return fbtn.lambda_max(f, make_g), True
    except ValueError:
        slope = float(np.abs(f.gradient(np.zeros(f.shape or ()))).max())
    free = extend.Solver(f, None).run(make_g(_HUGE * slope)).x
    if not free.all():
        try:
            return fbtn.lambda_max(fbtn.Linear(f.gradient(free) * (free == 0)), make_g), True
        except ValueError:
            pass
    return _BEYOND * slope, False


def group_labels(groups: Any, features: int) -> Array:
    if groups is None or isinstance(groups, numbers.Integral):
        size = extend.whole_number("groups", 1 if groups is None else groups, 1)
        return np.arange(features) // size
    if np.ndim(next(iter(groups), 0)) == 0:
        return _labels_or_sizes(np.asarray(groups), features)
    members, labels = fbtn.selection(groups, features)
    if np.any(members.sum(axis=0) != 1):
        raise ValueError("groups must hold each feature exactly once")
    return labels @ members


def _labels_or_sizes(groups: Array, features: int) -> Array:
    are_sizes = groups.dtype.kind in "iu" and groups.sum() == features and (groups > 0).all()
    if len(groups) == features:
        if are_sizes and features > 1:
            warnings.warn(
                "groups is all ones. It is read as labels, so all the features form one group. "
                "If you mean sizes, with each feature alone, pass groups=1",
                stacklevel=4,
            )
        return groups
    if not are_sizes:
        raise ValueError(
            f"groups has {len(groups)} entries, but X has {features} features. Give one label per "
            f"feature, or sizes that sum to {features}"
        )
    return np.repeat(np.arange(len(groups)), groups)
