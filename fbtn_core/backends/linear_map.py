"""The interface of a matrix, however it is stored."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any

Array = Any  # an array of any library that follows the array API standard
AnyBackend = Any  # a `Backend`, which builds on the maps and so cannot be named here


class LinearMap(ABC):
    """A matrix. Only the two products are required; the rest buys speed.

    Attributes
    ----------
    shape : (int, int)
    work : float
        The cost of one product, in the units of `fbtn_core.cost`.
    stored : bool
        Whether the entries are at hand, so that `columns`, `dense` and `gram` work.
    remote : bool
        Whether they are on a device or a cluster, though its vectors are on the host. Then
        `dense` and `sparse` would fetch them all.
    precision : str or None
        ``"float32"`` or ``"float64"``; None if the map adapts to its argument.
    norm : float or None
        A bound on the largest singular value, if one is known for free.
    in_shape, out_shape : tuple or None
        Those of x and of Ax, if it has them. Unless it `keeps_shapes`, they are only an offer.
    bandwidth : int
        The distance between the entries of a row, if it is known without `sparse`.
    keeps_range : bool
        Each row is a difference of two entries, which clipping x to an interval can only shorten.
    has_preimage : bool
        Whether `preimage` and `null_space` work, at the cost of a few products.
    """

    shape: tuple[int, int]
    work: float
    stored = False
    remote = False
    precision: str | None = None
    norm: float | None = None
    in_shape: Any = None
    out_shape: Any = None
    keeps_shapes = keeps_range = has_preimage = False
    bandwidth = 0
    counter = "products"  # the entry of Result.counts that a product adds to

    @abstractmethod
    def apply(self, x: Array) -> Array:
        """A x, for a vector or a matrix x."""

    @abstractmethod
    def adjoint(self, y: Array) -> Array:
        """A'y, for a vector or a matrix y."""

    @abstractmethod
    def squared_column_norms(self, weights: Array | None = None) -> Array:
        """The diagonal of A' diag(weights) A, or an estimate of it."""

    @abstractmethod
    def squared_row_norms(self, weights: Array) -> Array:
        """The diagonal of A diag(weights) A', or an estimate of it."""

    @abstractmethod
    def to(self, backend: AnyBackend, precision: str) -> LinearMap:
        """The same map, acting on that backend's arrays."""

    def home(self) -> AnyBackend | None:
        """The backend that holds the entries, if any does."""
        return None

    def columns(self, index: Array, scale: Array | None = None) -> LinearMap:
        """The chosen columns, each multiplied by its scale."""
        raise NotImplementedError

    def dense(self) -> Array:
        """The entries as a dense array."""
        raise NotImplementedError

    def gram(self, weights: Array | None = None, centre: Array | None = None) -> Array:
        """C' diag(weights) C as a dense array, where C is A with `centre` taken from each row.

        `centre` is the weighted mean of the rows, or None.
        """
        raise NotImplementedError

    def preimage(self, v: Array) -> Array:
        """The shortest y with A'y = v, for a v that is orthogonal to the `null_space`."""
        raise NotImplementedError

    def null_space(self, like: Array) -> list[Array]:
        """A basis of the x with Ax = 0."""
        raise NotImplementedError

    def gram_work(self, columns: int) -> float:
        """The cost of `gram` on that many of the columns."""
        return math.inf

    def sparse(self) -> Any | None:
        """The entries as a SciPy sparse array on the host, if they are stored sparse."""
        return None
