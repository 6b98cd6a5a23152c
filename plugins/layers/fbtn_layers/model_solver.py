"""A CVXPY model as the solver of a layer. Its x is all the wanted variables, one after another."""

from __future__ import annotations

import math
import threading
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy

import fbtn_cvxpy
from fbtn_core.extend import Array, jacobian_entries
from fbtn_layers.batches import Arrays, Members
from fbtn_layers.problem_solver import ProblemSolver

_STEP, _ROUNDING = 1e-6, 1e-14  # of a value: for differences, and their noise
_NUDGE = 1e-11  # of a value: it takes a zero or a tie to the general case
_FAR, _AFFINE = 0.1, 1e-7  # the step that tests whether a translation is affine, and its error


class _Structure:
    """One reading of the model. `values` are lists with an array for each CVXPY parameter."""

    def __init__(self, translation: fbtn_cvxpy.Translation, values: Sequence[Array]) -> None:
        self._translation, self._first = translation, values
        self.solver = ProblemSolver(translation.problem)
        self.columns = np.concatenate([each.ravel() for each in translation.columns])
        self._constant: dict[int, Any] = {}  # the Jacobian in each parameter, where it is that

    def translate(self, values: Sequence[Array]) -> dict[str, Array] | None:
        found, patterns = self._translation.translate(values), self.solver.patterns
        return found and {
            name: each.tocsr()[patterns[name]] if name in patterns else np.asarray(each)
            for name, each in found.items()
        }

    def _flat(self, values: Sequence[Array]) -> Array | None:
        found = self.translate(values)
        return found and np.nan_to_num(_joined(found), posinf=0.0, neginf=0.0)

    def jacobian(self, values: Sequence[Array], k: int, general: Sequence[Array]) -> Any:
        """Of the flat translation in parameter k. `general` is a direction that keeps all signs."""
        if k not in self._constant:
            far = [a + _FAR * _size(a) * b for a, b in zip(self._first, general, strict=True)]
            here, there = (self._differences(each, k) for each in (self._first, far))
            is_constant = there is not None and abs(there - here).max() <= _AFFINE * abs(here).max()
            self._constant[k] = here if is_constant else None
        return self._differences(values, k) if self._constant[k] is None else self._constant[k]

    def _differences(self, values: Sequence[Array], k: int) -> Any:
        if (base := self._flat(values)) is None:
            return None

        def response(step: Array) -> Array | None:
            sides = []
            for sign in (1, -1):
                moved = values[k] + sign * step.reshape(values[k].shape)
                with np.errstate(all="ignore"):
                    found = self._flat([*values[:k], moved, *values[k + 1 :]])
                sides += [] if found is None else [sign * (found - base)]
            if not sides and np.count_nonzero(step) == 1:
                raise NotImplementedError(
                    f"the layer has no gradient in parameter {k}, since its value decides how the "
                    "model is read. Is it an exponent, or in a quad_form in a constraint?"
                )
            return np.mean(sides, axis=0) if sides else None

        steps = _STEP * np.maximum(abs(values[k]), _size(values[k])).ravel()
        entries = jacobian_entries(response, steps, _ROUNDING * abs(base))
        rows, columns, slopes = map(np.concatenate, zip(*entries, strict=True))
        return scipy.sparse.csc_array((slopes, (rows, columns)), (len(base), len(steps)))


