"""The problem that the solvers and the stopping test see, with what is known of it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from fbtn_core.backends import NUMPY, Array, LinearMap
from fbtn_core.linalg.gram import exact_diagonal
from fbtn_core.prepare.blocks import block_labels
from fbtn_core.prepare.coupled import Coupled
from fbtn_core.prepare.lagrangian import Penalised
from fbtn_core.prepare.lifting import Lifting
from fbtn_core.prepare.metric import Metric
from fbtn_core.prepare.origins import Origin
from fbtn_core.prepare.saddle import Saddle
from fbtn_core.prepare.scaling import Scaling
from fbtn_core.prox.base import Growth, StructuredTerm, prox_of
from fbtn_core.prox.sums import Domain
from fbtn_core.smooth.base import Point, SmoothTerm
from fbtn_core.smooth.quadratic import Nothing
from fbtn_core.support.lazy import lazy

_CANCELLED = 1e-4  # of its parts: the least size of a cost


class Reduction(Protocol):
    """The way between the multipliers of a `whole` problem and those of its presolved form."""

    whole: FlatProblem
    fixed: Array | None  # x with the values of the fixed unknowns, and zeros

    def reduced(self, duals: Sequence[Array]) -> list[Array]: ...

    def restored(
        self, problem: FlatProblem, point: Point, duals: Sequence[Array], is_ray: bool
    ) -> list[Array]: ...

    def source(self, term: int, row: int) -> tuple[int, int]: ...


@dataclass(eq=False)
class FlatProblem:
    """min f(z) + g(z) + Σ h(Cz) + constant on flat vectors. The user's x is `outward`(z).

    Nothing in it depends on an iterate.
    """

    f: SmoothTerm
    own: Coupled  # g, as the term of the identity
    terms: Sequence[Coupled] = ()
    owners: Sequence[int] = ()  # for each term that came from the user's terms, the number of that
    constant: float = 0.0
    origin: Origin | None = None
    x0: Array | None = None  # gives the solvers their scale, if f is not defined at zero
    reduction: Reduction | None = None
    inners: Sequence[LinearMap | None] = ()  # beside the owners: any matrix that was inside h
    remnant: float = 0.0  # of the objective: what clipped outliers add, whatever x is

    def __post_init__(self) -> None:
        self.g, self.zeros, self.backend = self.own.h, self.own.zeros, self.own.backend
        self.eps = self.backend.eps(self.zeros)
        self.parts = [*self.terms, self.own]
        self.finite = all(term.h.finite for term in self.terms)

    @classmethod
    def plain(cls, f: SmoothTerm, g: StructuredTerm, zeros: Array) -> FlatProblem:
        return cls(f, Coupled(g, None, tuple(zeros.shape), zeros))

    @lazy
    def reference(self) -> Point | None:
        """f where every unknown that is not fixed is zero; None if it is not defined there."""
        if not self.f.probe_origin:
            return None
        fixed = self.reduction and self.reduction.fixed
        try:
            point = self.f.at(self.zeros if fixed is None else fixed)
            defined = math.isfinite(point.value + self.backend.largest(point.gradient))
        except (ArithmeticError, ValueError):
            return None
        return point if defined else None

    @lazy
    def costs(self) -> Array | None:
        """The size of the gradient there. Fixed unknowns may have cancelled all but its noise."""
        if self.reference is None:
            return None
        own, before = abs(self.reference.gradient), self.reduction and self.whole.reference
        return self.backend.xp.maximum(own, _CANCELLED * abs(before.gradient)) if before else own

    @property
    def at_zero(self) -> Point | None:
        """The `reference`, unless the presolve has fixed any unknown elsewhere."""
        is_moved = self.reduction and self.reduction.fixed is not None
        return (self.whole if is_moved else self).reference

    def inherit(self, earlier: FlatProblem | None) -> None:
        """Take over its evaluation of f, if that is the same."""
        same = earlier and earlier.f is self.f and not (earlier.reduction or self.reduction)
        if same and "reference" in vars(earlier):
            self.reference = vars(earlier)["reference"]

    def feasible(self, x: Array) -> tuple[Array, float]:
        """x, or a point near it in the domain of g, and the value of g there."""
        penalty = self.g.value(x)
        if penalty < math.inf:
            return x, penalty
        prox = prox_of(self.g, x, 1.0)
        return prox.point, prox.value

    @lazy
    def sample(self) -> Point:
        """f at a point that shows its scale, and the structure of its Hessian."""
        return self.reference or self.f.at(self.feasible(self.inward(self.x0))[0])

    @lazy
    def scaling(self) -> Scaling:
        return Scaling.of(self.sample, self.parts)

    @lazy
    def lifting(self) -> Lifting | None:
        return Lifting.of(self.own, self.terms, or_conic=True) if self.backend is NUMPY else None

    @lazy
    def blocks(self) -> list[Array] | None:
        return block_labels(self.parts)

    @lazy
    def needs_floors(self) -> bool:
        """Whether a row or column can vanish. Curvature gives a size to those that have it."""
        if self.reference is None or self.terms:
            return self.reference is not None
        linear = self.f.quadratic and not self.f.has_conjugate
        return linear and not self.backend.least(self.reference.curvature_scales())

    @lazy
    def diagonal(self) -> Array | None:
        """That of the Hessian, if it is constant and has no other entry."""
        point = self.reference if self.f.quadratic else None
        return point and exact_diagonal(point.hessian)

    @lazy
    def modulus(self) -> float:
        """That of f's strong convexity, if it is known."""
        return 0.0 if self.diagonal is None else self.backend.least(self.diagonal)

    @lazy
    def saddle(self) -> Saddle:
        return Saddle(self.f, self.own, self.terms, self.at_zero, self.diagonal)

    @lazy
    def has_g(self) -> bool:
        return not (self.own.is_box and self.g.finite)

    @lazy
    def forced_value(self) -> float:
        """The part of f that the bounds on x force on it, by its slope at the reference."""
        slope = self.reference.gradient if self.reference else self.zeros
        return self.backend.dot(self.own.nearest_to_zero, slope)

    @lazy
    def has_gap(self) -> bool:
        if self.terms:
            return self.finite and self.modulus > 0
        growth = self.g.growth
        return growth is Growth.SUPERLINEAR or (growth is Growth.LINEAR and self.f.has_conjugate)

    def penalised(self, levels: Sequence[Array | float]) -> list[Penalised]:
        """The first so many `parts`, with these multiples of the natural penalties."""
        triples = zip(self.parts, self.scaling.row_units, levels, strict=False)
        return [Penalised(t, self.scaling.penalty * level * u * u) for t, u, level in triples]

    @lazy
    def natural(self) -> list[Penalised]:
        return self.penalised([1.0] * len(self.terms))

    @lazy
    def gentle(self) -> list[Penalised]:
        """Penalties so small that a split hardly changes a multiplier."""
        return self.penalised([self.eps**0.2] * len(self.terms))

    @lazy
    def metric(self) -> Metric:
        """That of g's natural penalties."""
        return Metric(self.scaling.penalty / self.scaling.unit**2, self.g)

    def constraints_only(self) -> FlatProblem:
        """With an objective of zero wherever this one is finite."""

        def domain(term: Coupled) -> Coupled:
            return Coupled(Domain.of_flat(term.h, term.zeros), term.matrix, term.shape, term.zeros)

        nothing = Nothing().for_shape(tuple(self.zeros.shape), self.zeros)
        return FlatProblem(
            nothing, domain(self.own), [domain(t) for t in self.terms if not t.h.finite]
        )

    # The way to and from the user's terms

    @property
    def whole(self) -> FlatProblem:
        """As it was before the presolve."""
        return self.reduction.whole if self.reduction else self

    def inward(self, x: Array) -> Array:
        return x if self.origin is None else self.origin.inward(x)

    def outward(self, z: Array) -> Array:
        return z if self.origin is None else self.origin.outward(z)

    def fits(self, of_parts: Sequence[Array]) -> bool:
        """Whether there is one of the right size for each term of the `whole`."""
        sizes = [term.zeros.shape[0] for term in self.whole.terms]
        return sizes == [math.prod(each.shape) for each in of_parts]

    def shared_out(self, duals: Sequence[Array], of_parts: Sequence[Array] = ()) -> list[Array]:
        """The user's multipliers for each term of the `whole`.

        The parts of a sum share one. They start from `of_parts`, or else from zero.
        """
        parts = list(of_parts) or [term.zeros for term in self.whole.terms]
        if self.are_whole(duals):
            return list(duals)
        missing = [y - total for y, total in zip(duals, self.summed(parts), strict=False)]
        takers = [part for part in range(len(self.owners) if duals else 0) if not self._inner(part)]
        owners = [self.owners[part] for part in takers]
        for part, k in zip(takers, owners, strict=True):
            parts[part] = parts[part] + missing[k] / owners.count(k)
        return parts

    def are_whole(self, duals: Sequence[Array]) -> bool:
        """Whether the user's multipliers are all that the terms need."""
        return len(duals) == len(self.whole.terms) and not any(self.inners)

    def _inner(self, part: int) -> LinearMap | None:
        return self.inners[part] if self.inners else None

    def summed(self, duals: Sequence[Array]) -> list[Array]:
        """The other way."""
        totals: dict[int, Array] = {}
        for part, (owner, dual) in enumerate(zip(self.owners, duals, strict=False)):
            inner = self._inner(part)
            totals[owner] = totals.get(owner, 0.0) + (inner.adjoint(dual) if inner else dual)
        return list(totals.values())

    def reduced(self, duals: Sequence[Array]) -> list[Array]:
        """The multipliers of the `whole`, for the terms that are left."""
        return self.reduction.reduced(duals) if self.reduction else list(duals)

    def restored(self, point: Point, duals: Sequence[Array], is_ray: bool = False) -> list[Array]:
        """The other way. The objective has no part in a ray that proves infeasibility."""
        if self.reduction is None:
            return list(duals)
        return self.reduction.restored(self, point, duals, is_ray)

    def name_of(self, part: int, row: int) -> str:
        """A row of one of the `parts`, as the user knows it."""
        if part == len(self.terms):
            return f"entry {row} of x"
        part, row = self.reduction.source(part, row) if self.reduction else (part, row)
        if part >= len(self.owners):
            return f"entry {row % self.zeros.shape[0]} of x"
        return f"row {row} of terms[{self.owners[part]}]"
