"""A smooth term made of the user's own functions."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Self

from fbtn_core import inputs
from fbtn_core.backends import Array, Backend, backend_of, namespace
from fbtn_core.linalg.curvature import Action, Curvature
from fbtn_core.linalg.real_form import complex_array, real_parts
from fbtn_core.prox.base import Shape, flat
from fbtn_core.smooth.base import Point, SmoothTerm
from fbtn_core.support.lazy import lazy
from fbtn_core.support.meter import check_time

_STEP_RETRIES = 5  # each changes the difference step a thousandfold


class Smooth(SmoothTerm):
    """A convex function given by callables. Pass ``x0`` to `solve`, to fix the shape of x.

    Parameters
    ----------
    value : callable
        ``x -> float``. NaN or inf marks a point outside the domain.
    gradient : callable, optional
        ``x -> array`` of the shape of x. If ``x0`` is a PyTorch tensor or a JAX array it may be
        left out: that library then differentiates `value`, for the Hessian's products too.
    hvp : callable, optional
        ``(x, d) -> Hd``. Without it, differences of gradients are used.
    lipschitz : float, optional
        A bound on the Hessian's norm. One that is too small is noticed and raised.
    """

    trusted = False
    guest: Backend | None = None  # whose arrays the callables take, if not those of the solve

    def __init__(
        self,
        value: Callable[[Array], float],
        gradient: Callable[[Array], Array] | None = None,
        hvp: Callable[[Array, Array], Array] | None = None,
        lipschitz: float | None = None,
    ) -> None:
        optional = {"gradient": gradient, "hvp": hvp}
        self.functions: dict[str, Any] = {"value": value}
        self.functions |= {name: each for name, each in optional.items() if each is not None}
        for name, function in self.functions.items():
            if not callable(function):
                raise TypeError(f"{name} must be callable, not {type(function).__name__}")
        self.lipschitz = None if lipschitz is None else inputs.nonnegative("lipschitz", lipschitz)

    def real_form(self, shape: Shape) -> Self:
        """The callables get a complex x. The gradient is that in Re x plus i times that in Im x."""
        pairs = self.functions.items()
        return self.replaced(functions={name: partial(_joined, name, each) for name, each in pairs})

    def for_shape(self, shape: Shape, like: Array) -> Self:
        functions = self.functions
        if "gradient" not in functions:
            gradient, hvp = (self.guest or backend_of(like)).derivatives(functions["value"])
            functions = {"gradient": gradient, "hvp": hvp} | functions
        return self.replaced(shape=shape, functions=functions)

    def at(self, x: Array) -> Point:
        return _CustomPoint(self, x)

    def _call(self, name: str, *vectors: Array) -> Array:
        """Call the user's function on copies, and return a flat copy of its answer."""
        check_time()
        x = vectors[0]
        backend = backend_of(x)
        copies = [backend.xp.reshape(each, self.shape, copy=True) for each in vectors]
        answer = self.functions[name](
            *(map(self.guest.from_host, copies) if self.guest else copies)
        )
        answer = inputs.as_real(f"the result of {name}", answer)
        shape, wanted = tuple(answer.shape), () if name == "value" else self.shape or ()
        if shape != wanted and not math.prod(shape) == math.prod(wanted) == 1:
            raise ValueError(f"{name} returned shape {shape}, but must return shape {wanted}")
        return +flat(backend.adopt(answer, backend_of(answer), backend.precision(x) or "float64"))


def _joined(name: str, function: Callable[..., Any], *vectors: Array) -> Any:
    answer = function(*map(complex_array, vectors))
    if name != "value":
        return real_parts(f"the result of {name}", answer)
    return answer.real if inputs.is_complex(answer) else answer


class _CustomPoint(Point):
    term: Smooth

    @lazy
    def value(self) -> float:
        return float(self.term._call("value", self.x)[0])

    @lazy
    def gradient(self) -> Array:
        return self.term._call("gradient", self.x)

    @lazy
    def hessian(self) -> Curvature:
        if "hvp" in self.term.functions:
            return Action(lambda d: self.term._call("hvp", self.x, d), self.x)
        return Action(self._difference, self.x)

    def _difference(self, d: Array) -> Array:
        """A central difference of gradients, with a step that neither overflows nor drowns."""
        backend = backend_of(d)
        length, eps = backend.norm(d), backend.eps(d)
        if length == 0:
            return namespace(d).zeros_like(d)
        step = eps ** (1 / 3) * (backend.norm(self.x) or 1.0) / length
        usable = namespace(d).zeros_like(d)
        for _ in range(_STEP_RETRIES):
            ahead, behind = (
                self.term._call("gradient", self.x + sign * step * d) for sign in (1, -1)
            )
            change = backend.norm(ahead - behind)
            if not math.isfinite(change):
                step /= 1000
                continue
            usable = (ahead - behind) / (2 * step)
            if change > math.sqrt(eps) * backend.norm(ahead):
                break
            step *= 1000
        return usable
