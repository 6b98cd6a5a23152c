"""Rules that build one nonsmooth term from another. Jacobians and structure carry through."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, ClassVar, Self, cast

from fbtn_core import inputs
from fbtn_core.backends import Array, LinearMap, Pieces, all_zero, backend_of, is_array
from fbtn_core.linalg.eigenform import Eigenform
from fbtn_core.linalg.real_form import doubled, real_parts
from fbtn_core.linalg.segments import Segments
from fbtn_core.parameter import recipe_of
from fbtn_core.prox.base import (
    Growth,
    Prox,
    Proximable,
    Shape,
    StructuredTerm,
    checked_term,
    flatten,
    value_near,
)
from fbtn_core.prox.conic import Conic
from fbtn_core.prox.entrywise import PerEntry
from fbtn_core.prox.piecewise import Piecewise
from fbtn_core.tangent import Tangent
from fbtn_core.term import Verbatim


class Rule(PerEntry):
    """A term built from one other, `g`, whose structure it inherits."""

    inner: StructuredTerm  # g on flat vectors; set by for_shape
    factor = 1.0
    _keeps_origin = False  # it is factor * g plus a smooth function of each entry
    _keeps_cones = False  # it only scales, moves or tilts g

    def __init__(self, g: Proximable, **parameters: Array | float) -> None:
        self.g = checked_term("g", g)
        vars(self).update(parameters)
        self._note_shape()
        self.shape = self.g.shape or self.shape
        self._is_complex = self.g._is_complex or any(map(inputs.is_complex, parameters.values()))

    def real_form(self, shape: Shape) -> Self:
        if not (self._keeps_origin or self._keeps_cones):
            return super().real_form(shape)
        vectors = {name: real_parts(name, getattr(self, name), shape) for name in self.powers}
        g = self.g.real_form(shape)
        return self.replaced(g=g, shape=doubled(shape), _is_complex=False, **vectors)

    @property
    def _has_jacobian(self) -> bool:
        return self.inner._has_jacobian

    def for_shape(self, shape: Shape, like: Array) -> Self:
        # A rule that is flat already may be flattened again, inside another.
        inner = flatten(getattr(self, "inner", self.g), shape, like)
        return super().for_shape(shape, like)._around(inner)

    def _around(self, inner: StructuredTerm) -> Self:
        """With this flat form of g."""
        traits = {
            name: getattr(inner, name) for name in ("separable", "rescalable", "growth", "finite")
        }
        return self.replaced(inner=inner, **traits | self._own_traits(inner))

    def _own_traits(self, inner: StructuredTerm) -> dict[str, Any]:
        """The traits that differ from those of g."""
        return {}

    def pieces(self) -> Pieces | None:
        inner = self.inner.pieces()
        return inner and self._own_pieces(inner)

    def _own_pieces(self, p: Pieces) -> Pieces | None:
        """The pieces of this term, given those of g."""
        return None

    def pieces_and_norms(self) -> tuple[Pieces, Array | float] | None:
        inner = self.inner.pieces_and_norms() if self._keeps_origin else None
        pieces = inner and self._own_pieces(inner[0])
        return inner and pieces and (pieces, self.factor * inner[1])

    def as_terms(self, like: Array) -> list[tuple[StructuredTerm, Any]] | None:
        """The first term takes what the rule adds, and all take its factor."""
        terms = self.inner.as_terms(like) if self._keeps_origin else None
        if terms is None:
            return None
        (first, _), *others = terms
        scaled = [(Scaled(h, self.factor)._around(h), matrix) for h, matrix in others]
        return [(self._around(first), None), *scaled]

    def conic(self) -> Conic | None:
        inner = self.inner.conic() if self._keeps_cones else None
        if inner and (pieces := self._own_pieces(inner.pieces)):
            return inner._replace(pieces=pieces, weight=self.factor * inner.weight)
        return super().conic()

    def _offsets(self) -> Array | float:
        return self.inner._offsets()

    def on_entries(self, index: Array) -> StructuredTerm | None:
        inner = self.inner.on_entries(index) if self._keeps_origin else None
        return inner and super().restrict(index).replaced(inner=inner)

    def blocks(self) -> Segments | None:
        return self.inner.blocks()

    def restrict(self, index: Array, scale: Array | None = None) -> Self:
        return super().restrict(index, scale).replaced(inner=self.inner.restrict(index, scale))


def _vector(name: str, value: Any) -> Array | float:
    if not inputs.is_complex(value):
        return inputs.parameter(name, value)
    array = value if is_array(value) else inputs.host_array(name, value)
    inputs.real_array(name, abs(array))
    return array


class Scaled(Rule):
    """factor * g(x), for a positive factor."""

    _keeps_origin = _keeps_cones = True

    def __init__(self, g: Proximable, factor: float) -> None:
        super().__init__(g, factor=inputs.positive("factor", factor))

    def argument_vjp(self, name: str, arguments: Mapping[str, Any], tangent: Tangent) -> Any:
        inner = tangent.divided(self.factor)
        return inner if name == "g" else inner.y * tangent.dz

    def value(self, x: Array) -> float:
        return self.factor * self.inner.value(x)

    def proximal(self, v: Array, gamma: float) -> Prox:
        p = self.inner.proximal(v, gamma * self.factor)
        return Prox(
            p.point, lambda: self.factor * p.value, p.jacobian, eigenform=lambda: p.eigenform
        )

    def conjugate(self, u: Array) -> tuple[float, float]:
        t, value = self.inner.conjugate(u / self.factor)
        return t, self.factor * value

    def composed(self) -> tuple[StructuredTerm, LinearMap] | None:
        pair = self.inner.composed()
        return pair and (Scaled(pair[0], self.factor)._around(pair[0]), pair[1])

    def plus(self, other: StructuredTerm) -> StructuredTerm | None:
        shrunk = self.replaced(inner=other, factor=1 / self.factor)
        both = self.inner.plus(shrunk)
        traits = ("separable", "rescalable", "growth", "finite")
        return both and self.replaced(inner=both, **{name: getattr(both, name) for name in traits})

    def _own_pieces(self, p: Pieces) -> Pieces:
        return p._replace(
            left=self.factor * p.left, right=self.factor * p.right, ridge=self.factor * p.ridge
        )


class Shifted(Rule):
    """g(x - offset)."""

    powers: ClassVar[dict[str, int]] = {"offset": -1}
    offset: Array | float
    _keeps_cones = True

    def __init__(self, g: Proximable, offset: Any) -> None:
        super().__init__(g, offset=_vector("offset", offset))

    def argument_vjp(self, name: str, arguments: Mapping[str, Any], tangent: Tangent) -> Any:
        return tangent._replace(z=tangent.z - self.offset) if name == "g" else -tangent.dy

    def for_shape(self, shape: Shape, like: Array) -> StructuredTerm:  # type: ignore[override]
        """Where it can, the offset joins those inside g, so that a far one costs no digits."""
        own = super().for_shape(shape, like)
        if isinstance(own.inner, Shifted):
            own = own.replaced(inner=own.inner.inner, offset=own.offset + own.inner.offset)
        offset = backend_of(like).full(math.prod(shape), 0.0, like) + own.offset
        if own.inner.composed():
            return own.replaced(offset=offset)
        return Piecewise.shifted(own.inner, offset) or own

    def value(self, x: Array) -> float:
        # Adding the offset and taking it away again can round a point out of the domain.
        backend = backend_of(x)
        rounding = 8 * backend.eps(x) * backend.norm(abs(x) + abs(self.offset))
        return value_near(self.inner, x - self.offset, rounding)

    def proximal(self, v: Array, gamma: float) -> Prox:
        p = self.inner.proximal(inner := v - self.offset, gamma)
        point = p.point + self.offset
        if not (self.finite or p.value):  # a slack constraint must leave v all its digits
            point = backend_of(v).xp.where(p.point == inner, v, point)
        return Prox(point, lambda: p.value, p.jacobian, eigenform=lambda: p.eigenform)

    def conjugate(self, u: Array) -> tuple[float, float]:
        t, value = self.inner.conjugate(u)
        return t, value + t * backend_of(u).total(u * self.offset)

    def composed(self) -> tuple[StructuredTerm, LinearMap] | None:
        if (pair := self.inner.composed()) is None or isinstance(self.offset, float):
            return None
        by = pair[1].apply(self.offset)
        return Shifted(pair[0], by).for_shape(tuple(by.shape), by), pair[1]

    def _offsets(self) -> Array | float:
        return abs(self.offset) + self.inner._offsets()

    def as_terms(self, like: Array) -> list[tuple[StructuredTerm, Any]] | None:
        terms, offset = self.inner.as_terms(like), 0 * like + self.offset
        moved = [(h, C, offset if C is None else C @ offset) for h, C in terms or ()]
        return terms and [(Shifted(h, by).for_shape(by.shape, by), C) for h, C, by in moved]

    def _verbatim(self) -> Verbatim | None:
        g = self.g
        simple = type(self) is Shifted and isinstance(g, StructuredTerm) and g._is_its_pieces
        p = cast(StructuredTerm, g).pieces() if simple and not recipe_of(g) else None
        if p is None or not all_zero(p.ridge):
            return None
        return {"offset": [("lower", 1, p.lower), ("upper", 1, p.upper), ("kink", 1, p.kink)]}

    def _own_pieces(self, p: Pieces) -> Pieces:
        offset, slope = self.offset, p.ridge * self.offset
        return Pieces(
            p.lower + offset,
            p.upper + offset,
            p.kink + offset,
            p.left - slope,
            p.right - slope,
            p.ridge,
        )


class Tilted(Rule):
    """g(x) + q'x."""

    powers: ClassVar[dict[str, int]] = {"q": 1}
    q: Array | float
    _keeps_origin = _keeps_cones = True

    def __init__(self, g: Proximable, q: Any) -> None:
        super().__init__(g, q=_vector("q", q))

    def argument_vjp(self, name: str, arguments: Mapping[str, Any], tangent: Tangent) -> Any:
        return tangent._replace(y=tangent.y - self.q) if name == "g" else tangent.dz

    def _own_traits(self, inner: StructuredTerm) -> dict[str, Any]:
        # A tilt can cancel linear growth.
        return {} if inner.growth is Growth.SUPERLINEAR else {"growth": Growth.UNKNOWN}

    def _tilt(self, x: Array) -> float:
        return backend_of(x).total(self.q * x)

    def value(self, x: Array) -> float:
        return self.inner.value(x) + self._tilt(x)

    def proximal(self, v: Array, gamma: float) -> Prox:
        p = self.inner.proximal(v - gamma * self.q, gamma)
        return Prox(
            p.point,
            lambda: p.value + self._tilt(p.point),
            p.jacobian,
            eigenform=lambda: p.eigenform,
        )

    def conjugate(self, u: Array) -> tuple[float, float]:
        return self.inner.conjugate(u - self.q)

    def _own_pieces(self, p: Pieces) -> Pieces:
        return p._replace(left=p.left + self.q, right=p.right + self.q)


