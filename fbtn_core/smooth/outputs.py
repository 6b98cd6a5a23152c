"""The Hessian of loss(AX) when X has several columns: one per class or task."""

from __future__ import annotations

from fbtn_core import cost
from fbtn_core.backends import Array, Backend, LinearMap
from fbtn_core.linalg.curvature import Curvature
from fbtn_core.linalg.segments import Segments
from fbtn_core.prox.base import flat
from fbtn_core.smooth.losses import SampleHessian
from fbtn_core.support.lazy import lazy


class ManyOutputs(Curvature):
    """A'WA on the entries `index` of the flattened X (all, if None), each times its `scale`."""

    def __init__(
        self,
        matrix: LinearMap,
        samples: SampleHessian,
        like: Array,
        centred: bool,
        index: Array | None = None,
        scale: Array | float = 1.0,
    ) -> None:
        rows, self._outputs = samples.diagonal.shape
        self._entries = matrix.shape[1] * self._outputs
        work = matrix.work * (2 + self._outputs / 4) + 6 * cost.CALL + 6 * rows * self._outputs
        super().__init__(self._entries if index is None else index.shape[0], like, work)
        self._matrix, self._samples, self._centred = matrix, samples, centred
        self._index, self._scale, self.stored = index, scale, matrix.stored

    @lazy
    def _intercept_inverse(self) -> Array:
        return pseudo_inverse(self.backend, self._samples.total())

    @property
    def _positions(self) -> Array:
        return self.backend.arange(self.size) if self._index is None else self._index

    def apply(self, d: Array) -> Array:
        backend, xp, index = self.backend, self.backend.xp, self._index
        whole = (
            self._scale * d
            if index is None
            else backend.scatter(self._entries, index, self._scale * d)
        )
        image = self._matrix.apply(xp.reshape(whole, (-1, self._outputs)))
        if self._centred:
            image = image - self._intercept_inverse @ xp.sum(self._samples.apply(image), axis=0)
        product = flat(self._matrix.adjoint(self._samples.apply(image)))
        return self._scale * (product if index is None else backend.take(product, index))

    def restrict(self, index: Array, scale: Array | None = None) -> Curvature:
        if not self.stored:
            return super().restrict(index, scale)
        take, outputs = self.backend.take, self._outputs
        positions = take(self._positions, index)
        features, kept = Segments(self._positions // outputs, self._matrix.shape[1]).restrict(index)
        own = self._scale if isinstance(self._scale, float) else take(self._scale, index)
        return ManyOutputs(
            self._matrix.columns(kept),
            self._samples,
            self.like,
            self._centred,
            features.labels * outputs + positions % outputs,
            own if scale is None else own * scale,
        )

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


def pseudo_inverse(backend: Backend, matrix: Array) -> Array:
    """Of a small positive semidefinite matrix."""
    values, vectors = backend.eigh(matrix)
    significant = values > backend.eps(matrix) ** 0.75 * values[-1]
    return (vectors / backend.xp.where(significant, values, float("inf"))) @ vectors.T
