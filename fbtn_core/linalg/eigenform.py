"""A prox Jacobian as P = W diag(values) W', with W orthogonal and cheap to apply.

The columns of W with a nonzero value, scaled by its root, are the thin factor B with P = BB'.
Keeping W orthogonal makes every Newton system "diagonal plus V'HV", and turns the Jacobian of
a conjugate, I - P, into a change of the values alone.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from fbtn_core.backends import Array, backend_of
from fbtn_core.linalg.segments import Segments
from fbtn_core.support.lazy import lazy

_ENTRIES_PER_ROW = 30  # a rotation fuller than this is not worth treating as sparse


class Rotation(ABC):
    """An orthogonal map of vectors (or of a matrix's rows) that moves only some entries."""

    @abstractmethod
    def apply(self, x: Array, transposed: bool = False) -> Array: ...

    @abstractmethod
    def moved(self, size: int) -> Array:
        """A mask of the entries that it may change."""

    @abstractmethod
    def restrict(self, index: Array) -> Rotation:
        """The same map on the ascending entries `index`, which include all that it moves."""

    @abstractmethod
    def embed(self, index: Array, size: int) -> Rotation:
        """The same map, acting on the entries `index` of a longer vector."""

    @abstractmethod
    def sparse(self, size: int, most_entries: int) -> Any | None:
        """The map as a SciPy sparse array, or None if that would be too full."""

    def _diagonal(self, values: Array) -> Array:
        """That of R diag(values) R', or an estimate of it."""
        return (values + backend_of(values).xp.mean(values)) / 2


class Reflections(Rotation):
    """One Householder reflection in each segment: x - n (n'x), with ‖n‖² = 2 or n = 0."""

    def __init__(self, segments: Segments, normals: Array) -> None:
        self.segments = segments
        self.normals = normals

    @classmethod
    def onto(cls, segments: Segments, pivots: Array, directions: Array) -> Reflections:
        """Reflections whose column at each segment's pivot is ± that segment's direction.

        `pivots` is a mask with at most one entry per segment. `directions` has unit length in
        the segments with a pivot; it is zero in the others, which stay as they are.
        """
        backend = backend_of(directions)
        xp = backend.xp
        at_pivot = backend.as_real(pivots, directions)
        length = xp.sqrt(1 + segments.sum(at_pivot * abs(directions)))
        return cls(
            segments, (directions + xp.copysign(at_pivot, directions)) / segments.spread(length)
        )

    def apply(self, x: Array, transposed: bool = False) -> Array:
        normals = self.normals if x.ndim == 1 else self.normals[:, None]
        if self.segments.count == 1:
            return x - normals * (self.normals @ x)
        return x - normals * self.segments.spread(self.segments.sum(normals * x))

    def _diagonal(self, values: Array) -> Array:
        squares, segments = self.normals**2, self.segments
        shared = segments.spread(segments.sum(squares * values))
        return abs(values * (1 - 2 * squares) + squares * shared)

    def moved(self, size: int) -> Array:
        return self.normals != 0

    def restrict(self, index: Array) -> Rotation:
        normals = backend_of(index).take(self.normals, index)
        if self.segments.count == 1:
            return Reflections(Segments.whole(normals), normals)
        return Reflections(self.segments.restrict(index)[0], normals)

    def embed(self, index: Array, size: int) -> Rotation:
        backend, segments = backend_of(index), self.segments
        labels = backend.put(backend.full(size, 0, segments.labels), index, segments.labels)
        return Reflections(
            Segments(labels, segments.count), backend.scatter(size, index, self.normals)
        )

    def sparse(self, size: int, most_entries: int) -> Any | None:
        backend = backend_of(self.normals)
        normals, labels = backend.to_host(self.normals), backend.to_host(self.segments.labels)
        used = normals.nonzero()[0]
        if np.sum(np.bincount(labels[used]) ** 2) > most_entries:
            return None
        stacked = scipy.sparse.csr_array(
            (normals[used], (used, labels[used])), shape=(size, self.segments.count)
        )
        return scipy.sparse.eye_array(size, dtype=normals.dtype) - stacked @ stacked.T


class DenseRotation(Rotation):
    """An orthogonal matrix acting on the entries `index`."""

    def __init__(self, matrix: Array, index: Array | None = None) -> None:
        self.matrix = matrix
        self.index = backend_of(matrix).arange(matrix.shape[0]) if index is None else index

    def apply(self, x: Array, transposed: bool = False) -> Array:
        backend = backend_of(x)
        matrix = self.matrix.T if transposed else self.matrix
        return backend.put(x, self.index, matrix @ backend.take(x, self.index))

    def moved(self, size: int) -> Array:
        backend = backend_of(self.matrix)
        return backend.scatter(size, self.index, backend.xp.ones_like(self.matrix[:, 0])) > 0

    def restrict(self, index: Array) -> Rotation:
        return DenseRotation(self.matrix, backend_of(index).xp.searchsorted(index, self.index))

    def embed(self, index: Array, size: int) -> Rotation:
        return DenseRotation(self.matrix, backend_of(index).take(index, self.index))

    def sparse(self, size: int, most_entries: int) -> Any | None:
        backend = backend_of(self.matrix)
        matrix, index = backend.to_host(self.matrix), backend.to_host(self.index)
        if matrix.size > most_entries:
            return None
        change = (matrix - np.eye(len(index), dtype=matrix.dtype)).ravel()
        positions = (np.repeat(index, len(index)), np.tile(index, len(index)))
        identity = scipy.sparse.eye_array(size, dtype=matrix.dtype)
        return identity + scipy.sparse.csr_array((change, positions), shape=(size, size))


class Eigenform:
    """The eigendecomposition of a prox Jacobian, on flat vectors.

    Parameters
    ----------
    values : array
        One eigenvalue in [0, 1] per entry. With no rotations, P is this diagonal.
    rotations : sequence of Rotation
        W is their product, first to last.
    """

    def __init__(self, values: Array, rotations: Sequence[Rotation] = ()) -> None:
        self.values = values
        self.rotations = rotations

    @classmethod
    def along(
        cls, segments: Segments, pivots: Array, directions: Array, value: Array | float, rest: Array
    ) -> Eigenform:
        """Eigenvalue `value` along each segment's direction, and `rest` at right angles to it.

        `rest` has one number per entry, equal wherever a segment's direction is not zero, and
        at its pivot. See `Reflections.onto` for the other arguments.
        """
        values = backend_of(rest).xp.where(pivots, value, rest)
        return cls(values, [Reflections.onto(segments, pivots, directions)])

    @classmethod
    def across(cls, normal: Array, free: Array) -> Eigenform:
        """The projector onto the entries `free` (zeros and ones), at right angles to `normal`.

        `normal` is zero outside those entries.
        """
        backend = backend_of(normal)
        length = backend.norm(normal)
        if length == 0:
            return cls(free)
        pivot = backend.arange(normal.shape[0]) == backend.xp.argmax(abs(normal))
        return cls.along(Segments.whole(normal), pivot, normal / length, 0.0, free)

    def rotate(self, x: Array) -> Array:
        """W x."""
        for rotation in reversed(self.rotations):
            x = rotation.apply(x)
        return x

    def unrotate(self, x: Array) -> Array:
        """W'x."""
        for rotation in self.rotations:
            x = rotation.apply(x, transposed=True)
        return x

    def apply(self, d: Array) -> Array:
        """P d, for a vector or a matrix d."""
        values = self.values if d.ndim == 1 else self.values[:, None]
        return self.rotate(values * self.unrotate(d)) if self.rotations else values * d

    def _diagonal(self) -> Array:
        """That of P. It is an estimate if rotations overlap."""
        values = self.values
        for rotation in reversed(self.rotations):
            values = rotation._diagonal(values)
        return values

    def scaled(self, factor: Array | float) -> Eigenform:
        return Eigenform(factor * self.values, self.rotations)

    def complement(self) -> Eigenform:
        """I - P."""
        return Eigenform(1 - self.values, self.rotations)

    def sparse_rotation(self) -> Any | None:
        """W as a SciPy sparse array on the host, or None if that would be too full."""
        size = self.values.shape[0]
        product = scipy.sparse.eye_array(size, format="csr")
        for rotation in self.rotations:
            factor = rotation.sparse(size, _ENTRIES_PER_ROW * max(size, 100))
            if factor is None:
                return None
            product = product @ factor
        return product

    @lazy
    def thin(self) -> ThinFactor:
        return ThinFactor(self)


class ThinFactor:
    """The eigenvectors V of P with nonzero eigenvalues, kept on the rows where they are not zero.

    Attributes
    ----------
    support : array
        Those rows, ascending.
    values : array
        The eigenvalues.
    """

    def __init__(self, form: Eigenform) -> None:
        backend = self._backend = backend_of(form.values)
        size = form.values.shape[0]
        touched = form.values > 0
        for rotation in form.rotations:
            touched = touched | rotation.moved(size)
        self.support = backend.nonzero(touched)
        self.values = backend.take(form.values, self.support)
        self.selects = not form.rotations or self.support.shape[0] == 0  # V only picks entries
        if not self.selects:
            whole = self.support.shape[0] == size
            rotations = [each if whole else each.restrict(self.support) for each in form.rotations]
            self._form = Eigenform(self.values, rotations)
            self._kept = backend.nonzero(self.values > 0)
            self.values = backend.take(self.values, self._kept)

    def reduce(self, rows: Array) -> Array:
        """V'x, given the entries (or rows) of x on the support."""
        return rows if self.selects else self._backend.take(self._form.unrotate(rows), self._kept)

    def expand(self, w: Array) -> Array:
        """V w on the support."""
        if self.selects:
            return w
        return self._form.rotate(self._backend.scatter(self.support.shape[0], self._kept, w))

    def sparse(self) -> Any | None:
        """V on the support as a SciPy sparse array, or None if that would be too full."""
        rotation = self._form.sparse_rotation()
        return None if rotation is None else rotation.tocsc()[:, self._backend.to_host(self._kept)]
