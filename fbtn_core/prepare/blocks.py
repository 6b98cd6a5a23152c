"""The blocks of a problem: rows and entries of x that no chain of rows joins to the others."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy

from fbtn_core.backends import Array
from fbtn_core.prepare.coupled import Coupled
from fbtn_core.prepare.entries import entries_of, is_editable


def block_labels(parts: Sequence[Coupled]) -> list[Array] | None:
    """For each row of the terms, with g last. None if the entries of a matrix are out of reach."""
    if not all(is_editable(t) if t.matrix else t.backend.xp is np for t in parts):
        return None
    nodes, links, count = [], [], len(parts[-1].zeros)
    for term in parts:  # one that ties rows together is a single node
        nodes.append(count + term.by_entry * np.arange(len(term.zeros)))
        row, column, _ = entries_of(term)
        links.append((nodes[-1][row], column))
        count += len(term.zeros)
    ends = np.concatenate(links, axis=1)
    graph = scipy.sparse.coo_array((np.ones(ends.shape[1]), ends), (count, count))
    labels = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    return [labels[each] for each in nodes]
