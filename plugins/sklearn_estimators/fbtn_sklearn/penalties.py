"""The nonsmooth terms that the estimators' arguments describe."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

import fbtn_core as fbtn
from fbtn_core import extend
from fbtn_core.extend import Array, SmoothTerm, nonnegative
from fbtn_sklearn.losses import QuantileLoss

_BEYOND = 1e3  # times the steepest slope of the loss: the top of a grid that has no largest value
_HUGE = 1e9  # times that slope: a weight that holds at zero whatever it can


def checked_ratio(l1_ratio: Any) -> float:
    if nonnegative("l1_ratio", l1_ratio) > 1:
        raise ValueError(f"l1_ratio must lie between 0 and 1, but is {l1_ratio}")
    return float(l1_ratio)


def scaled(factors: Array | float, weight: Array | float, infinite: float = np.inf) -> Any:
    """factors * weight, with a column per weight. An infinite factor gives `infinite`."""
    if isinstance(factors, float) and factors < np.inf:
        return factors * weight
    dropped = np.isinf(factors)
    product = np.multiply.outer(np.where(dropped, 0.0, factors), weight)
    return np.where(np.reshape(dropped, dropped.shape + (1,) * np.ndim(weight)), infinite, product)


def elastic_net(
    weight: Array | float, l1_ratio: Any, positive: bool = False, factors: Array | float = 1.0
) -> fbtn.Proximable:
    ratio = checked_ratio(l1_ratio)
    l1, l2 = scaled(factors, weight * ratio), scaled(factors, weight * (1 - ratio), 1.0)
    net = fbtn.ElasticNet(l1, l2) if ratio < 1 else fbtn.L1(l1)
    return net + fbtn.NonNegative() if positive else net


def by_rows(factors: Array | float, is_matrix: bool) -> Array | float:
    """One for each feature, in a form that fits an x with a column for each output."""
    return factors[:, None] if is_matrix and not isinstance(factors, float) else factors


def group_lasso(
    labels: Array, weight: float, l1_ratio: Any, factors: Array | float, is_matrix: bool = False
) -> fbtn.Proximable:
    """`factors` has one for each group."""
    norms = fbtn.GroupL2(labels, scaled(factors, weight * checked_ratio(l1_ratio)))
    if l1_ratio == 1:
        return norms
    each = (
        factors
        if isinstance(factors, float)
        else factors[np.unique(labels, return_inverse=True)[1]]
    )
    return norms + fbtn.SquaredL2(by_rows(scaled(each, weight * (1 - l1_ratio), 1.0), is_matrix))


def named_penalty(
    penalty: str | fbtn.Proximable, parameters: Mapping[str, Any], weight: float, l1_ratio: Any
) -> fbtn.Proximable:
    if weight == 0:
        return fbtn.Zero()
    term = fbtn.get_prox(penalty)(**parameters) if isinstance(penalty, str) else penalty
    own = weight * checked_ratio(l1_ratio)
    term = own * term if isinstance(term, fbtn.Proximable) else fbtn.Scaled(term, own)
    return term if l1_ratio == 1 else term + fbtn.SquaredL2(weight - own)


def largest_weight(f: SmoothTerm | QuantileLoss, make_g: Any) -> tuple[float, bool]:
    """The weight beyond which the fit no longer changes, and True; or else a large one."""
    if isinstance(f, QuantileLoss):
        f = f.tangent(make_g(_HUGE * f.steepest))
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
