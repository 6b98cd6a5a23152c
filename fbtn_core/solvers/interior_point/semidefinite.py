"""Pairs of positive semidefinite matrices, with the scaling of Nesterov and Todd: S = W T W.

As in a second-order cone, the rows are links that S lets leave their level, and their multipliers
are -T. Turned to the eigenvectors of W, each entry has a compliance of its own. The symmetric
part of the rows then fills the upper triangle. The lower one has the rest, which must be zero.
"""

from __future__ import annotations

import math

import numpy as np

from fbtn_core.backends import NUMPY, Array
from fbtn_core.solvers.interior_point.pairs import Pairs, shifts_inside

_ROUNDING = 4e-16  # of the largest eigenvalue: the least that any other has
_CENTRED = 1e-13  # after a projection, the compliance lies between this and its inverse


class MatrixPairs(Pairs):
    """Matrices of one order. `links` has a row for each, with its entries among `link_count`."""

    to_boundary = 0.95

    def __init__(self, links: Array, link_count: int) -> None:
        order = math.isqrt(links.shape[1])
        self.links, self._link_count, self.count = links.ravel(), link_count, len(links) * order
        self._shape, self._identity = (len(links), order, order), np.eye(order)
        self._vectors = np.broadcast_to(self._identity, self._shape)
        self.is_upper = np.triu(np.ones((order, order), bool))
        self._lengths = np.where(self._identity, 1.0, math.sqrt(2))
        self._is_projected = False

    def _matrices(self, per_link: Array) -> Array:
        return symmetric(per_link[self.links].reshape(self._shape))

    def per_link(self, per_pair: Array) -> Array:
        total = np.zeros(self._link_count)
        total[self.links] = -per_pair
        return total

    def _set_multipliers(self, y: Array, t: Array) -> None:
        """Their skew part is that of the equalities, and stays."""
        skew = y[self.links] - self._matrices(y).ravel()
        y[self.links] = skew - t.ravel()

    def begin(self, excess: Array, y: Array, room: float) -> None:
        given = self._matrices(excess), self._matrices(-y)
        least = [_eigh(each)[0][:, 0] for each in given]
        triples = zip(given, least, shifts_inside(least[0], least[1], room), strict=True)
        self.s, self.t = (
            (each + (new - old)[:, None, None] * self._identity).ravel()
            for each, old, new in triples
        )
        self._set_multipliers(y, self.t)

    def project(self, excess: Array, y: Array) -> None:
        """The compliance is then what S takes of a change in the argument, over what T takes."""
        values, vectors = _eigh(self._matrices(excess + y))
        of_s, of_t = np.maximum(values, 0.0), np.maximum(-values, 0.0)
        self.s, self.t = (
            symmetric((vectors * each[:, None]) @ vectors.mT).ravel() for each in (of_s, of_t)
        )
        self._set_multipliers(y, self.t)
        of_s, of_t = (e[:, None] + e[:, :, None] + _CENTRED**2 for e in (of_s, of_t))
        self._compliance = np.clip(of_s / of_t, _CENTRED, 1 / _CENTRED)
        self._vectors, self._is_projected = vectors, True

    def turned_triangles(self, squares: Array, members: Array) -> Array:
        """The upper triangles of symmetric matrices, of which each of these cones has a stack."""
        turned = _congruent(self._vectors[members, None].mT, squares)
        upper = np.flatnonzero(self.is_upper)
        triangles = turned.reshape(*turned.shape[:2], -1).take(upper, axis=2)
        triangles *= self._lengths[self.is_upper]
        return triangles

    def turned(self, per_link: Array, back: bool = False) -> Array:
        per_link, given = per_link.copy(), per_link[self.links].reshape(self._shape)
        if not back:
            even = symmetric(given)
            turned = np.where(self.is_upper, _congruent(self._vectors.mT, even), given - even)
            per_link[self.links] = (self._lengths * turned).ravel()
            return per_link
        halves = given * self._lengths
        upper, lower = halves * self.is_upper, halves * ~self.is_upper
        whole = symmetric(_congruent(self._vectors, upper)) + (lower - lower.mT) / 2
        per_link[self.links] = whole.ravel()
        return per_link

    def linearise(self) -> Array:
        if not self._is_projected:
            self._scale()
        return -self.per_link((self._compliance * self.is_upper).ravel())

    def _scale(self) -> None:
        """W = RR', where R takes both S and T to the diagonal matrix of the `means`."""
        of_s, of_t = (_root(each.reshape(self._shape)) for each in (self.s, self.t))
        left, self._means, right = _svd(of_t.mT @ of_s)
        shrunk = self._means[:, None] ** -0.5
        self._root, self._inverse = of_s @ right.mT * shrunk, (of_t @ left * shrunk).mT
        self._vectors, sizes, _ = _svd(self._root)
        self._compliance = (sizes[:, None] * sizes[:, :, None]) ** 2

    def centred(self, mu: float, ds: Array, dt: Array) -> Array:
        ds, dt, means = ds.reshape(self._shape), dt.reshape(self._shape), self._means
        product = _congruent(self._inverse, ds) @ _congruent(self._root.mT, dt)
        wanted = 2 * (mu * self._identity - symmetric(product))
        quotient = wanted / (means[:, None] + means[:, :, None])
        return symmetric(_congruent(self._root, quotient)).ravel() - self.s

    def follow(self, target: Array, dy: Array) -> tuple[Array, Array]:
        dt, vectors = self._matrices(-dy), self._vectors
        give = _congruent(vectors, self._compliance * _congruent(vectors.mT, dt))
        return target - symmetric(give).ravel(), dt.ravel()

    def steepness(self, values: Array, change: Array) -> float:
        """By the least eigenvalue of the change, seen from where the values are the identity."""
        view = self._inverse if values is self.s else self._root.mT
        seen = _congruent(view / np.sqrt(self._means[:, :, None]), change.reshape(self._shape))
        return -float(NUMPY.decompose(lambda: (np.linalg.eigvalsh(seen),))[0].min())


def symmetric(matrices: Array) -> Array:
    return (matrices + matrices.mT) / 2


def _congruent(factors: Array, matrices: Array) -> Array:
    return factors @ matrices @ factors.mT


def _eigh(matrices: Array) -> tuple[Array, ...]:
    return NUMPY.decompose(lambda: tuple(np.linalg.eigh(matrices)))


def _svd(matrices: Array) -> tuple[Array, ...]:
    return NUMPY.decompose(lambda: tuple(np.linalg.svd(matrices)))


def _root(matrices: Array) -> Array:
    values, vectors = _eigh(matrices)
    return vectors * np.sqrt(np.maximum(values, _ROUNDING * values[:, -1:]))[:, None]
