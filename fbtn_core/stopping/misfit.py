"""How far each row and column is from optimal, as a share of the numbers that it adds up.

The data alone sets the limits to such a size. Where a row vanishes, the smallest datum is its
floor. Where its parts cancel, they count up to a ceiling, so that a far x excuses nothing.
"""

from __future__ import annotations

from fbtn_core.backends import Array, all_zero, backend_of, clip
from fbtn_core.prepare.coupled import Coupled
from fbtn_core.prepare.lagrangian import Penalised

CEILING = 100.0  # times the typical datum
ALLOWANCE = 4.0  # rounding errors that a residual is forgiven
_SWAMPING = 4 / 3  # where rounding takes a share of a datum, this power of it counts as an error


class Misfit:
    """Of the rows of one term, or of the columns.

    Attributes
    ----------
    residual : array
        Without what rounding explains.
    size, partner : array
        That of each row and of its multiplier; or that of each column and of its entry of x.
    rounding : float
        The largest share of a datum that is `lost` in rounding.
    effect : float
        What the residual is worth in the objective.
    z : array or None
        For rows that are not pieces: near Cx, and in the domain of h.
    index : array or None
        The columns that it covers, if not all.
    """

    effect = 0.0

    def __init__(
        self,
        residual: Array,
        size: Array,
        partner: Array,
        lost: Array | None,
        z: Array | None = None,
        index: Array | None = None,
    ) -> None:
        self.residual, self.size, self.partner = residual, size, partner
        self.z, self.index = z, index
        self._backend = backend_of(residual)
        share = self._backend.largest(residual / size)
        self.rounding = 0.0 if lost is None else self._backend.largest(lost)
        self.misses, least = share / (1 + share), min(self.rounding, 1.0) ** _SWAMPING
        self.swamped, self.error = least > 0 and least >= self.misses, max(self.misses, least)
        self._lost = lost if self.swamped else None

    @property
    def errors(self) -> Array:
        return abs(self.residual) / (self.size + abs(self.residual))

    @property
    def worst(self) -> int:
        row = int(self._backend.xp.argmax(self._lost if self.swamped else self.errors))
        return row if self.index is None else int(self.index[row])


def natural_residual(
    term: Coupled, v: Array, slope: Array, penalty: Array
) -> tuple[Array, Array | None, Array]:
    """penalty (v - z), for the prox z of v - slope / penalty. It is 0 if -slope is a subgradient.

    Then z, and the penalty as it was rounded. Pieces need no prox, and give no z.
    """
    if (p := term.pieces) is None:
        xp = term.backend.xp  # far out, a ratio of sizes can underflow
        penalty = xp.maximum(penalty, float(xp.finfo(penalty.dtype).smallest_normal))
        split = Penalised(term, penalty).split(v, -slope)
        return slope + split.multiplier, split.z, split.penalty
    residual = slope = slope if all_zero(p.ridge) else slope + p.ridge * v
    if not term.is_box:
        offset = v if isinstance(p.kink, float) and not p.kink else v - p.kink
        residual = clip(penalty * offset, slope + p.left, slope + p.right)
    if not term.h.finite:
        residual = clip(residual, penalty * (v - p.upper), penalty * (v - p.lower))
    if residual.dtype != v.dtype:
        residual = term.backend.xp.astype(residual, v.dtype)
    return residual, None, penalty


def beyond(residual: Array, rounding: Array) -> Array:
    return residual - clip(residual, -rounding, rounding)


def positive(sizes: Array) -> Array:
    """With something negligible in place of each zero."""
    backend = backend_of(sizes)
    return backend.xp.maximum(sizes, backend.eps(sizes) ** 3 * (backend.largest(sizes) or 1.0))
