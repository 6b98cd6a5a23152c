"""The Jacobian of a prox that averages over runs of equal values."""

import numpy as np

from fbtn_core.extend import Array, Eigenform, Segments
from fbtn_prox_polyhedral.host import send


def run_starts(values: Array) -> Array:
    """A mask of the entries that differ from the one before."""
    return np.r_[True, values[1:] != values[:-1]]


def averaging(starts: Array, signs: Array, like: Array, order: Array | None = None) -> Eigenform:
    """The projector onto one vector per run, with entries `signs`; a run of zeros has none.

    All arrays but `like` are on the host. If the runs are those of ``x[order]``, pass `order`.
    """
    labels = np.cumsum(starts) - 1
    lengths = np.bincount(labels)[labels]
    alone = lengths == 1  # such an entry is its own eigenvector, and needs no reflection
    fields = [
        labels,
        starts & ~alone & (signs != 0),
        np.where(alone, 0, signs / np.sqrt(lengths)),
        alone * np.abs(signs),
    ]
    if order is not None:
        for field in fields:
            field[order] = field.copy()
    sent_labels, pivots, directions, rest = (send(field, like) for field in fields)
    return Eigenform.along(Segments(sent_labels, int(starts.sum())), pivots, directions, 1.0, rest)


def require_vector(term: object, shape: tuple[int, ...]) -> None:
    if sum(length > 1 for length in shape) > 1:
        raise ValueError(f"{type(term).__name__} needs a vector, but x has shape {shape}")
