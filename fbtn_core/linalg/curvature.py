"""Hessians: symmetric positive semidefinite operators on flat vectors, and their algebra."""

from __future__ import annotations

import functools
import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy

from fbtn_core import cost
from fbtn_core.backends import Array, backend_of
from fbtn_core.backends.models import Columns, Entries
from fbtn_core.linalg.maps import root_of_squares
from fbtn_core.support.meter import check_time

# Up to this size the diagonal of a bare operator is found exactly, with one product per entry.
_EXACT_DIAGONAL = 32
_DIAGONAL_PROBES = 4
_ONE_OUTPUT = Entries()
_REMEMBERED = 4096  # random numbers; for fewer, seeding a generator takes longer than drawing


class Curvature(ABC):
    """A symmetric positive semidefinite operator H. Only `apply` is required.

    The other methods expose structure, from which the linear solvers choose.

    Parameters
    ----------
    size : int
    like : array
        Any array with the dtype and device of the vectors.
    work : float
        The cost of one product, in the units of `fbtn_core.cost`.
    """

    root_rows: int | None = None  # the height of the matrix that `root` returns, if it has one
    stored = False  # whether `dense` reads entries, and need not multiply once per column

    def __init__(self, size: int, like: Array, work: float) -> None:
        self.size, self.like, self.work = size, like, work
        self.backend = backend_of(like)

    @abstractmethod
    def apply(self, d: Array) -> Array:
        """H d."""

    def apply_many(self, directions: Array) -> Array:
        """H D for a matrix D."""
        images = []
        for j in range(directions.shape[1]):
            check_time()
            images.append(self.apply(directions[:, j]))
        return self.backend.xp.stack(images, axis=1)

    def restrict(self, index: Array, scale: Array | None = None) -> Curvature:
        """The rows and columns `index` (ascending), each multiplied by its scale."""
        return Restricted(self, index, scale)

    def diagonal(self) -> Array | None:
        """The diagonal, or an estimate of it, if that costs no more than a few products."""
        return None

    def dense(self) -> Array:
        """H as a dense array."""
        matrix = self.apply_many(self.backend.identity(self.size, self.like))
        return (matrix + matrix.T) / 2

    def dense_columns(self, index: Array) -> Array:
        """Some columns of `dense`."""
        chosen = self.backend.arange(self.size)[:, None] == index
        return self.apply_many(self.backend.as_real(chosen, self.like))

    def dense_work(self, size: int) -> float:
        """The cost of `dense` after a restriction to `size` entries."""
        return size * (self.work + 3 * cost.CALL)

    def root(self) -> Array:
        """A dense C with H = C'C. Only for operators that set `root_rows`."""
        raise NotImplementedError

    def sparse_work(self) -> float:
        """The cost of `sparse`; infinite if H is not sparse."""
        return math.inf

    def sparse(self) -> Any:
        """H as a SciPy sparse array on the host. Only if `sparse_work` is finite."""
        raise NotImplementedError

    def by_columns(self) -> Columns | None:
        """H in terms of the stored columns of a data matrix, if it has that form."""
        return None

    def _rough_inverse(self, shift: Array) -> Callable[[Array], Array] | None:
        """Of H + diag(shift), if one that is better than the diagonal's costs a few products."""
        return None

    def _row_sizes(self, d: Array) -> Array | None:
        """For each entry of H d, the norm of the products that it adds up, if H is stored."""
        return None

    def least_share(self) -> float:
        """A number s with H ≥ s diag(H), if one is known cheaply; else 0."""
        return 0.0

    def per_output(self) -> tuple[Curvature, Entries]:
        """If the columns of a matrix x have one and the same Hessian: that, and H's entries."""
        return self, _ONE_OUTPUT

    def rough_diagonal(self) -> Array:
        """`diagonal`, or else the scale of each row as a few products show it."""
        known = self.diagonal()
        if known is not None:
            return known
        xp = self.backend.xp
        if self.size <= _EXACT_DIAGONAL:
            return abs(xp.linalg.diagonal(self.dense()))
        probes = random_like(self.like, (_DIAGONAL_PROBES, self.size))
        images = xp.stack([self.apply(probes[k, :]) for k in range(_DIAGONAL_PROBES)])
        return xp.sqrt(xp.mean(images * images, axis=0))

    def norm_estimate(self, steps: int = 12) -> float:
        """The largest eigenvalue, from below, by power iteration."""
        vector, estimate = random_like(self.like, (self.size,)), 0.0
        for _ in range(steps):
            vector = self.apply(vector / self.backend.norm(vector))
            estimate = self.backend.norm(vector)
            if not 0 < estimate < math.inf:
                break
        return estimate


