"""Forms a Hessian's dense matrix once that is cheaper than forming its blocks again and again."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

from fbtn_core import cost
from fbtn_core.backends import Array
from fbtn_core.linalg.curvature import Curvature, Dense
from fbtn_core.support.lazy import lazy

# A model is good for about this many products, which is what a dense copy has to repay.
_EXPECTED_PRODUCTS = 30
# Once blocks have cost this share of the whole matrix, more of them are likely to follow.
_RENT_SHARE = 0.3


class DenseCopy:
    """A Hessian's dense matrix, which is formed once at most.

    Attributes
    ----------
    whole : Dense or None
    """

    def __init__(self) -> None:
        self.whole: Dense | None = None
        self._spent = 0.0

    def formed(self, form: Callable[[], Array]) -> Dense:
        self.whole = self.whole or Dense(form())
        return self.whole

    def is_due(self, work: float, price: float) -> bool:
        """Note some work that it would have saved, and say if that has added up to its price."""
        self._spent += work
        return self.whole is None and self._spent >= price


class Memoised(Curvature):
    """The Hessian of one quadratic model, from which many Newton systems are cut."""

    def __init__(self, inner: Curvature, copy: DenseCopy | None = None) -> None:
        super().__init__(inner.size, inner.like, inner.work)
        self.inner, self.root_rows, self.stored = inner, inner.root_rows, inner.stored
        self._copy, self._multiplier = copy or DenseCopy(), inner
        saving = inner.work - cost.CALL - cost.DENSE_ENTRY * self.size**2
        self._price = inner.dense_work(self.size)
        if self.whole or self._price <= max(_EXPECTED_PRODUCTS * saving, 10 * cost.CALL):
            self._buy()

    @property
    def whole(self) -> Dense | None:
        return self._copy.whole

    def _buy(self) -> None:
        if self.size <= cost.LARGEST_DENSE or self._price == 0:
            whole = self._copy.formed(self.inner.dense)
            if whole.work < self.inner.work:
                self._multiplier, self.work = whole, whole.work

    def charge(self, work: float) -> None:
        """Note the cost of a block that is about to be formed."""
        if self._copy.is_due(work, _RENT_SHARE * self._price):
            self._buy()

    def apply(self, d: Array) -> Array:
        return self._multiplier.apply(d)

    def apply_many(self, directions: Array) -> Array:
        return self._multiplier.apply_many(directions)

    def restrict(self, index: Array, scale: Array | None = None) -> Curvature:
        if scale is not None:
            return self.inner.restrict(index, scale)
        return _Block(self, index)

    def diagonal(self) -> Array | None:
        return (self.whole or self.inner).diagonal()

    def dense(self) -> Array:
        self.charge(self._price)
        return (self.whole or self.inner).dense()

    def dense_work(self, size: int) -> float:
        return (self.whole or self.inner).dense_work(size)

    def _rough_inverse(self, shift: Array) -> Callable[[Array], Array] | None:
        return self.inner._rough_inverse(shift)

    def norm_estimate(self, steps: int = 12) -> float:
        return self._multiplier.norm_estimate(steps)

    def root(self) -> Array:
        return self.inner.root()

    @lazy
    def _sparse_work(self) -> float:
        return self.inner.sparse_work()

    def sparse_work(self) -> float:
        return self._sparse_work

    def sparse(self) -> Any:
        return self.inner.sparse()


class LazyBlock(Curvature):
    """A principal block, cut out only in the form that a route or linear solver asks for."""

    @abstractmethod
    def _cut(self) -> Curvature:
        """The block with the structure of its parent."""

    @lazy
    def _structured(self) -> Curvature:
        return self._cut()

    @lazy
    def _multiplier(self) -> Curvature:
        return self._structured

    def apply(self, d: Array) -> Array:
        return self._multiplier.apply(d)

    def apply_many(self, directions: Array) -> Array:
        return self._multiplier.apply_many(directions)

    def root(self) -> Array:
        return self._structured.root()

    def sparse(self) -> Any:
        return self._structured.sparse()


class _Block(LazyBlock):
    def __init__(self, parent: Memoised, index: Array) -> None:
        size = index.shape[0]
        share = size / parent.size
        work = parent.work * (share**2 if parent.work < parent.inner.work else share)
        super().__init__(size, parent.like, max(work, cost.CALL))
        self._parent, self._index = parent, index
        self.root_rows, self.stored = parent.root_rows, parent.stored

    def _cut(self) -> Curvature:
        return self._parent.inner.restrict(self._index)

    @lazy
    def _multiplier(self) -> Curvature:
        whole = self._parent.whole
        if whole is not None and whole.work <= self._parent.inner.work:
            return whole.restrict(self._index)
        return self._structured

    def diagonal(self) -> Array | None:
        whole = self._parent.diagonal()
        return None if whole is None else self.backend.take(whole, self._index)

    def dense(self) -> Array:
        parent = self._parent
        if parent.whole is None:
            parent.charge(parent.inner.dense_work(self.size))
        return (parent.whole.restrict(self._index) if parent.whole else self._structured).dense()

    def dense_work(self, size: int) -> float:
        return self._parent.dense_work(size)

    def sparse_work(self) -> float:
        return self._parent.sparse_work()
