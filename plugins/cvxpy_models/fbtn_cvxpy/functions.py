"""The nonsmooth functions that atoms and constraints become, in a form that can be pooled."""

from __future__ import annotations

import enum
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import cvxpy as cp
import numpy as np

import fbtn_core as fbtn
from fbtn_core.extend import Array, Max, PiecewiseQuadratic, StructuredTerm, SumLargest, flatten
from fbtn_cvxpy.tracing import built, is_live, is_zero, live, now, uniform


class NotInstalled(cp.SolverError):  # type: ignore[misc]
    """An operator's plugin is missing."""


def operator(name: str) -> Any:
    try:
        return fbtn.get_prox(name)
    except ValueError as error:
        raise NotInstalled(f"FBTN cannot solve this model: {error}") from None


class Rank(enum.IntEnum):
    """Of two functions of the same entries, the first becomes g."""

    BARRIER = 0  # x is then inside the domain, where CVXPY can evaluate the objective
    SPECTRAL = 1
    GROUPS = 2
    ENTRYWISE = 3
    OTHER = 4


@dataclass(eq=False)
class Function:
    """A convex function of a vector z. Each array among its fields has one number per entry."""

    entrywise: ClassVar[bool] = False
    ordered: ClassVar[bool] = False  # whether the order of the entries matters

    @property
    def rank(self) -> Rank:
        return Rank.ENTRYWISE if self.entrywise else Rank.OTHER

    @property
    def is_constraint(self) -> bool:
        return False

    def term(self) -> fbtn.Proximable:
        raise NotImplementedError

    def scaled(self, scales: Array) -> tuple[Self, Array] | None:
        """The function of z for the argument s z, and s: these scales, or their signs."""
        return None

    def shifted(self, offset: Array) -> Self | None:
        """The function of z for the argument z + offset."""
        return None

    def tilted(self, slope: Array) -> Self | None:
        """The function plus slope'z, up to a constant."""
        return None

    def pieces(self) -> dict[str, Array] | None:
        """The arguments of a `PiecewiseQuadratic`, if it is one."""
        return None

    @property
    def has_parameters(self) -> bool:
        return is_live(*vars(self).values())

    def _arrays(self) -> dict[str, Array]:
        return {name: each for name, each in vars(self).items() if _is_per_entry(each)}

    def kind(self) -> Hashable:
        """Functions of one kind can be `joined`."""
        settings = [each for each in vars(self).values() if not _is_per_entry(each)]
        return type(self).__name__, tuple(settings)

    def take(self, rows: Array) -> Self:
        return replace(self, **{name: each[rows] for name, each in self._arrays().items()})

    def joined(self, others: Sequence[Self]) -> Self:
        """The sum of them all, each on entries of its own."""
        columns = {name: [vars(each)[name] for each in (self, *others)] for name in self._arrays()}
        if labels := columns.get("groups"):
            starts = np.cumsum([0] + [each.max() + 1 for each in labels])
            columns["groups"] = [each + start for each, start in zip(labels, starts, strict=False)]
        return replace(self, **{name: np.concatenate(each) for name, each in columns.items()})


def _is_per_entry(field: Any) -> bool:
    return isinstance(now(field), np.ndarray)


@dataclass(eq=False)
class Kinks(Function):
    """Σ max(left (z - kink), right (z - kink))."""

    left: Array
    right: Array
    kink: Array
    entrywise = True

    def term(self) -> fbtn.Proximable:
        left, right, kink = map(uniform, (self.left, self.right, self.kink))
        if is_live(left, right, kink) and not (is_zero(kink) and np.all(left == -right)):
            return built(PiecewiseQuadratic, kink=kink, left=left, right=right)
        if np.all(left == -right):
            h = built(fbtn.L1, right)
        elif np.ndim(left) == np.ndim(right) == 0 and left <= 0 <= right:
            h = (right - left) * fbtn.Pinball(right / (right - left))
        else:
            h = fbtn.Tilted(fbtn.L1((right - left) / 2), (right + left) / 2)
        return h if is_zero(kink) else fbtn.Shifted(h, kink)

    def pieces(self) -> dict[str, Array]:
        return vars(self)

    def scaled(self, scales: Array) -> tuple[Kinks, Array]:
        slopes = self.left * scales, self.right * scales
        return Kinks(np.minimum(*slopes), np.maximum(*slopes), self.kink / scales), scales

    def shifted(self, offset: Array) -> Kinks:
        return replace(self, kink=self.kink - offset)

    def tilted(self, slope: Array) -> Kinks:
        return Kinks(self.left + slope, self.right + slope, self.kink)