def random_like(like: Array, shape: tuple[int, ...], seed: int = 0) -> Array:
    """Normal numbers that are the same on every backend and in every run."""
    backend = backend_of(like)
    draw = _remembered_normals if math.prod(shape) <= _REMEMBERED else _normals
    return backend.from_host(draw(shape, seed).astype(backend.precision(like)))


def _normals(shape: tuple[int, ...], seed: int) -> Array:
    return np.random.default_rng(seed).standard_normal(shape)


_remembered_normals = functools.lru_cache(32)(_normals)


class Action(Curvature):
    """A Hessian known by its products alone, and perhaps by its diagonal."""

    def __init__(
        self,
        product: Callable[[Array], Array],
        like: Array,
        work: float | None = None,
        diagonal: Array | None = None,
    ) -> None:
        size = like.shape[0]
        super().__init__(size, like, 5 * cost.CALL + 20 * size if work is None else work)
        self._product, self._diagonal = product, diagonal

    def apply(self, d: Array) -> Array:
        check_time()
        return self._product(d)

    def diagonal(self) -> Array | None:
        return self._diagonal


class Diagonal(Curvature):
    stored = True

    def __init__(self, entries: Array) -> None:
        size = entries.shape[0]
        super().__init__(size, entries, cost.CALL / 4 + size)
        self._entries = entries

    def apply(self, d: Array) -> Array:
        return self._entries * d

    def _row_sizes(self, d: Array) -> Array:
        return abs(self._entries * d)

    def restrict(self, index: Array, scale: Array | None = None) -> Curvature:
        entries = self.backend.take(self._entries, index)
        return Diagonal(entries if scale is None else entries * scale * scale)

    def diagonal(self) -> Array:
        return self._entries

    def dense(self) -> Array:
        return self._entries * self.backend.identity(self.size, self.like)

    def dense_work(self, size: int) -> float:
        return cost.CALL + cost.DENSE_ENTRY * size**2

    def norm_estimate(self, steps: int = 12) -> float:
        return self.backend.largest(self._entries)

    def sparse_work(self) -> float:
        return 20 * cost.CALL + self.size

    def sparse(self) -> Any:
        return scipy.sparse.diags_array(self.backend.to_host(self._entries), format="csc")


class Dense(Curvature):
    stored = True

    def __init__(self, matrix: Array) -> None:
        size = matrix.shape[0]
        super().__init__(size, matrix, cost.CALL / 2 + cost.DENSE_ENTRY * size**2)
        self._matrix = matrix

    def apply(self, d: Array) -> Array:
        # Most matrices are stored by rows, which the zeros of d then allow to be skipped.
        return self.backend.product(self._matrix.T, d)

    def apply_many(self, directions: Array) -> Array:
        return self._matrix @ directions

    def _row_sizes(self, d: Array) -> Array:
        return root_of_squares(
            functools.partial(self.backend.squared_column_norms, self._matrix), d
        )

    def restrict(self, index: Array, scale: Array | None = None) -> Curvature:
        block = self.backend.take_columns(self.backend.take(self._matrix, index), index)
        if scale is not None:
            block *= scale
            block *= scale[:, None]
        return Dense(block)

    def diagonal(self) -> Array:
        return self.backend.xp.linalg.diagonal(self._matrix)

    def dense(self) -> Array:
        return self._matrix

    def dense_work(self, size: int) -> float:
        return 0.0 if size == self.size else cost.GATHER * size**2


