"""A Gram matrix that stays the same for a whole solve or path, so that no entry is formed twice."""

from __future__ import annotations

from fbtn_core import cost
from fbtn_core.backends import Array, LinearMap
from fbtn_core.backends.models import Columns
from fbtn_core.errors import FactorizationError
from fbtn_core.linalg.curvature import Curvature, Dense, Rescaled
from fbtn_core.linalg.gram import Gram
from fbtn_core.linalg.memo import DenseCopy, LazyBlock
from fbtn_core.support.lazy import lazy

_CLEARLY_CURVED = 0.35  # a power of eps: far above the rounding of a Gram matrix
_TALL = 2  # a product with the dense matrix must be this many times cheaper than with the data


class KeptGram(Gram):
    """Keeps its latest block. On tall data it forms the whole, once parts have cost as much.

    Products still go through the data, which resolves flat directions far better.
    """

    def __init__(
        self, matrix: LinearMap, weights: Array | None, like: Array, centred: bool
    ) -> None:
        super().__init__(matrix, weights, like, centred)
        small = self.size <= cost.LARGEST_DENSE
        self.tall = (
            small
            and matrix.stored
            and _TALL * cost.DENSE_ENTRY * self.size**2 < matrix.work - cost.CALL
        )
        self._copy = DenseCopy()
        self._latest: tuple[Array, Dense] | None = None

    @property
    def whole(self) -> Dense | None:
        return self._copy.whole

    def charge(self, work: float) -> None:
        """Note some work that the whole matrix would have saved."""
        if self.tall and self._copy.is_due(work, self.dense_work(self.size)):
            self.dense()

    def dense(self) -> Array:
        return self._copy.formed(super().dense).dense()

    def dense_work(self, size: int) -> float:
        return self.whole.dense_work(size) if self.whole else super().dense_work(size)

    def least_share(self) -> float:
        cheap = cost.cholesky(self.size) < 50 * cost.CALL + 10 * self.work
        return self._least_share if self.whole and cheap else 0.0

    @lazy
    def _least_share(self) -> float:
        square = self.dense()
        share = self.backend.eps(square) ** _CLEARLY_CURVED
        try:
            self.backend.cholesky(square, -2 * share * self.backend.xp.linalg.diagonal(square))
        except FactorizationError:
            return 0.0
        return share

    def restrict(self, index: Array, scale: Array | None = None) -> Curvature:
        return _Block(self, index, scale)

    def _overlap(self, index: Array) -> tuple[Array, Array, float]:
        """The places of these columns in the latest block, the missing ones, and their cost."""
        assert self._latest is not None
        backend, known, size = self.backend, self._latest[0], index.shape[0]
        places = backend.xp.minimum(backend.xp.searchsorted(known, index), known.shape[0] - 1)
        new = backend.nonzero(backend.take(known, places) != index)
        products = self.matrix.shape[0] * size * (cost.GATHER + 2 * cost.BLOCK_FLOP * new.shape[0])
        products = products if self.stored else self.dense_work(new.shape[0])
        return places, new, 20 * cost.CALL + 3 * cost.GATHER * size**2 + products

    def block_work(self, index: Array) -> float:
        anew = self.dense_work(index.shape[0])
        if self.whole or self._latest is None or anew < 100 * cost.CALL:
            return anew
        return min(anew, self._overlap(index)[2])

    def block(self, index: Array, part: _Block) -> Dense:
        work = self.block_work(index)
        self.charge(work)
        if self.whole:
            return Dense(self.whole.restrict(index).dense())
        if self._latest is None or work == self.dense_work(index.shape[0]):
            block = part.unscaled.dense()
        else:
            places, new, _ = self._overlap(index)
            block = self._latest[1].restrict(places).dense()
            if new.shape[0]:
                rows = part.unscaled.dense_columns(new).T
                block = self.backend.put(self.backend.put(block, new, rows).T, new, rows)
        self._latest = index, Dense(block)
        return self._latest[1]


class _Block(LazyBlock):
    """Some rows and columns. The data's columns are gathered only if something needs them."""

    def __init__(self, parent: KeptGram, index: Array, scale: Array | None) -> None:
        size, rows = index.shape[0], parent.matrix.shape[0]
        work = 2 * cost.CALL + rows + (parent.work - 2 * cost.CALL - rows) * size / parent.size
        super().__init__(size, parent.like, work if parent.stored else parent.work)
        self.stored = parent.stored
        self._parent, self._index, self._scale = parent, index, scale
        self.root_rows = rows if self.stored and rows * size <= cost.LARGEST_DENSE**2 else None

    @lazy
    def unscaled(self) -> Curvature:
        return Gram.restrict(self._parent, self._index)

    def _cut(self) -> Curvature:
        return self.unscaled if self._scale is None else Rescaled(self.unscaled, self._scale)

    def restrict(self, index: Array, scale: Array | None = None) -> Curvature:
        return self._structured.restrict(index, scale)

    def diagonal(self) -> Array | None:
        return self._structured.diagonal()

    def dense(self) -> Array:
        block = self._parent.block(self._index, self)
        return (block if self._scale is None else Rescaled(block, self._scale)).dense()

    def dense_work(self, size: int) -> float:
        parent = self._parent
        return (
            parent.block_work(self._index) if size == self.size else Gram.dense_work(parent, size)
        )

    def by_columns(self) -> Columns | None:
        return self._structured.by_columns()

    def sparse_work(self) -> float:
        return self._structured.sparse_work()
