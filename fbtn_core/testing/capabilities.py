"""Checks the optional structure that a nonsmooth term declares."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from fbtn_core.backends import NUMPY, Array, Pieces
from fbtn_core.prox.base import Growth, StructuredTerm
from fbtn_core.testing.harness import Caller, require, require_close


def check_capabilities(
    g: StructuredTerm,
    caller: Caller,
    samples: Sequence[tuple[Array, float]],
    rng: np.random.Generator,
) -> None:
    for shaped, gamma in samples:
        v = shaped.ravel()
        _check_eigenform(g, caller, v, gamma, rng)
        _check_pieces(g, caller, v, gamma)
        _check_norms(g, caller, v, gamma)
        if caller.backend is NUMPY:
            _check_as_terms(g, v, gamma)
        if g.separable:
            _check_restriction(g, caller, v, gamma, rng)
        else:
            _check_entries(g, caller, v, gamma, rng)
        if g.growth is not Growth.UNKNOWN:
            _check_conjugate(g, caller, v, gamma)
        if g.finite:
            require(
                math.isfinite(g.value(caller.send(v))),
                "capability finite",
                "the value is not finite",
            )


def _point(g: StructuredTerm, caller: Caller, v: Array, gamma: float) -> Array:
    return caller.array("the prox point", lambda sent: g.proximal(sent, gamma).point, v)


def _check_eigenform(
    g: StructuredTerm, caller: Caller, v: Array, gamma: float, rng: np.random.Generator
) -> None:
    backend, prox = caller.backend, g.proximal(caller.send(v), gamma)
    if prox.eigenform is None:
        return
    d, factor = caller.send(rng.standard_normal(v.shape)), prox.eigenform.thin
    on_support = factor.expand(factor.values * factor.reduce(backend.take(d, factor.support)))
    product = backend.to_host(backend.scatter(v.size, factor.support, on_support))
    require_close(
        product, backend.to_host(prox.jacobian(d)), "capability eigenform (P = BB')", 1e-7, 1.0
    )
    require_close(
        backend.norm(prox.eigenform.rotate(d)),
        backend.norm(d),
        "capability eigenform (W orthogonal)",
    )


def _check_as_terms(g: StructuredTerm, v: Array, gamma: float) -> None:
    if (pairs := g.as_terms(v)) is None:
        return
    for x in (v, g.proximal(v, gamma).point):
        total, rounding = 0.0, 1e-12 * float(np.abs(v).max() + np.abs(x).max())
        for h, matrix in pairs:
            image = x if matrix is None else matrix @ x
            inside = h.proximal(image, 1e-16).point
            total += h.value(inside) if np.abs(inside - image).max() <= rounding else math.inf
        agrees = math.isclose(total, g.value(x), rel_tol=1e-8, abs_tol=1e4 * rounding)
        require(agrees, "capability as_terms", f"they sum to {total} where g is {g.value(x)}")


def _check_restriction(
    g: StructuredTerm, caller: Caller, v: Array, gamma: float, rng: np.random.Generator
) -> None:
    backend, blocks = caller.backend, g.blocks()
    labels = np.arange(v.size) if blocks is None else backend.to_host(blocks.labels)
    chosen = rng.random(labels.max() + 1) < 0.5
    chosen[labels[0]] = True
    index = np.flatnonzero(chosen[labels])
    expected, size = _point(g, caller, v, gamma)[index], float(np.abs(v).max())
    restricted = g.restrict(backend.from_host(index))
    require_close(
        _point(restricted, caller, v[index], gamma), expected, "capability separable", 1e-8, size
    )
    if not g.rescalable:
        return
    # With z -> g(s z), a step γ from v/s lands on the step γ s² from v, over s.
    scale = rng.choice([0.5, 4.0], labels.max() + 1)[labels[index]]
    by_scale = {s: _point(g, caller, v, gamma * s * s)[index] / s for s in (0.5, 4.0)}
    rescaled = g.restrict(backend.from_host(index), caller.send(scale))
    expected = np.where(scale == 0.5, by_scale[0.5], by_scale[4.0])
    require_close(
        _point(rescaled, caller, v[index] / scale, gamma),
        expected,
        "capability rescalable",
        1e-8,
        size,
    )


def _check_entries(
    g: StructuredTerm, caller: Caller, v: Array, gamma: float, rng: np.random.Generator
) -> None:
    point = _point(g, caller, v, gamma)
    # Entries that the prox sets to zero may be held there without changing it.
    index = np.flatnonzero((point != 0) | (rng.random(v.size) < 0.5) | (np.arange(v.size) == 0))
    part = g.on_entries(caller.backend.from_host(index))
    if part is not None:
        found, size = _point(part, caller, v[index], gamma), float(np.abs(v).max())
        require_close(found, point[index], "capability on_entries", 1e-8, size)


def _check_conjugate(g: StructuredTerm, caller: Caller, v: Array, gamma: float) -> None:
    broken, point = "capability conjugate", _point(g, caller, v, gamma)
    subgradient, value = (v - point) / gamma, g.value(caller.send(point))
    energy = abs(value) + float(v @ v) / gamma
    t, conjugate = g.conjugate(caller.send(subgradient))
    require_close(t, 1.0, f"{broken} (a subgradient lies in its domain)", 1e-7)
    require_close(
        conjugate, subgradient @ point - value, f"{broken} (Fenchel's equality)", 1e-7, energy
    )
    t, conjugate = g.conjugate(caller.send(10 * v))
    require(
        0 < t <= 1 and (t == 1 or g.growth is Growth.LINEAR),
        broken,
        f"the scale {t} contradicts its growth",
    )
    for step in (1.0, 1e4):  # prox points far along u come closest to the supremum
        far = _point(g, caller, step * t * 10 * v, step)
        attained = t * 10 * v @ far - g.value(caller.send(far))
        require(
            conjugate >= attained - 1e-7 * step * (energy + abs(attained)),
            broken,
            "Fenchel's inequality fails",
        )


def _on_host(caller: Caller, setting: Array | float) -> Array | float:
    return setting if isinstance(setting, float) else caller.backend.to_host(setting)


def _prox_of_pieces(pieces: Pieces, caller: Caller, v: Array, gamma: float) -> Array:
    lower, upper, kink, left, right, ridge = (_on_host(caller, field) for field in pieces)
    above, below = ((v - gamma * slope) / (1 + gamma * ridge) for slope in (right, left))
    return np.clip(np.clip(kink, above, below), lower, upper)


def _check_pieces(g: StructuredTerm, caller: Caller, v: Array, gamma: float) -> None:
    if (pieces := g.pieces()) is not None:
        expected, size = _prox_of_pieces(pieces, caller, v, gamma), float(np.abs(v).max())
        require_close(_point(g, caller, v, gamma), expected, "capability pieces", 1e-8, size)


def _check_norms(g: StructuredTerm, caller: Caller, v: Array, gamma: float) -> None:
    form, blocks = g.pieces_and_norms(), g.blocks()
    if form is None or blocks is None:
        return
    labels, ridge = caller.backend.to_host(blocks.labels), _on_host(caller, form[0].ridge)
    inner = _prox_of_pieces(form[0], caller, v, gamma)
    norms = np.sqrt(np.bincount(labels, inner * inner))[labels]
    weights = np.broadcast_to(_on_host(caller, form[1]), blocks.count)[labels]
    kept = np.maximum(norms - gamma * weights / (1 + gamma * ridge), 0.0)
    expected, size = inner * kept / np.where(norms > 0, norms, 1.0), float(np.abs(v).max())
    require_close(_point(g, caller, v, gamma), expected, "capability pieces_and_norms", 1e-8, size)
