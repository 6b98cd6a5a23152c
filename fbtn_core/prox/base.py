"""The interface of a nonsmooth term, and its optional structure."""

from __future__ import annotations

import enum
import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, Self

from fbtn_core import inputs
from fbtn_core.backends import Array, LinearMap, Pieces, backend_of, namespace
from fbtn_core.linalg.eigenform import Eigenform
from fbtn_core.linalg.real_form import complex_array, halved, real_parts
from fbtn_core.linalg.segments import Segments
from fbtn_core.parameter import as_recipe
from fbtn_core.prox.conic import Conic
from fbtn_core.support.lazy import lazy
from fbtn_core.support.meter import check_time, count
from fbtn_core.term import Term

Shape = tuple[int, ...]

# What builds one term from others. Those are terms themselves, so their modules enter them here.
ALGEBRA: dict[str, Callable[..., Proximable]] = {}


class Prox:
    """The outcome of one proximal step.

    Parameters
    ----------
    point : array
        The minimiser of g(z) + ‖z - v‖²/(2γ).
    value : float or callable
        g at that point, or a function that computes it when it is first needed.
    jacobian : callable, optional
        ``d -> Pd`` for an element P of the Clarke Jacobian of the prox at v. Without it a solve
        takes first-order steps, and differences of the prox where those are too slow.
    eigenform : callable, optional
        Returns P as an ``Eigenform``, or None. This lets Newton systems shrink to the rank of P,
        and makes `jacobian` unnecessary.
    """

    def __init__(
        self,
        point: Array,
        value: float | Callable[[], float],
        jacobian: Callable[[Array], Array] | None = None,
        *,
        eigenform: Callable[[], Eigenform | None] | None = None,
    ) -> None:
        self.point = point
        self._value, self._jacobian, self._eigenform = value, jacobian, eigenform

    @lazy
    def value(self) -> float:
        """g at `point`."""
        return float(self._value() if callable(self._value) else self._value)

    @lazy
    def eigenform(self) -> Eigenform | None:
        """The Jacobian's eigendecomposition on the flattened point, if the term offers it."""
        return None if self._eigenform is None else self._eigenform()

    def jacobian(self, d: Array) -> Array:
        """The Jacobian's action on a direction of the shape of `point`."""
        if self._jacobian is not None:
            return self._jacobian(d)
        if self.eigenform is None:
            raise TypeError("this Prox was made with no jacobian and no eigenform")
        return self.eigenform.apply(d)


class Proximable(Term, ABC):
    """A closed convex function with a computable prox. Subclasses write two methods.

    Terms add with ``+``, and scale by a number that is not negative with ``*``.

    Attributes
    ----------
    shape : tuple or None
        The shape of x, if the term implies one.
    """

    shape: Shape | None = None

    __array_ufunc__ = None  # so that a NumPy number times a term reaches __rmul__

    @as_recipe(operator.add)
    def __add__(self, other: Any) -> Proximable:
        if isinstance(other, int) and other == 0:  # the start of sum()
            return self
        if not hasattr(other, "prox") or isinstance(other, type):
            return NotImplemented
        return ALGEBRA["sum"]([self, checked_term("a summand", other)])

    def __radd__(self, other: Any) -> Proximable:
        return self.__add__(other)

    @as_recipe(operator.mul)
    def __mul__(self, factor: Any) -> Proximable:
        return ALGEBRA["multiple"](self, inputs.nonnegative("the factor of a term", factor))

    @as_recipe(operator.truediv)
    def __truediv__(self, divisor: Any) -> Proximable:
        return self * (1 / inputs.positive("the divisor of a term", divisor))

    __rmul__ = __mul__

    @abstractmethod
    def __call__(self, x: Array) -> float:
        """The value at x; inf outside the domain."""

    @abstractmethod
    def prox(self, v: Array, gamma: float) -> Prox:
        """Minimise g(z) + ‖z - v‖²/(2 gamma).

        Return a `Prox`, or any object with ``point``, ``value`` and ``jacobian(d)``.
        """


class Growth(enum.IntEnum):
    """How fast a term grows, which decides whether its conjugate gives a duality gap."""

    UNKNOWN = 0
    LINEAR = 1  # at least like a norm: the conjugate is finite near the origin
    SUPERLINEAR = 2  # or a bounded domain: the conjugate is finite everywhere