class Regularized(Rule):
    """g(x) + weight ‖x‖²/2."""

    weight: float
    _keeps_origin = True

    def __init__(self, g: Proximable, weight: float = 1.0) -> None:
        super().__init__(g, weight=inputs.nonnegative("weight", weight))

    def argument_vjp(self, name: str, arguments: Mapping[str, Any], tangent: Tangent) -> Any:
        z, y, dz, dy, _ = tangent
        inner = tangent._replace(y=y - self.weight * z, dy=dy - self.weight * dz)
        return inner if name == "g" else z * dz

    def _own_traits(self, inner: StructuredTerm) -> dict[str, Any]:
        # Rescaled, the weight would vary by entry, and the prox of g takes one step size.
        return {"growth": Growth.SUPERLINEAR, "rescalable": False} if self.weight else {}

    def _square(self, x: Array) -> float:
        return self.weight * backend_of(x).dot(x, x) / 2

    def value(self, x: Array) -> float:
        return self.inner.value(x) + self._square(x)

    def proximal(self, v: Array, gamma: float) -> Prox:
        shrink = 1 / (1 + gamma * self.weight)
        p = self.inner.proximal(shrink * v, shrink * gamma)

        def eigenform() -> Eigenform | None:
            return p.eigenform and p.eigenform.scaled(shrink)

        return Prox(
            p.point,
            lambda: p.value + self._square(p.point),
            lambda d: shrink * p.jacobian(d),
            eigenform=eigenform,
        )

    def conjugate(self, u: Array) -> tuple[float, float]:
        if not self.weight:
            return self.inner.conjugate(u)
        p = self.inner.proximal(u / self.weight, 1 / self.weight)
        return 1.0, backend_of(u).dot(u, p.point) - p.value - self._square(p.point)

    def _own_pieces(self, p: Pieces) -> Pieces:
        return p._replace(ridge=p.ridge + self.weight)
