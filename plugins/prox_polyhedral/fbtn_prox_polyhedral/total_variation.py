"""Penalties on the jumps of a sequence. Their prox runs on the host."""

from __future__ import annotations

from typing import Self

import numpy as np

import fbtn_core as fbtn
from fbtn_core.extend import Array, Eigenform, Pieces, StructuredTerm, backend_of, nonnegative
from fbtn_prox_polyhedral.denoise import denoise
from fbtn_prox_polyhedral.host import fetch, send
from fbtn_prox_polyhedral.runs import averaging, require_vector, run_starts


class FusedLasso(StructuredTerm):
    """g(x) = l1 Σ |x[k]| + tv Σ |x[k + 1] - x[k]|."""

    finite = True

    def __init__(self, l1: float = 1.0, tv: float = 1.0) -> None:
        self.l1, self.tv = nonnegative("l1", l1), nonnegative("tv", tv)

    def for_shape(self, shape: tuple[int, ...], like: Array) -> Self:
        require_vector(self, shape)
        return self

    def plus(self, other: StructuredTerm) -> StructuredTerm | None:
        pieces = other.pieces()
        if pieces is None or not all(isinstance(each, float) for each in pieces):
            return None
        is_l1 = pieces == Pieces(left=-pieces.right, right=pieces.right) and other.finite
        return FusedLasso(self.l1 + pieces.right, self.tv) if is_l1 else None

    def value(self, x: Array) -> float:
        total = backend_of(x).total
        return self.l1 * total(abs(x)) + self.tv * total(abs(x[1:] - x[:-1]))

    def proximal(self, v: Array, gamma: float) -> fbtn.Prox:
        # Shrinking the denoised signal gives the prox of the sum (Friedman et al., 2007).
        fused, threshold = denoise(fetch(v), gamma * self.tv), gamma * self.l1
        point = send(fused - np.clip(fused, -threshold, threshold), v)

        def eigenform() -> Eigenform:
            starts = run_starts(fused) | (self.tv == 0)
            return averaging(starts, (np.abs(fused) >= threshold).astype(float), v)

        return fbtn.Prox(point, lambda: self.value(point), eigenform=eigenform)


class TotalVariation1D(FusedLasso):
    """g(x) = weight Σ |x[k + 1] - x[k]|."""

    def __init__(self, weight: float = 1.0) -> None:
        super().__init__(0.0, nonnegative("weight", weight))
