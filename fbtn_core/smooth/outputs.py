"""The Hessian of loss(AX) when X has several columns: one per class or task."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable

from fbtn_core import cost
from fbtn_core.backends import Array, Backend, LinearMap
from fbtn_core.backends.models import Columns, Entries
from fbtn_core.linalg.curvature import Curvature, Dense
from fbtn_core.linalg.gram import Gram
from fbtn_core.linalg.segments import Segments
from fbtn_core.prox.base import flat
from fbtn_core.smooth.loss import SampleHessian, by_columns, row_sums
from fbtn_core.support.lazy import lazy

_PRECONDITIONER = 10  # products, that one may cost
_SAMPLED = 50  # rows per column, that are enough for it


class _OnEntries(Curvature):
    """On the entries `index` of the flattened X (all, if None), each times its `scale`."""

    def __init__(self, features: int, entries: Entries, like: Array, work: float) -> None:
        self._entries, self._features = entries, features
        self._outputs, self._index, self._scale = entries
        whole = features * self._outputs
        super().__init__(whole if self._index is None else self._index.shape[0], like, work)

    @property
    def _positions(self) -> Array:
        return self.backend.arange(self.size) if self._index is None else self._index

    @abstractmethod
    def _times(self, directions: Array) -> Array:
        """The product with a whole X."""

    def apply(self, d: Array) -> Array:
        backend, index, whole = self.backend, self._index, self._scale * d
        if index is not None:
            whole = backend.scatter(self._features * self._outputs, index, whole)
        product = flat(self._times(backend.xp.reshape(whole, (-1, self._outputs))))
        return self._scale * (product if index is None else backend.take(product, index))

    def _narrowed(self, index: Array, scale: Array | None) -> tuple[Array, Entries]:
        """The rows of X that a restriction keeps, and its entries among those."""
        take, outputs = self.backend.take, self._outputs
        features, kept = Segments(self._positions // outputs, self._features).restrict(index)
        own = self._scale if isinstance(self._scale, float) else take(self._scale, index)
        positions = features.labels * outputs + take(self._positions, index) % outputs
        return kept, Entries(outputs, positions, own if scale is None else own * scale)


class SameOutputs(_OnEntries):
    """Each column of X has the Hessian `shared`, and none is tied to another."""

    def __init__(self, shared: Curvature, entries: Entries) -> None:
        work = shared.work * (1 + entries.outputs / 8) + 4 * cost.CALL
        super().__init__(shared.size, entries, shared.like, work)
        self.shared, self.stored = shared, shared.stored

    def _times(self, directions: Array) -> Array:
        return self.shared.apply_many(directions)

    def restrict(self, index: Array, scale: Array | None = None) -> Curvature:
        kept, entries = self._narrowed(index, scale)
        whole = kept.shape[0] == self._features
        return SameOutputs(self.shared if whole else self.shared.restrict(kept), entries)

    def diagonal(self) -> Array | None:
        shared = self.shared.diagonal()
        if shared is None:
            return None
        return self.backend.take(shared, self._positions // self._outputs) * self._scale**2

    def dense(self) -> Array:
        rows, outputs = self._positions // self._outputs, self._positions % self._outputs
        scale = self._scale * self.backend.full(self.size, 1.0, self.like)
        block = Dense(self.shared.dense()).restrict(rows, scale).dense()
        return self.backend.xp.where(outputs[:, None] == outputs, block, 0.0)

    def dense_work(self, size: int) -> float:
        return self.shared.dense_work(min(size, self._features)) + 3 * cost.GATHER * size**2

    def by_columns(self) -> Columns | None:
        columns = self.shared.by_columns()
        return columns and columns._replace(entries=self._entries)

    def least_share(self) -> float:
        return self.shared.least_share()

    def per_output(self) -> tuple[Curvature, Entries]:
        return self.shared, self._entries


class ManyOutputs(_OnEntries):
    """A'WA, where W differs from one output to the next and may tie them together."""

    def __init__(
        self,
        matrix: LinearMap,
        samples: SampleHessian,
        like: Array,
        centred: bool,
        entries: Entries | None = None,
    ) -> None:
        rows, outputs = samples.diagonal.shape
        work = matrix.work * (2 + outputs / 4) + 6 * cost.CALL + 6 * rows * outputs
        super().__init__(matrix.shape[1], entries or Entries(outputs), like, work)
        self._matrix, self._samples, self._centred = matrix, samples, centred
        self.stored = matrix.stored

    @lazy
    def _intercept_root(self) -> Array:
        return inverse_root(self.backend, self._samples.total())

    @lazy
    def _intercept_inverse(self) -> Array:
        return self._intercept_root @ self._intercept_root.T

    def _times(self, directions: Array) -> Array:
        image = by_columns(self._matrix.apply(directions))
        if self._centred:
            sums = self._samples.summed(image)
            image = image - self._intercept_inverse @ sums
        return self._matrix.adjoint(self._samples.apply(image))

    def restrict(self, index: Array, scale: Array | None = None) -> Curvature:
        if not self.stored:
            return super().restrict(index, scale)
        kept, entries = self._narrowed(index, scale)
        matrix = self._matrix.columns(kept)
        return ManyOutputs(matrix, self._samples, self.like, self._centred, entries)

    def by_columns(self) -> Columns | None:
        if not self.stored:
            return None
        weights, coupling = self._samples.diagonal, self._samples.coupling
        border = self._border() if self._centred else None
        return Columns(self._matrix, weights, coupling, border, self._entries)

    def _border(self) -> Array:
        xp, weights, coupling = self.backend.xp, self._samples.diagonal, self._samples.coupling
        sums = self._matrix.adjoint(weights)[:, :, None]
        if coupling is None:
            masses = xp.sum(weights, axis=0)
            return sums / xp.sqrt(xp.where(masses > 0, masses, 1.0))[:, None]
        tied = [
            self._matrix.adjoint(coupling * coupling[:, k : k + 1]) for k in range(self._outputs)
        ]
        own = sums * self.backend.identity(self._outputs, sums)
        return (own - xp.stack(tied, axis=1)) @ self._intercept_root

    def _rough_inverse(self, shift: Array) -> Callable[[Array], Array] | None:
        """As if each sample had its mean curvature in all the outputs, and none were tied."""
        backend, samples, order = self.backend, self._samples, self._features
        rows = self._matrix.shape[0]
        stride = max(rows // (_SAMPLED * order), 1)
        work = self._matrix.gram_work(order) / stride + 6 * cost.cholesky(order)
        if self._index is not None or work > _PRECONDITIONER * self.work:
            return None
        own = (
            samples.diagonal if samples.coupling is None else samples.diagonal - samples.coupling**2
        )
        weights = backend.xp.maximum(row_sums(own)[:, 0], 0.0) / self._outputs
        weights = stride * weights * backend.as_real(backend.arange(rows) % stride == 0, weights)
        gram = Gram(self._matrix, weights, self.like, self._centred).dense()
        shifts = row_sums(backend.xp.reshape(shift, (order, -1)))[:, 0] / self._outputs
        diagonal = shifts + backend.eps(gram) ** 0.5 * backend.xp.linalg.diagonal(gram)
        gram = gram + backend.xp.where(diagonal > 0, diagonal, 1.0) * backend.identity(order, gram)
        inverse = backend.decompose(lambda: (backend.xp.linalg.inv(gram),))[0]
        return lambda residual: flat(inverse @ backend.xp.reshape(residual, (order, -1)))

    def _fits(self, size: int) -> bool:
        return self.stored and self._matrix.shape[0] * size <= cost.LARGEST_DENSE**2

    def dense(self) -> Array:
        if not self._fits(self.size):
            return super().dense()
        backend, samples, outputs = self.backend, self._samples, self._positions % self._outputs
        columns = (
            backend.take_columns(self._matrix.dense(), self._positions // self._outputs)
            * self._scale
        )
        weighted = columns * backend.take_columns(samples.diagonal, outputs)
        membership = backend.as_real(backend.arange(self._outputs)[:, None] == outputs, columns)
        matrix = (columns.T @ weighted) * (membership.T @ membership)
        border = membership * backend.xp.sum(weighted, axis=0)
        if samples.coupling is not None:
            coupled = columns * backend.take_columns(samples.coupling, outputs)
            matrix, border = matrix - coupled.T @ coupled, border - samples.coupling.T @ coupled
        return matrix - border.T @ (self._intercept_inverse @ border) if self._centred else matrix

    def dense_work(self, size: int) -> float:
        if not self._fits(size):
            return super().dense_work(size)
        per_entry = 4 * cost.GATHER + 3 * cost.BLOCK_FLOP * size
        return 20 * cost.CALL + self._matrix.shape[0] * size * per_entry + cost.GATHER * size**2


def inverse_root(backend: Backend, matrix: Array) -> Array:
    """R such that R R' is the pseudo-inverse of a small positive semidefinite matrix."""
    values, vectors = backend.eigh(matrix)
    significant = values > backend.eps(matrix) ** 0.75 * values[-1]
    return vectors / backend.xp.sqrt(backend.xp.where(significant, values, float("inf")))
