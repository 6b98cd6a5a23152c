"""The interface of a smooth term, and its sums and multiples."""

from __future__ import annotations

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

from fbtn_core import inputs
from fbtn_core.backends import NUMPY, Array, Backend, LinearMap, backend_of, namespace
from fbtn_core.linalg.curvature import Curvature, Rescaled, Sum
from fbtn_core.linalg.real_form import complex_array, halved, real_parts
from fbtn_core.parameter import as_recipe
from fbtn_core.prox.base import Shape, flat
from fbtn_core.support.lazy import lazy
from fbtn_core.support.meter import check_time
from fbtn_core.term import Term


class Point(ABC):
    """A smooth term at one flat x. Its quantities share work, and are computed when first read.

    Attributes
    ----------
    value : float
    gradient : array
    hessian : Curvature
    intercept : array or None
        The best intercept at x, for terms that have one.
    """

    value: float
    gradient: Array
    hessian: Curvature
    intercept: Array | None = None

    def __init__(self, term: SmoothTerm, x: Array) -> None:
        check_time()
        self.term, self.x = term, x

    def blend(self, other: Self, t: float) -> Point:
        """The term at x + t (other.x - x). Subclasses avoid the products that `at` would take."""
        return self.term.at(between(self.x, other.x, t))

    def _moved_to(self, x: Array) -> Point:
        """The term at another x. Subclasses start from here what they have to search for."""
        return self.term.at(x)

    def refined(self) -> Point:
        """The same point with all the accuracy that the term can give, if this one has less."""
        return self

    def _release(self) -> None:  # noqa: B027
        """Free long vectors that can be computed again, but will hardly be read again."""

    def curvature_scales(self) -> Array:
        """A cheap estimate of the Hessian's diagonal: the units of the entries of x."""
        return abs(self.hessian.rough_diagonal())  # a zero may be rounded to a negative number

    def gradient_magnitudes(self) -> Array | None:
        """The size of the numbers whose sum is each entry of the gradient, if that is known."""
        return None

    def dual_slack(self, t: float) -> float:
        """For f = loss(Ax) with y the loss's gradient: loss(Ax) + loss*(t y) - t y'Ax.

        Only for terms that set ``has_conjugate``.
        """
        raise NotImplementedError


def between(a: Array, b: Array, t: float) -> Array:
    return a + t * (b - a)


class Stored(NamedTuple):
    """x'Hx/2 + q'x + loss(Ax), where each part may be missing."""

    H: LinearMap | None = None
    q: Array | None = None
    A: LinearMap | None = None
    loss: Any = None
    intercept: bool = False
    is_centred: bool = False  # the intercept has to make up for that


class SmoothTerm(Term, ABC):
    """A convex function with a gradient. Terms add with ``+`` and scale with ``*``.

    Attributes
    ----------
    shape : tuple or None
        The shape of x, if the term implies one.
    home : Backend or None
        Where its data lives.
    precision : str or None
        The precision of its data.
    lipschitz : float or None
        A bound on the Hessian's norm, if one is known for free.
    quadratic : bool
        The Hessian is the same everywhere.
    has_conjugate : bool
        Its points offer ``dual_slack``, and it is bounded below.
    trusted : bool
        The gradient is known to match the value, so a solve need not check that.
    probe_origin : bool
        A solve may evaluate the term at zero, to learn the scale of its gradient.
    """

    shape: Shape | None = None
    home: Backend | None = None
    precision: str | None = None
    lipschitz: float | None = None
    quadratic = False
    has_conjugate = False
    trusted = True
    probe_origin = True

    __array_ufunc__ = None  # so that a NumPy number times a term reaches __rmul__

    @abstractmethod
    def at(self, x: Array) -> Point:
        """The term at a flat x. Call it on the result of `for_shape`."""

    def for_shape(self, shape: Shape, like: Array) -> Self:
        """The term that acts on flattened arrays of this shape, or a ValueError if none can."""
        if not self._takes(shape):
            raise ValueError(f"{type(self).__name__} needs x of shape {self.shape}, not {shape}")
        return self

    def _takes(self, shape: Shape) -> bool:
        return self.shape is None or self.shape == shape

    def _first_guess(self, zeros: Array) -> Array | None:
        """A flat point in its domain, if zero may be outside or on the edge."""
        return None

    def _point(self, x: Any) -> tuple[Point, Callable[[Array], Array]]:
        if self._is_complex or inputs.is_complex(x):
            parts = real_parts("x", x)
            point, unflatten = self.real_form(halved(parts.shape))._point(parts)
            return point, lambda vector: complex_array(unflatten(vector))
        x = inputs.as_real("x", x)
        backend, shape = backend_of(x), tuple(x.shape)
        ready = self.to(backend, backend.precision(x) or "float64").for_shape(shape, x)
        return ready.at(flat(x)), lambda vector: namespace(x).reshape(vector, shape)

    def __call__(self, x: Any) -> float:
        """The value at x."""
        return self._point(x)[0].value

    def gradient(self, x: Any) -> Array:
        """The gradient at x."""
        point, unflatten = self._point(x)
        return unflatten(point.gradient)

    def hessian(self, x: Any) -> Callable[[Array], Array]:
        """The (generalised) Hessian at x, as a function ``d -> Hd``."""
        point, unflatten = self._point(x)
        take = real_parts if self._is_complex or inputs.is_complex(x) else inputs.as_real
        return lambda d: unflatten(point.hessian.apply(flat(take("d", d))))

    def _stored(self) -> Stored | None:
        """Its data, if that describes it fully."""
        return None

    def _weighted_parts(self) -> Sequence[tuple[float, SmoothTerm]]:
        return [(1.0, self)]

    @as_recipe(operator.add)
    def __add__(self, other: Any) -> SmoothTerm:
        if isinstance(other, int) and other == 0:  # the start of sum()
            return self
        if not isinstance(other, SmoothTerm):
            raise TypeError(
                f"only smooth terms add to a smooth term, not {type(other).__name__}; "
                "pass a nonsmooth term to solve as g"
            )
        return Combination([*self._weighted_parts(), *other._weighted_parts()])

    @as_recipe(operator.mul)
    def __mul__(self, factor: Any) -> SmoothTerm:
        checked = inputs.nonnegative("the factor of a smooth term", factor)
        return Combination([(checked * weight, term) for weight, term in self._weighted_parts()])

    @as_recipe(operator.truediv)
    def __truediv__(self, divisor: Any) -> SmoothTerm:
        return self * (1 / inputs.positive("the divisor of a smooth term", divisor))

    __radd__ = __add__
    __rmul__ = __mul__