class Restricted(Curvature):
    """Rows and columns of an operator that has no better way to restrict itself."""

    def __init__(self, whole: Curvature, index: Array, scale: Array | None) -> None:
        super().__init__(index.shape[0], whole.like, whole.work + 2 * cost.CALL)
        self._whole, self._index, self._scale = whole, index, scale

    def apply(self, d: Array) -> Array:
        scale = self._scale
        spread = self.backend.scatter(
            self._whole.size, self._index, d if scale is None else scale * d
        )
        image = self.backend.take(self._whole.apply(spread), self._index)
        return image if scale is None else scale * image

    def diagonal(self) -> Array | None:
        whole = self._whole.diagonal()
        if whole is None:
            return None
        return Diagonal(whole).restrict(self._index, self._scale).diagonal()


class Rescaled(Curvature):
    """S H S for a diagonal S, without copying H."""

    def __init__(self, inner: Curvature, scale: Array) -> None:
        super().__init__(inner.size, inner.like, inner.work + cost.CALL / 2)
        self.inner, self.scale = inner, scale
        self.root_rows, self.stored = inner.root_rows, inner.stored

    def apply(self, d: Array) -> Array:
        return self.scale * self.inner.apply(self.scale * d)

    def apply_many(self, directions: Array) -> Array:
        return self.scale[:, None] * self.inner.apply_many(self.scale[:, None] * directions)

    def restrict(self, index: Array, scale: Array | None = None) -> Curvature:
        own = self.backend.take(self.scale, index)
        return self.inner.restrict(index, own if scale is None else own * scale)

    def diagonal(self) -> Array | None:
        inner = self.inner.diagonal()
        return None if inner is None else inner * self.scale * self.scale

    def dense(self) -> Array:
        scaled = self.inner.dense() * self.scale
        scaled *= self.scale[:, None]
        return scaled

    def dense_work(self, size: int) -> float:
        return self.inner.dense_work(size) + 2 * cost.DENSE_ENTRY * size**2

    def root(self) -> Array:
        return self.inner.root() * self.scale

    def by_columns(self) -> Columns | None:
        inner = self.inner.by_columns()
        return inner and inner._replace(entries=self._scaled(inner.entries))

    def per_output(self) -> tuple[Curvature, Entries]:
        shared, entries = self.inner.per_output()
        return (self, entries) if shared is self.inner else (shared, self._scaled(entries))

    def _rough_inverse(self, shift: Array) -> Callable[[Array], Array] | None:
        inner, scale = self.inner._rough_inverse(shift / self.scale**2), self.scale
        return inner and (lambda residual: inner(residual / scale) / scale)

    def _scaled(self, entries: Entries) -> Entries:
        return entries._replace(scale=entries.scale * self.scale)

    def sparse_work(self) -> float:
        return self.inner.sparse_work()

    def sparse(self) -> Any:
        scale = scipy.sparse.diags_array(self.backend.to_host(self.scale))
        return scale @ self.inner.sparse() @ scale


class Sum(Curvature):
    def __init__(self, parts: Sequence[Curvature]) -> None:
        super().__init__(parts[0].size, parts[0].like, sum(part.work for part in parts))
        self.parts, self.stored = parts, all(part.stored for part in parts)

    def apply(self, d: Array) -> Array:
        return functools.reduce(operator.add, [part.apply(d) for part in self.parts])

    def restrict(self, index: Array, scale: Array | None = None) -> Curvature:
        return Sum([part.restrict(index, scale) for part in self.parts])

    def diagonal(self) -> Array | None:
        diagonals = [part.diagonal() for part in self.parts]
        return None if any(each is None for each in diagonals) else sum(diagonals)  # type: ignore[arg-type]

    def rough_diagonal(self) -> Array:
        return sum(part.rough_diagonal() for part in self.parts)

    def dense(self) -> Array:
        return functools.reduce(operator.add, (part.dense() for part in self.parts))

    def dense_work(self, size: int) -> float:
        return sum(part.dense_work(size) + size**2 for part in self.parts)

    def sparse_work(self) -> float:
        work = 0.0
        for part in self.parts:  # some must be assembled to answer, which is futile after inf
            work += part.sparse_work() if work < math.inf else 0.0
        return work

    def sparse(self) -> Any:
        return sum((part.sparse() for part in self.parts[1:]), self.parts[0].sparse())