class StructuredTerm(Proximable):
    """A term written for flat vectors, which may declare structure that buys speed.

    Subclasses write `value` and `proximal`; shapes, devices and argument checks are handled here.

    Attributes
    ----------
    separable : bool
        The term is a sum over `blocks`, and `restrict` works. This enables working sets.
    rescalable : bool
        `restrict` accepts a scale too. This enables diagonal preconditioning.
    growth : Growth
        If it is known, `conjugate` works. This enables duality gaps.
    finite : bool
        The domain is the whole space.
    """

    separable = False
    rescalable = False
    growth = Growth.UNKNOWN
    finite = False
    _is_dear = False  # its prox takes products with a matrix

    @property
    def _has_jacobian(self) -> bool:
        return True

    @abstractmethod
    def value(self, x: Array) -> float:
        """The value at a flat x."""

    @abstractmethod
    def proximal(self, v: Array, gamma: float) -> Prox:
        """The prox at a flat v."""

    def for_shape(self, shape: Shape, like: Array) -> StructuredTerm:
        """The term that acts on flattened arrays of this shape, or a ValueError if none can.

        `like` has the dtype and device of those arrays. All other methods are called on the result.
        """
        if self.shape is not None and math.prod(self.shape) != math.prod(shape):
            raise shape_error(self, "its data", self.shape, shape)
        return self

    def blocks(self) -> Segments | None:
        """The blocks of a separable term; None if each entry is its own."""
        return None

    def restrict(self, index: Array, scale: Array | None = None) -> Self:
        """The term z -> g(scale * z) on the entries `index`, which ascend and fill whole blocks.

        `scale` is positive, and constant in each block.
        """
        raise NotImplementedError

    def conjugate(self, u: Array) -> tuple[float, float]:
        """The largest t ≤ 1 that puts t u in the domain of the conjugate g*, and g*(t u)."""
        raise NotImplementedError

    def pieces(self) -> Pieces | None:
        """The term as one piecewise quadratic per entry, if it is that. This enables pivoting."""
        return None

    def pieces_and_norms(self) -> tuple[Pieces, Array | float] | None:
        """The term as pieces plus a weight times the norm of each block, if it is that.

        Apart from their ridge, the pieces must be positively homogeneous. This enables sweeps.
        """
        return None

    def conic(self) -> Conic | None:
        """The term as pieces, curves and cones, if it is that. This enables interior points."""
        pieces = self.pieces()
        return pieces and Conic(pieces)

    def as_terms(self, like: Array) -> list[tuple[StructuredTerm, Any]] | None:
        """The term as a sum of pairs (h, C) whose h have `pieces` or are `conic`, if it is that.

        `like` is a NumPy vector of the size of x. The first C is None, and its h has all bounds on
        single entries. This gives a simplex, say, the solvers for linear constraints.
        """
        return None

    def composed(self) -> tuple[StructuredTerm, LinearMap] | None:
        """The term as h(Cx), if its own prox is dear. A solve then takes that pair in its place."""
        return None

    @property
    def _is_its_pieces(self) -> bool:
        """Whether they are known to leave no constant out."""
        return "_fields_of" in vars(type(self))

    def _of_one_column(self) -> StructuredTerm | None:
        """If x is a matrix, and the term is the sum of one term over its columns: that one."""
        return None

    def _offsets(self) -> Array | float:
        """The size of what the prox takes from each entry, and loses digits to."""
        return 0.0

    def on_entries(self, index: Array) -> StructuredTerm | None:
        """The term of the entries `index`, which ascend, when all the others are zero.

        This gives working sets to a term that is not separable, but has sparse solutions.
        """
        return None

    def plus(self, other: StructuredTerm) -> StructuredTerm | None:
        """The sum with another flat term, if this one knows the exact prox of that."""
        return None

    def _ready_for(self, x: Array) -> StructuredTerm:
        backend = backend_of(x)
        return self.to(backend, backend.precision(x) or "float64").for_shape(tuple(x.shape), x)

    def __call__(self, x: Array) -> float:
        if self._is_complex or inputs.is_complex(x):
            parts = real_parts("x", x)
            return self.real_form(halved(parts.shape))(parts)
        x = inputs.as_real("x", x)
        return float(self._ready_for(x).value(flat(x)))

    def prox(self, v: Array, gamma: float) -> Prox:
        if self._is_complex or inputs.is_complex(v):
            parts = real_parts("v", v)
            p = self.real_form(halved(parts.shape)).prox(parts, gamma)
            return Prox(
                complex_array(p.point),
                lambda: p.value,
                lambda d: complex_array(p.jacobian(real_parts("d", d))),
            )
        v = inputs.as_real("v", v)
        inner = self._ready_for(v).proximal(flat(v), inputs.positive("gamma", gamma))
        xp, shape = namespace(v), tuple(v.shape)

        def jacobian(d: Array) -> Array:
            return xp.reshape(inner.jacobian(flat(inputs.as_real("d", d))), shape)

        point = xp.reshape(inner.point, shape)
        return Prox(point, lambda: inner.value, jacobian, eigenform=lambda: inner.eigenform)


