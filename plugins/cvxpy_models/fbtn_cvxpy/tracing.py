"""Records what the reader computes from parameters, so that a later solve can redo just that.

A number or array that depends on parameters is `Live`, and NumPy's operations on it are noted on a
`Tape`. So is each decision that its value has made: if one no longer holds, the model is read anew.
While no tape records, a `Live` acts as its present value.
"""

from __future__ import annotations

import contextlib
import operator
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from typing import Any

import numpy as np
import scipy.sparse
from cvxpy.error import ParameterError

import fbtn_core as fbtn

_DESCRIPTIVE = {"shape", "size", "ndim", "dtype"}  # attributes that new values do not change


class Outdated(Exception):
    """The new values of the parameters make another program of the model."""


class Live:
    """`compute()`, which depends on these CVXPY `parameters`, by their ids."""

    __slots__ = ("__weakref__", "compute", "parameters", "value")

    def __init__(self, compute: Callable[[], Any], parameters: frozenset[int]) -> None:
        self.compute, self.parameters, self.value = compute, parameters, compute()

    def __array_ufunc__(self, ufunc: Any, method: str, *arguments: Any, **keywords: Any) -> Any:
        if "out" in keywords or method == "at":  # a write that no later solve would repeat
            return getattr(ufunc, method)(*map(fixed, arguments), **keywords)
        return live(getattr(ufunc, method), *arguments, **keywords)

    def __array_function__(self, function: Any, _: Any, arguments: Any, keywords: Any) -> Any:
        first, *others = arguments
        if function in (np.ndim, np.shape, np.size):
            return function(now(first))
        if isinstance(first, list | tuple):
            return live(lambda *items: function(items, *others, **keywords), *first)
        return live(function, *arguments, **keywords)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        found = getattr(self.value, name)
        if name in _DESCRIPTIVE:
            return found
        if not callable(found):
            return live(getattr, self, name)
        return lambda *given, **named: live(operator.methodcaller(name, *given, **named), self)

    def __len__(self) -> int:
        return len(self.value)

    def __bool__(self) -> bool:
        return bool(fixed(live(bool, self)))

    def __float__(self) -> float:
        return float(fixed(self))

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.array(fixed(self), dtype)

    def __getitem__(self, index: Any) -> Any:
        return live(operator.getitem, self, fixed(index))


def _forward(operation: Any) -> Callable[..., Any]:
    return lambda *operands: live(operation, *operands)


def _reflected(operation: Any) -> Callable[..., Any]:
    return lambda own, other: live(operation, other, own)


for _name in ("neg", "abs", "invert", "lt", "le", "gt", "ge", "eq", "ne"):
    setattr(Live, f"__{_name}__", _forward(getattr(operator, _name)))
for _name in ("add", "sub", "mul", "truediv", "pow", "matmul", "and", "or"):
    setattr(Live, f"__{_name}__", _forward(getattr(operator, f"__{_name}__")))
    setattr(Live, f"__r{_name}__", _reflected(getattr(operator, f"__{_name}__")))


class Tape:
    """Of the model with these CVXPY parameters."""

    def __init__(self, parameters: Iterable[Any]) -> None:
        self._given = {each.id: each for each in parameters}
        self._values = {key: _value_of(each).copy() for key, each in self._given.items()}
        self._steps: list[weakref.ref[Live]] = []  # those that nothing needs any more drop out
        self._guards: list[Live] = []
        self._pinned: set[int] = set()
        self._outputs: dict[int, tuple[Live, fbtn.Parameter]] = {}

    def recording(self) -> contextlib.AbstractContextManager[None]:
        return _recorded_on(self if self._given else None)

    def noted(self, step: Live) -> Live:
        self._steps.append(weakref.ref(step))
        return step

    def parameter_for(self, step: Live, use: str) -> fbtn.Parameter:
        if id(step) not in self._outputs:
            sources = "_".join(self._given[key].name() for key in sorted(step.parameters))
            taken, name = {each.name for _, each in self._outputs.values()}, f"{sources}_in_{use}"
            name += f"_{len(taken) + 1}" if name in taken else ""
            self._outputs[id(step)] = step, fbtn.Parameter(name, step.value)
        return self._outputs[id(step)][1]

    def replayed(self) -> dict[str, Any]:
        """The new values of FBTN's parameters, or else `Outdated`."""
        values = {key: _value_of(each) for key, each in self._given.items()}
        changed = {key for key in values if not _are_equal(values[key], self._values[key])}
        if not self._pinned.isdisjoint(changed):
            raise Outdated
        self._values |= dict.fromkeys(changed)  # if a step raises, they count as changed next time
        for reference in self._steps if changed else ():
            if (step := reference()) is not None and not step.parameters.isdisjoint(changed):
                step.value = step.compute()
        self._values |= {key: values[key].copy() for key in changed}
        outputs = self._outputs.values()
        return {each.name: step.value for step, each in outputs if step.parameters & changed}