class Combination(SmoothTerm):
    """Σ weight * term."""

    def __init__(self, parts: Sequence[tuple[float, SmoothTerm]]) -> None:
        self.parts = parts
        terms = [term for _, term in parts]
        shapes = {term.shape for term in terms if term.shape is not None}
        if len(shapes) > 1:
            raise ValueError(f"the smooth terms need x of different shapes: {sorted(shapes)}")
        self.shape = shapes.pop() if shapes else None
        homes = [term.home for term in terms if term.home is not None]
        self.home = min(homes, key=lambda home: home is NUMPY, default=None)
        self.precision = max((term.precision for term in terms if term.precision), default=None)
        self.quadratic = all(term.quadratic for term in terms)
        self.has_conjugate = all(term.has_conjugate for term in terms)
        self.probe_origin = all(term.probe_origin for term in terms)
        self.trusted = all(term.trusted for term in terms)
        bound = sum(
            math.inf if term.lipschitz is None else weight * term.lipschitz
            for weight, term in parts
        )
        self.lipschitz = bound if bound < math.inf else None
        self._is_complex = any(term._is_complex for term in terms)

    def real_form(self, shape: Shape) -> Combination:
        return Combination([(weight, term.real_form(shape)) for weight, term in self.parts])

    def _takes(self, shape: Shape) -> bool:
        return all(term._takes(shape) for _, term in self.parts)

    def _first_guess(self, zeros: Array) -> Array | None:
        guesses = (term._first_guess(zeros) for _, term in self.parts)
        return next((guess for guess in guesses if guess is not None), None)

    def _weighted_parts(self) -> Sequence[tuple[float, SmoothTerm]]:
        return self.parts

    def __repr__(self) -> str:
        return " + ".join(f"{w:g} * {term!r}" if w != 1 else repr(term) for w, term in self.parts)

    def for_shape(self, shape: Shape, like: Array) -> Self:
        return self.replaced(
            parts=[(weight, term.for_shape(shape, like)) for weight, term in self.parts]
        )

    def at(self, x: Array) -> Point:
        return _CombinedPoint(self, x, [(weight, term.at(x)) for weight, term in self.parts])


class _CombinedPoint(Point):
    def __init__(self, term: SmoothTerm, x: Array, parts: list[tuple[float, Point]]) -> None:
        super().__init__(term, x)
        self._parts = parts

    @lazy
    def value(self) -> float:
        return sum(weight * point.value for weight, point in self._parts)

    @lazy
    def gradient(self) -> Array:
        return sum(weight * point.gradient for weight, point in self._parts)

    @lazy
    def hessian(self) -> Curvature:
        ones = namespace(self.x).ones_like(self.x)
        parts = [
            point.hessian if weight == 1 else Rescaled(point.hessian, math.sqrt(weight) * ones)
            for weight, point in self._parts
        ]
        return parts[0] if len(parts) == 1 else Sum(parts)

    @lazy
    def intercept(self) -> Array | None:
        found = [point.intercept for _, point in self._parts if point.intercept is not None]
        if len(found) <= 1:
            return found[0] if found else None
        return namespace(self.x).stack(found)

    def blend(self, other: Self, t: float) -> Point:
        pairs = zip(self._parts, other._parts, strict=True)
        parts = [(weight, mine.blend(theirs, t)) for (weight, mine), (_, theirs) in pairs]
        return _CombinedPoint(self.term, parts[0][1].x, parts)

    def refined(self) -> Point:
        parts = [(weight, point.refined()) for weight, point in self._parts]
        return self if parts == self._parts else _CombinedPoint(self.term, self.x, parts)

    def curvature_scales(self) -> Array:
        return sum(weight * point.curvature_scales() for weight, point in self._parts)

    def gradient_magnitudes(self) -> Array:
        known = [(weight, point, point.gradient_magnitudes()) for weight, point in self._parts]
        return sum(w * (abs(point.gradient) if own is None else own) for w, point, own in known)

    def dual_slack(self, t: float) -> float:
        return sum(weight * point.dual_slack(t) for weight, point in self._parts)


def checked_smooth(name: str, term: Any) -> SmoothTerm:
    if not isinstance(term, SmoothTerm):
        raise TypeError(
            f"{name} must be a smooth term, such as LeastSquares(A, b) or Smooth(value, gradient), "
            f"not {type(term).__name__}"
        )
    return term