class _Opaque(StructuredTerm):
    """A term known by its two public methods alone, seen on flat vectors."""

    def __init__(self, term: Proximable, shape: Shape, like: Array) -> None:
        self._term, self._shape, self._like = term, shape, flat(like)[:1]

    @lazy
    def _has_jacobian(self) -> bool:
        check_time()
        zeros = backend_of(self._like).full(self._shape, 0.0, self._like)
        return _offers_jacobian(self._term.prox(zeros, 1.0))

    def _unflatten(self, x: Array) -> Array:
        # A copy, because a stranger's code may write to its argument.
        return namespace(x).reshape(x, self._shape, copy=True)

    def _flatten(self, what: str, answer: Any, like: Array) -> Array:
        if tuple(getattr(answer, "shape", ())) != self._shape:
            raise ValueError(
                f"{type(self._term).__name__}.prox gave a {what} of shape "
                f"{getattr(answer, 'shape', type(answer).__name__)} "
                f"for an input of shape {self._shape}"
            )
        return flat(namespace(like).astype(answer, like.dtype))

    def value(self, x: Array) -> float:
        return float(self._term(self._unflatten(x)))

    def proximal(self, v: Array, gamma: float) -> Prox:
        answer = self._term.prox(self._unflatten(v), gamma)
        if not hasattr(answer, "point"):
            raise TypeError(
                f"{type(self._term).__name__}.prox must return an object with point, value and "
                f"jacobian, such as fbtn_core.Prox, not {type(answer).__name__}"
            )
        point = self._flatten("point", answer.point, v)
        if not _offers_jacobian(answer):
            return Prox(point, lambda: answer.value, partial(self._difference, v, gamma, point))
        return Prox(
            point,
            lambda: answer.value,
            lambda d: self._flatten("Jacobian", answer.jacobian(self._unflatten(d)), v),
            eigenform=lambda: getattr(answer, "eigenform", None),
        )

    def _difference(self, v: Array, gamma: float, point: Array, d: Array) -> Array:
        backend = backend_of(v)
        if not (length := backend.norm(d)):
            return +d
        step = math.sqrt(backend.eps(v)) * (backend.norm(v) or backend.norm(point) or 1.0) / length
        return (self.proximal(v + step * d, gamma).point - point) / step


def _offers_jacobian(answer: Any) -> bool:
    if type(answer) is Prox:
        return answer._jacobian is not None or answer._eigenform is not None
    return getattr(answer, "jacobian", None) is not None


def flatten(term: Proximable, shape: Shape, like: Array) -> StructuredTerm:
    """Any term as one on flat vectors, with the structure that can be trusted."""
    kind = type(term)
    # A subclass that overrides a public method is another function than its parent describes.
    if (
        isinstance(term, StructuredTerm)
        and kind.prox is StructuredTerm.prox
        and kind.__call__ is StructuredTerm.__call__
    ):
        return term.for_shape(shape, like)
    return _Opaque(term, shape, like)


def prox_of(g: StructuredTerm, v: Array, gamma: float) -> Prox:
    """The prox as a solve takes it: counted, and within the time limit."""
    count("prox")
    return g.proximal(v, gamma)


def image_shape(
    h: Proximable, matrix: LinearMap, shape: Shape, of_real_form: bool = False
) -> Shape:
    """That of Cx for an x of this shape, if C acts on the flat x. It may be C's `real_matrix`."""
    own = halved if of_real_form else tuple
    (rows,) = own(matrix.shape[:1])
    takes_offer = len(shape) > 1 and matrix.in_shape and own(matrix.in_shape) == shape
    if h.shape is not None and math.prod(h.shape) == rows:
        return h.shape
    return own(matrix.out_shape) if matrix.keeps_shapes or takes_offer else (rows,)


def checked_term(name: str, term: Any) -> Proximable:
    if not isinstance(term, Proximable):
        if callable(term) and hasattr(term, "prox") and not isinstance(term, type):
            return ALGEBRA["foreign"](term)
        hint = f"; call it, as in {term.__name__}()" if isinstance(term, type) else ""
        raise TypeError(
            f"{name} must be a nonsmooth term (an instance of Proximable), not "
            f"{type(term).__name__}{hint}"
        )
    return term


def flat(x: Array) -> Array:
    return x if x.ndim == 1 else namespace(x).reshape(x, (-1,))


def shape_error(term: object, what: str, own: Shape, shape: Shape) -> ValueError:
    return ValueError(
        f"{type(term).__name__}: {what} has shape {own}, which does not fit x of shape {shape}"
    )


def indicator(excess: float, scale: float, like: Array) -> float:
    """0 if a constraint's `excess` is no more than rounding at this `scale` explains, else inf."""
    return 0.0 if excess <= backend_of(like).eps(like) ** (2 / 3) * scale else math.inf


def value_near(term: StructuredTerm, x: Array, rounding: float) -> float:
    """The value at x, or at the nearest point of the domain if that is within `rounding` of x."""
    value = term.value(x)
    if value < math.inf:
        return value
    backend = backend_of(x)
    nearest = term.proximal(x, backend.eps(x) ** 4)
    return nearest.value if backend.norm(nearest.point - x) <= rounding else math.inf
