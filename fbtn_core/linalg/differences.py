"""A Jacobian by finite differences, in few evaluations if each output depends on one input."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from fbtn_core.backends import Array

_CURVED = 1e-4  # of an output's change: what its curvature may add to or take from it

Response = Callable[[Array], Array | None]
Entries = tuple[Array, Array, Array]


def jacobian_entries(response: Response, steps: Array, noise: Array | float) -> Iterator[Entries]:
    """Yields the rows, the columns and the values of a Jacobian's entries, some at a time.

    Parameters
    ----------
    response : callable
        The change of the flat outputs for a small change of the flat inputs; None if that is not
        allowed. An input that cannot move has no entries.
    steps : array
        The change for each input.
    noise : array or float
        The rounding error of each output.
    """
    inputs, whole = np.arange(len(steps)), response(steps)
    if whole is not None and (owners := _owners(response, steps, whole, noise)) is not None:
        rows = np.flatnonzero(abs(whole) > noise)
        yield rows, owners[rows], whole[rows] / steps[owners[rows]]
        return
    for column in np.flatnonzero(steps):
        if (change := response(steps * (inputs == column))) is not None:
            rows = np.flatnonzero(abs(change) > noise)
            yield rows, np.full(len(rows), column), change[rows] / steps[column]


def _owners(response: Response, steps: Array, whole: Array, noise: Array | float) -> Array | None:
    """The one input of each output, found bit by bit; None if some output has several."""
    inputs, owners = np.arange(len(steps)), np.zeros(len(whole), int)
    for bit in range((len(steps) - 1).bit_length()):
        if (part := response(steps * (inputs >> bit & 1))) is None:
            return None
        is_set = abs(part) > abs(whole - part)
        if np.any(abs(part - is_set * whole) > _CURVED * abs(whole) + noise):
            return None
        owners |= is_set << bit
    owners *= abs(whole) > noise
    return owners if owners.max(initial=0) < len(steps) else None
