"""Reads CVXPY's affine atoms."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Hashable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse
from cvxpy.atoms.affine import binary_operators, wraps
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.diag import diag_mat, diag_vec
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.trace import Trace
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.vstack import Vstack

from fbtn_core.extend import Array
from fbtn_cvxpy.affine import Affine, Product, selection
from fbtn_cvxpy.tracing import fixed, is_live, live, value_of

# Each entry of these is an entry of an argument, or zero.
_REARRANGING = (
    index,
    special_index,
    cp.reshape,
    cp.transpose,
    Hstack,
    Vstack,
    Concatenate,
    Promote,
    cp.broadcast_to,
    diag_vec,
    diag_mat,
    cp.upper_tri,
    cp.conj,
    cp.real,
    wraps.Wrap,
)
_SAMPLED_ENTRIES = 16  # of a matrix, to find its equals


def numbering(shape: tuple[int, ...]) -> Array:
    return np.arange(math.prod(shape)).reshape(shape)


def constant(expression: Any, shape: tuple[int, ...] | None = None) -> Array:
    """The value of a constant expression, flat, and broadcast to `shape`."""
    return live(_flat, value_of(expression), shape)


def _flat(value: Any, shape: tuple[int, ...] | None) -> Array:
    dense = np.asarray(value.toarray() if scipy.sparse.issparse(value) else value, dtype=float)
    return np.ravel(dense if shape is None else np.broadcast_to(dense, shape))


class Products:
    """Gives one `Product` for all that are equal, however often the user wrote it."""

    def __init__(self) -> None:
        self._known: dict[Hashable, list[Product]] = defaultdict(list)

    def of(self, data: Any, operand: Affine) -> Affine:
        if is_live(data):
            return Product(data, operand.size // data.shape[1], operand.linear()).shifted(
                operand.offset
            )
        if sparse := scipy.sparse.issparse(data):
            data = data.astype(float, copy=False)
        else:
            data = np.asarray(data, dtype=float)
            if data.shape[1] == 1 and np.all(data == 1):  # how CVXPY broadcasts a row
                return operand.take(np.tile(np.arange(operand.size), len(data)))
        entries = data.data if sparse else data.flat
        sample = entries[:: len(entries) // _SAMPLED_ENTRIES + 1].tobytes()
        alike = self._known[sparse, data.shape, sample, operand.fingerprint()]
        product = next((each for each in alike if _equal(each.data, data)), None)
        if product is None:
            alike.append(product := Product(data, operand.size // data.shape[1], operand.linear()))
        return product.shifted(operand.offset)


def _equal(one: Any, other: Any) -> bool:
    if scipy.sparse.issparse(one):
        return one is other or (one != other).nnz == 0
    return one is other or np.array_equal(one, other)


def read_affine(atom: Any, read: Callable[[Any], Affine], products: Products) -> Affine:
    """The atom, given a way to `read` its arguments."""

    def spread(argument: Any) -> Affine:
        if argument.shape == atom.shape:
            return read(argument)
        return read(argument).take(np.broadcast_to(numbering(argument.shape), atom.shape).ravel())

    first, last = atom.args[0], atom.args[-1]
    if isinstance(atom, _REARRANGING):
        return _rearranged(atom, read)
    if isinstance(atom, AddExpression):
        return Affine.total(list(map(spread, atom.args)))
    if isinstance(atom, NegExpression):
        return read(first).scaled(np.full(atom.size, -1.0))
    if isinstance(atom, cp.multiply):
        factor, operand = (first, last) if first.is_constant() else (last, first)
        return spread(operand).scaled(constant(factor, atom.shape))
    if isinstance(atom, binary_operators.DivExpression):
        return spread(first).scaled(constant(last, atom.shape), np.divide)
    if isinstance(atom, Sum):
        return read(first).mapped(
            selection(groups_along(first.shape, atom.axis), atom.size).T.tocsr()
        )
    if isinstance(atom, Trace) and first.ndim == 2:
        return read(first).mapped(scipy.sparse.eye_array(first.shape[0]).reshape((1, -1)).tocsr())
    if isinstance(atom, binary_operators.MulExpression) and {first.ndim, last.ndim} <= {1, 2}:
        if first.is_constant():
            return products.of(live(_as_rows, value_of(first)), read(last))
        swapped = products.of(
            live(_as_rows, value_of(last).T), read(first).take(_transposing(first.shape))
        )
        return swapped.take(_transposing(atom.shape[::-1]))
    return _by_gradient(atom, read)


def groups_along(shape: tuple[int, ...], axis: Any) -> Array:
    """For each entry, the entry that it goes into when `axis` is reduced."""
    axes = range(len(shape)) if axis is None else np.atleast_1d(axis) % len(shape)
    kept = tuple(1 if k in axes else length for k, length in enumerate(shape))
    return np.broadcast_to(numbering(kept), shape).ravel()


def _as_rows(data: Any) -> Any:
    return data.reshape((1, -1)) if data.ndim == 1 else data


def _transposing(shape: tuple[int, ...]) -> Array:
    return numbering(shape).T.ravel()


def _rearranged(atom: Any, read: Callable[[Any], Affine]) -> Affine:
    """Applies the atom to the positions of the entries, counted from one."""
    starts = np.cumsum([1] + [each.size for each in atom.args])
    positions = [
        start + numbering(each.shape) for start, each in zip(starts, atom.args, strict=False)
    ]
    moved = atom.numeric(positions)
    moved = np.ravel(moved.toarray() if scipy.sparse.issparse(moved) else moved).astype(int)
    return Affine.total(
        [
            read(each).take(np.where(moved < end, moved - start, -1))
            for each, start, end in zip(atom.args, starts, starts[1:], strict=False)
        ]
    )


def _by_gradient(atom: Any, read: Callable[[Any], Affine]) -> Affine:
    """Any other affine atom. CVXPY's gradients count entries by columns."""
    stand_ins = [
        cp.Constant(fixed(value_of(each)))
        if each.is_constant()
        else cp.Variable(each.shape, value=np.zeros(each.shape))
        for each in atom.args
    ]
    twin = atom.copy(stand_ins)
    parts, gradients = [Affine({}, constant(twin))], twin.grad
    for argument, stand_in in zip(atom.args, stand_ins, strict=True):
        if not argument.is_constant():
            gradient = gradients[stand_in]
            matrix = scipy.sparse.csr_array(gradient.T if np.ndim(gradient) else [[gradient]])
            by_columns = read(argument).take(_transposing(argument.shape)).mapped(matrix)
            parts.append(by_columns.take(_transposing(atom.shape[::-1])))
    return Affine.total(parts)