_TAPE: ContextVar[Tape | None] = ContextVar("fbtn_cvxpy_tape", default=None)


@contextlib.contextmanager
def _recorded_on(tape: Tape | None) -> Iterator[None]:
    token = _TAPE.set(tape)
    try:
        yield
    finally:
        _TAPE.reset(token)


def unrecorded() -> contextlib.AbstractContextManager[None]:
    return _recorded_on(None)


def is_recording() -> bool:
    return _TAPE.get() is not None


def _value_of(parameter: Any) -> Any:
    value = parameter.value if parameter.sparse_idx is None else parameter.value_sparse
    if value is None:
        raise ParameterError(f"the parameter {parameter.name()} has no value")
    return value if scipy.sparse.issparse(value) else np.asarray(value)


def _are_equal(one: Any, other: Any) -> bool:
    if type(one) is not type(other) or np.shape(one) != np.shape(other):
        return False
    return not (one != other).nnz if scipy.sparse.issparse(one) else bool(np.all(one == other))


def now(item: Any) -> Any:
    return item.value if type(item) is Live else item


def is_live(*items: Any) -> bool:
    return Live in map(type, items)


def is_zero(values: Any) -> bool:
    """For all values of the parameters."""
    return not (is_live(values) or np.any(values))


def live(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    """The call, which is `Live` if any of the `arguments` is. It must not write to them."""
    if Live not in map(type, arguments):
        return function(*arguments, **keywords)
    keywords = {name: fixed(each) for name, each in keywords.items()}

    def compute() -> Any:
        return function(*[a.value if type(a) is Live else a for a in arguments], **keywords)

    if (tape := _TAPE.get()) is None:
        return compute()
    sources = [each.parameters for each in arguments if type(each) is Live]
    return tape.noted(Live(compute, sources[0].union(*sources[1:])))


def value_of(expression: Any) -> Any:
    """That of a constant CVXPY expression."""
    tape = _TAPE.get()
    if tape is None or not (parameters := expression.parameters()):
        return expression.value
    return tape.noted(Live(lambda: expression.value, frozenset(each.id for each in parameters)))


def fixed(item: Any) -> Any:
    """Its plain value. If that ever changes, the model is read anew."""
    if (tape := _TAPE.get()) is None or type(item) is not Live:
        return now(item)
    first = item.value.copy() if isinstance(item.value, np.ndarray) else item.value

    def check() -> None:
        if item.value is not first and not _are_equal(item.value, first):
            raise Outdated

    tape._guards.append(tape.noted(Live(check, item.parameters)))
    return item.value


def pin(*expressions: Any) -> None:
    """If any of their parameters changes, the model is read anew. With none given, any at all."""
    if tape := _TAPE.get():
        own = (each.id for expression in expressions for each in expression.parameters())
        tape._pinned.update(own if expressions else tape._given)


def uniform(values: Any) -> Any:
    """One number if all are the same, which the terms are faster with."""
    if (tape := _TAPE.get()) is None or not is_live(values):
        values = now(values)
    elif values.size > 1 and any(tape._given[key].size > 1 for key in values.parameters):
        return values  # they are the same only by chance
    return live(_first, values) if live(_is_uniform, values) else values


def _first(values: Any) -> float:
    return float(values.flat[0])


def _is_uniform(values: Any) -> bool:
    return bool((values == values.flat[0]).all())


def datum(item: Any, use: str) -> Any:
    """As a term takes it: an `fbtn.Parameter` if it is live."""
    tape = _TAPE.get()
    return tape.parameter_for(item, use) if tape and is_live(item) else now(item)


def built(term: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    use = "factor" if term is operator.mul else term.__name__
    named = {name: datum(each, name) for name, each in keywords.items()}
    return term(*[datum(each, use) for each in arguments], **named)


def times(factor: Any, term: Any) -> Any:
    return built(operator.mul, factor, term)