class ModelSolver:
    """A row of evidence has x, and then the evidence of the structure that solved it."""

    def __init__(
        self, model: Any, parameters: Sequence[Any], variables: Sequence[Any], **keywords: Any
    ) -> None:
        self._described, self._keywords = (model, list(parameters), list(variables)), keywords
        self.shapes = {str(k): each.shape for k, each in enumerate(parameters)}
        self.x_shape: tuple[int, ...] = (sum(each.size for each in variables),)
        self._general = [_general_value(each, k) for k, each in enumerate(parameters)]
        self._structures: dict[int, _Structure] = {}
        self._lock = threading.Lock()
        self._read(self._general)  # so that a refusal comes at once

    def __reduce__(self) -> Any:
        return _rebuilt, (self._described, self._keywords)

    def _read(self, values: Sequence[Array]) -> int:
        number = max(self._structures, default=-1) + 1
        translation = fbtn_cvxpy.Translation(*self._described, values, **self._keywords)
        self._structures[number] = _Structure(translation, values)
        return number

    def _groups(self, members: Members) -> dict[int, list[tuple[int, Any, Arrays]]]:
        """By structure: each member, its values as they were taken, and their translation."""
        groups = defaultdict(list)
        for member in range(members.count):
            given = members.shared | {n: each[member] for n, each in members.stacked.items()}
            values = [np.asarray(given[name], float) for name in self.shapes]
            number, values, translated = self._placed(self._checked(values, member))
            groups[number].append((member, values, translated))
        return groups

    def _checked(self, values: list[Array], member: int) -> list[Array]:
        for parameter, value in zip(self._described[1], values, strict=True):
            sign = parameter.is_nonneg() - parameter.is_nonpos()
            if np.isnan(value).any() or (sign and (sign * value < 0).any()):
                fault = "contains NaN" if np.isnan(value).any() else "has the wrong sign"
                raise ValueError(f"parameter {parameter.name()} of member {member} {fault}")
        return values

    def _placed(self, values: list[Array]) -> tuple[int, Any, Any]:
        for number, structure in self._structures.items():
            if (found := structure.translate(values)) is not None:
                return number, values, found
            nudged = [a + _NUDGE * _size(a) * b for a, b in zip(values, self._general, strict=True)]
            if (found := structure.translate(nudged)) is not None:
                return number, nudged, found
        number = self._read(nudged)
        return number, nudged, self._structures[number].translate(nudged)

    def solve(self, members: Members) -> tuple[Array, dict[int, str]]:
        failures: dict[int, str] = {}
        with self._lock:
            groups, (size,) = self._groups(members), self.x_shape
            structures = {number: self._structures[number] for number in groups}
            width = max((each.solver.width for each in structures.values()), default=0)
            evidence = np.zeros((members.count, size + width))
            for number, group in groups.items():
                rows, columns = [each[0] for each in group], structures[number].columns
                own, failed = structures[number].solver.solve(_members([e[2] for e in group]))
                evidence[rows, :size] = own[:, columns] * (columns >= 0)
                evidence[rows, size : size + own.shape[1]] = own
                failures |= {rows[k]: cause for k, cause in failed.items()}
        return evidence, failures

    def vjp(self, members: Members, evidence: Array, v: Array, names: Sequence[str]) -> Arrays:
        totals = {name: np.zeros((members.count, math.prod(self.shapes[name]))) for name in names}
        with self._lock:
            for number, group in self._groups(members).items():
                structure, rows = self._structures[number], [each[0] for each in group]
                solver, columns = structure.solver, structure.columns
                tilts = np.zeros((len(rows), math.prod(solver.x_shape) + 1))
                np.add.at(tilts.T, columns, v[rows].T)
                own = _members([each[2] for each in group], stacks_all=True)
                found = solver.vjp(
                    own, evidence[rows, self.x_shape[0] :], tilts[:, :-1], [*solver.shapes]
                )
                flat = np.hstack(
                    [np.reshape(found[name], (len(rows), -1)) for name in solver.shapes]
                )
                for (member, values, _), gradient in zip(group, flat, strict=True):
                    for name in names:
                        jacobian = structure.jacobian(values, int(name), self._general)
                        totals[name][member] = gradient @ jacobian
        return {n: each if n in members.stacked else each.sum(axis=0) for n, each in totals.items()}


def _rebuilt(described: Any, keywords: Mapping[str, Any]) -> ModelSolver:
    return ModelSolver(*described, **keywords)


def _members(translations: Sequence[Arrays], stacks_all: bool = False) -> Members:
    shared, stacked = {}, {}
    for name, first in translations[0].items():
        if not stacks_all and all(np.array_equal(each[name], first) for each in translations[1:]):
            shared[name] = first
        else:
            stacked[name] = np.array([each[name] for each in translations])
    return Members(len(translations), shared, stacked)


def _joined(values: Arrays) -> Array:
    return np.concatenate([each.ravel() for each in values.values()])


def _size(value: Array) -> float:
    return float(np.mean(abs(np.nan_to_num(value, posinf=0.0, neginf=0.0)))) or 1.0


def _general_value(parameter: Any, seed: int) -> Array:
    """With no zeros and no ties, but with the parameter's attributes."""
    value = np.random.default_rng(seed).uniform(0.5, 1.0, parameter.shape)
    if parameter.ndim == 2 and parameter.is_symmetric() and parameter.size > 1:
        value = value + value.T + 2 * len(value) * np.eye(len(value))
    return np.asarray(-value if parameter.is_nonpos() or parameter.attributes["NSD"] else value)