@dataclass(eq=False)
class Bounds(Function):
    """The indicator of lower ≤ z ≤ upper."""

    lower: Array
    upper: Array
    entrywise = True
    is_constraint = True

    def term(self) -> fbtn.Proximable:
        return built(fbtn.Box, uniform(self.lower), uniform(self.upper))

    def pieces(self) -> dict[str, Array]:
        return vars(self)

    def scaled(self, scales: Array) -> tuple[Bounds, Array]:
        if np.all(scales > 0):
            return Bounds(self.lower / scales, self.upper / scales), scales
        ends = self.lower / scales, self.upper / scales
        return Bounds(np.minimum(*ends), np.maximum(*ends)), scales

    def shifted(self, offset: Array) -> Bounds:
        def moved(ends: Array) -> Array:
            return ends if is_zero(np.isfinite(ends)) else live(_less, ends, offset)

        return Bounds(moved(self.lower), moved(self.upper))

    def claim(self, tightest: Bounds, dual: Array) -> Array:
        """The share of the `tightest` bounds' multiplier that is due to these."""
        own = np.where(dual > 0, self.upper == tightest.upper, self.lower == tightest.lower)
        return np.where(own, dual, 0.0)


def _less(ends: Array, offset: Array) -> Array:
    return np.subtract(ends, offset, out=ends.copy(), where=np.isfinite(ends))


@dataclass(eq=False)
class Norms(Function):
    """Σ size ‖z in the group‖, or with `ball` the indicator of ‖z in the group‖ ≤ size."""

    groups: Array
    size: Array
    ball: bool = False

    @property
    def rank(self) -> Rank:
        return Rank.OTHER if self.ball else Rank.GROUPS

    @property
    def is_constraint(self) -> bool:
        return self.ball

    def term(self) -> fbtn.Proximable:
        sizes = self.size[np.unique(self.groups, return_index=True)[1]]
        size, groups = uniform(sizes), self.groups if len(sizes) > 1 else None
        if self.ball:
            return built(fbtn.L2Ball, size, groups=groups)
        return built(fbtn.L2Norm, size) if groups is None else built(fbtn.GroupL2, groups, size)

    def scaled(self, scales: Array) -> tuple[Norms, Array]:
        return self, np.sign(scales)


@dataclass(eq=False)
class Logarithms(Function):
    """The sum over the entries of an operator that takes a weight for each."""

    build: Any
    weight: Array
    rank = Rank.BARRIER

    def term(self) -> fbtn.Proximable:
        return built(self.build, uniform(self.weight))


@dataclass(eq=False)
class Powers(Function):
    """Σ weight |z|^p, or its negative if that is concave. It may hold z to be `nonneg`."""

    build: Any
    weight: Array
    p: float
    nonneg: bool

    @property
    def rank(self) -> Rank:
        return Rank.BARRIER if self.nonneg else Rank.OTHER

    def term(self) -> fbtn.Proximable:
        return built(self.build, self.p, uniform(self.weight), nonneg=self.nonneg)

    def scaled(self, scales: Array) -> tuple[Powers, Array] | None:
        if self.nonneg and not np.all(scales > 0):
            return None
        return replace(self, weight=self.weight * abs(scales) ** self.p), scales


@dataclass(eq=False)
class Cones(Function):
    """The indicator of a product of cones, with `groups` or `alpha` if they need them."""

    build: Any
    groups: Array | None = None
    alpha: Array | None = None
    ordered = True
    is_constraint = True

    def term(self) -> fbtn.Proximable:
        if self.groups is not None:
            return self.build(groups=self.groups)
        return self.build() if self.alpha is None else self.build(uniform(self.alpha[::3]))


@dataclass(eq=False)
class Whole(Function):
    """The term `build(*arguments)`, of an argument of this shape. It is `even` if h(-z) = h(z)."""

    build: Callable[..., fbtn.Proximable]
    arguments: tuple[Any, ...]  # with its weight or radius last
    shape: tuple[int, ...]
    rank: Rank = Rank.OTHER
    is_constraint: bool = False
    even: bool = False
    ordered = True

    @property
    def weight(self) -> Any:
        return self.arguments[-1]

    def term(self) -> fbtn.Proximable:
        h = built(self.build, *self.arguments)
        return Shaped(h, self.shape) if len(self.shape) > 1 else h

    def scaled(self, scales: Array) -> tuple[Whole, Array] | None:
        return (self, np.sign(scales)) if self.even and np.all(scales < 0) else None

    def kind(self) -> Hashable:
        return self

    def is_a(self, name: str) -> bool:
        try:
            return self.build is operator(name)
        except NotInstalled:
            return False


def largest_eigenvalues(count: float, weight: float) -> fbtn.Proximable:
    return operator("spectral")(Max(weight) if count == 1 else SumLargest(count, weight))


class Shaped(StructuredTerm):
    """A term that sees its argument in this shape, whatever shape the solve has."""

    def __init__(self, h: fbtn.Proximable, own_shape: tuple[int, ...]) -> None:
        self.h, self.own_shape = h, own_shape

    def __repr__(self) -> str:
        return repr(self.h)

    def for_shape(self, shape: tuple[int, ...], like: Array) -> StructuredTerm:
        return flatten(self.h, self.own_shape, like)

    def value(self, x: Array) -> float:
        return self.for_shape(self.own_shape, x).value(x)

    def proximal(self, v: Array, gamma: float) -> fbtn.Prox:
        return self.for_shape(self.own_shape, v).proximal(v, gamma)
