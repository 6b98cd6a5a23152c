"""Finds the structure in a model that saves unknowns or terms."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from fbtn_cvxpy.affine import Affine, Leaf, Product, Slopes, selected_columns
from fbtn_cvxpy.functions import Whole, largest_eigenvalues
from fbtn_cvxpy.layout import has_zeros, is_free
from fbtn_cvxpy.losses import Loss, Residuals
from fbtn_cvxpy.parts import Part
from fbtn_cvxpy.tracing import fixed, is_zero


def _is_a(part: Part, *names: str) -> bool:
    return isinstance(part.function, Whole) and any(map(part.function.is_a, names))


def without_implied(parts: Sequence[Part]) -> list[Part]:
    """A matrix under log_det needs no semidefinite constraint."""

    def key(part: Part) -> Any:
        return part.argument.fingerprint(), fixed(part.argument.offset).tobytes()

    definite = {key(part) for part in parts if _is_a(part, "neg_log_det")}
    return [p for p in parts if not (definite and _is_a(p, "psd_cone") and key(p) in definite)]


def kept_symmetric(parts: Sequence[Part]) -> set[Any]:
    """The variables that a term is finite on only where they are symmetric."""
    spectral = [part for part in parts if _is_a(part, "psd_cone", "neg_log_det")]
    spectral += [p for p in parts if getattr(p.function, "build", None) is largest_eigenvalues]
    sources = {part.argument.bare_source() for part in spectral}
    return {each for each in sources if isinstance(each, Leaf) and not has_zeros(each)}


class Regression(NamedTuple):
    """Losses that are built from the user's data as it is.

    Attributes
    ----------
    losses : dict
        For each part, its argument less the intercept, or with `outputs` the A of ``A @ X``; and
        whether it has the intercept.
    outputs : tuple
        The number of columns of X, or nothing if x is a vector.
    """

    losses: dict[Part, tuple[Any, bool]]
    intercept: Leaf | None = None
    outputs: tuple[int, ...] = ()


def regression(
    parts: Sequence[Part], leaves: Sequence[Leaf], slopes: Slopes, kept: Collection[Leaf]
) -> Regression:
    """Spots an intercept, and losses of a matrix times the only other variable."""
    arguments = {part: part.argument for part in parts if isinstance(part.function, Loss)}
    for part, leaf in _intercepts(parts, slopes):
        if leaf in kept:
            continue
        terms = {source: each for source, each in part.argument.terms.items() if source is not leaf}
        rest = Affine(terms, part.argument.offset)
        if leaf.size == 1:
            return Regression({part: (rest, True)}, leaf)
        others = [each for each in leaves if each is not leaf]
        data = _matrix_data(arguments | {part: rest}, others)
        if part in data and others[0].expression.shape[1] == leaf.size:
            return Regression(
                {each: (A, each is part) for each, A in data.items()}, leaf, (leaf.size,)
            )
    data = _matrix_data(arguments, leaves)
    outputs = leaves[0].expression.shape[1:] if data else ()
    return Regression({part: (A, False) for part, A in data.items()}, None, outputs)


def _intercepts(parts: Sequence[Part], slopes: Slopes) -> list[tuple[Part, Leaf]]:
    """Variables that only one loss sees, added to each row of its predictions."""
    found = [
        (part, leaf)
        for part in parts
        if isinstance(part.function, Loss)
        and any(isinstance(source, Product) for source in part.argument.terms)
        for leaf, each in part.argument.terms.items()
        if isinstance(leaf, Leaf)
        and is_free(leaf)
        and leaf.size < part.argument.size
        and np.array_equal(selected_columns(each), np.arange(each.shape[0]) % leaf.size)  # type: ignore[arg-type]
        and part.function.has_best_intercept(leaf.size)
    ]
    if not found:
        return []
    sloped = {source for source, weights in Slopes(slopes).expand().items() if not is_zero(weights)}
    uses = [
        {source} if isinstance(source, Leaf) else source.inner.leaves()
        for part in parts
        for source in part.argument.terms
    ]
    return [
        (p, leaf) for p, leaf in found if leaf not in sloped and sum(leaf in u for u in uses) == 1
    ]


def _matrix_data(arguments: dict[Part, Affine], leaves: Sequence[Leaf]) -> dict[Part, Any]:
    """The A of each loss of A @ X, if X is the only variable and any other loss is of X itself."""
    if len(leaves) != 1 or leaves[0].expression.ndim != 2 or not is_free(leaves[0]):
        return {}
    data, outputs = {}, leaves[0].expression.shape[1]
    for part, argument in arguments.items():
        source, loss = argument.bare_source(), part.function
        if isinstance(source, Product) and source.inner.bare_source() is leaves[0]:
            if not (
                source.columns == outputs > 1
                and isinstance(loss, Loss)
                and loss.takes_outputs(outputs)
            ):
                return {}
            data[part] = source.data
        elif source is not leaves[0] or not isinstance(loss, Residuals):
            return {}
    return data
