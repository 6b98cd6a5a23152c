"""Robust principal components: a matrix as one of low rank plus a sparse one."""

from __future__ import annotations

import math
from typing import Any

import fbtn_core as fbtn
from fbtn_core.extend import (
    Solver,
    as_linear_map,
    backend_of,
    is_sparse,
    real_array,
    warn_if_unfinished,
    weights,
)
from fbtn_prox_matrix.named import NuclearNorm


def robust_pca(M: Any, weight: Any = None, **keywords: Any) -> fbtn.Result:
    """Minimise the nuclear norm of X plus weight Σ |M - X|.

    Parameters
    ----------
    M : array
    weight : float or array, optional
        1/√max(m, n) by default. With one per entry, 0 leaves an entry out.
    **keywords
        Passed on to ``solve``.

    Returns
    -------
    Result
        ``x`` is the part of low rank, and ``M - x`` the sparse one.
    """
    matrix = real_array("M", as_linear_map("M", M).dense() if is_sparse(M) else M, ndim=(2,))
    weight = 1 / math.sqrt(max(matrix.shape)) if weight is None else weights("weight", weight)
    if not isinstance(weight, float) and tuple(weight.shape) != tuple(matrix.shape):
        raise ValueError(f"weight has shape {tuple(weight.shape)}, but M has {tuple(matrix.shape)}")
    if keywords.get("x0") is None and keywords.get("warm_start") is None:
        keywords["x0"] = backend_of(matrix).xp.zeros_like(matrix)
    terms, g = (
        [(fbtn.Shifted(fbtn.L1(weight), matrix), None), *keywords.pop("terms", ())],
        NuclearNorm(),
    )
    return warn_if_unfinished(Solver(None, g, terms=terms, **keywords).run(g))
