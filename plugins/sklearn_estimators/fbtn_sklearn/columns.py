"""The arguments `weights` and `groups`, which may go by position or by the names of the columns."""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

import fbtn_core as fbtn
from fbtn_core import extend
from fbtn_core.extend import Array


def by_position(weights: Any, names: Sequence[Any] | None, what: str = "column") -> Any:
    """A dict or a Series as an array, with 1 for each name that it leaves out."""
    if (named := _named(weights, names)) is None:
        return weights
    factors = np.ones(0 if names is None else len(names))
    factors[_positions("weights", list(named), names, what)] = list(named.values())
    return factors


def checked_factors(weights: Any, count: int, what: str) -> Array | float:
    """The argument `weights`: a factor of the penalty for each feature or group."""
    factors = 1.0 if weights is None else extend.weights("weights", weights, infinite=True)
    if np.shape(factors) not in ((), (count,)):
        raise ValueError(f"weights has shape {np.shape(factors)}, but there are {count} {what}")
    return factors


def _named(given: Any, names: Sequence[Any] | None) -> Mapping[Any, Any] | None:
    """A Series goes by position unless both it and the data have names."""
    if isinstance(given, Mapping):
        return given
    is_series = hasattr(given, "iloc") and given.ndim == 1 and names is not None
    if not (is_series and all(isinstance(key, str) for key in (*given.index, *names))):  # type: ignore[misc]
        return None
    if len(repeated := given.index[given.index.duplicated()]):
        raise ValueError(f"the name {repeated[0]!r} stands twice in the index of a Series")
    return dict(given.items())


def _positions(argument: str, keys: Sequence[Any], names: Sequence[Any] | None, what: str) -> Array:
    if names is None:
        raise ValueError(f"{argument} names the {what} {keys[0]!r}, but X is not a DataFrame")
    places = {name: k for k, name in enumerate(names)}
    if unknown := [key for key in keys if key not in places]:
        raise ValueError(f"{argument} names the {what} {unknown[0]!r}, which X does not have")
    return np.array([places[key] for key in keys], int)


def group_labels(groups: Any, features: int, names: Sequence[str] | None = None) -> Array:
    """One for each feature, from any of the forms that `GroupLasso` takes."""
    if groups is None or isinstance(groups, numbers.Integral):
        size = extend.whole_number("groups", 1 if groups is None else groups, 1)
        return np.arange(features) // size
    if (named := _named(groups, names)) is not None:
        labels, members = list(named), list(named.values())
        if not all(map(np.ndim, members)):  # it gives each column's label
            labels, members = members, [[column] for column in named]
        return np.array(labels)[_labels_of_members(members, features, names)]
    if np.ndim(next(iter(groups), 0)) == 0:
        return _labels_or_sizes(np.asarray(groups), features)
    return _labels_of_members(groups, features, names)


def _labels_of_members(groups: Any, features: int, names: Sequence[str] | None) -> Array:
    listed = [
        _positions("groups", list(each), names, "column")
        if any(isinstance(member, str) for member in each)
        else each
        for each in groups
    ]
    members, labels = fbtn.selection(listed, features)
    if len(wrong := np.flatnonzero((counts := members.sum(axis=0)) != 1)):
        name = int(wrong[0]) if names is None else repr(names[wrong[0]])
        found = f"{name} {counts[wrong[0]]:.0f} times"
        raise ValueError(f"groups must hold each feature exactly once, but has {found}")
    return (labels @ members).astype(int)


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
