"""`check_smooth`: the properties that every smooth term must have."""

from __future__ import annotations

import math

import numpy as np

from fbtn_core.backends import Array, Backend, use_backend
from fbtn_core.smooth.base import Point, SmoothTerm, checked_smooth
from fbtn_core.testing.gradients import check_gradients
from fbtn_core.testing.harness import Caller, as_backend, as_shape, require, require_close

_STEP = 1e-6


def check_smooth(
    f: SmoothTerm,
    shape: int | tuple[int, ...],
    *,
    backend: str | Backend | None = None,
    seed: int = 0,
) -> None:
    """Check a smooth term on random points of this shape, skipping those outside its domain.

    Covers the gradient and the Hessian against differences, convexity, symmetry, each declared
    capability, and that dtype and device are kept and inputs left untouched. If it was built
    with `Parameter` objects, also the gradient in each of them.

    Raises
    ------
    AssertionError
        Naming the broken property.
    """
    f, shape, caller = checked_smooth("f", f), as_shape(shape), Caller(as_backend(backend))
    rng = np.random.default_rng(seed)
    normal = [0.5 * rng.standard_normal(shape) for _ in range(3)]
    with use_backend(caller.backend), np.errstate(all="ignore"):
        trials = [*normal, *(0.1 + np.abs(x) for x in normal)]
        points = [x for x in trials if math.isfinite(caller.call("the value", f, x))]
        require(points, "value", "f is not finite at any trial point")
        for x in points:
            _check_derivatives(f, caller, x, rng)
        single = Caller(caller.backend, "float32")
        single.array("the gradient", f.gradient, points[0])
        single.array("the Hessian's action", f.hessian(single.send(points[0])), points[0])
        first, last = (caller.send(x.ravel()) for x in (points[0], points[-1]))
        ready = f.to(caller.backend, "float64").for_shape(shape, first)
        _check_capabilities(ready, ready.at(first), ready.at(last), caller, rng)
    check_gradients(f, shape, rng)


def _check_derivatives(f: SmoothTerm, caller: Caller, x: Array, rng: np.random.Generator) -> None:
    d, e = rng.standard_normal((2, *x.shape))
    gradient = caller.array("the gradient", f.gradient, x)
    ahead, behind = (caller.call("the value", f, x + sign * _STEP * d) for sign in (1, -1))
    scale = float(np.linalg.norm(gradient) * np.linalg.norm(d)) + 1e-3 * abs(ahead)
    require_close(
        np.vdot(gradient, d),
        (ahead - behind) / (2 * _STEP),
        "gradient against differences",
        1e-5,
        scale,
    )
    hessian = caller.call("the Hessian", f.hessian, x)
    along_d, along_e = (caller.array("the Hessian's action", hessian, each) for each in (d, e))
    ahead, behind = (
        caller.array("the gradient", f.gradient, x + sign * _STEP * d) for sign in (1, -1)
    )
    scale = 1e-3 * float(np.abs(gradient).max())
    require_close(
        along_d, (ahead - behind) / (2 * _STEP), "Hessian against differences", 1e-4, scale
    )
    size = float(np.linalg.norm(along_d) * np.linalg.norm(e)) + scale
    require_close(np.vdot(along_d, e), np.vdot(d, along_e), "Hessian symmetry", 1e-5, size)
    require(np.vdot(d, along_d) >= -1e-6 * size, "convexity", "the Hessian has negative curvature")


def _check_capabilities(
    f: SmoothTerm, point: Point, other: Point, caller: Caller, rng: np.random.Generator
) -> None:
    backend, hessian = caller.backend, point.hessian
    host, d = backend.to_host, caller.send(rng.standard_normal(hessian.size))
    middle, blended = f.at((point.x + other.x) / 2), point.blend(other, 0.5)
    require_close(
        host(blended.gradient),
        host(middle.gradient),
        "capability blend",
        1e-7,
        backend.largest(point.gradient),
    )
    if f.quadratic:
        require_close(host(other.hessian.apply(d)), host(hessian.apply(d)), "capability quadratic")
    if f.lipschitz is not None:
        norm = max(each.hessian.norm_estimate(30) for each in (point, other))
        require(
            norm <= f.lipschitz * (1 + 1e-5),
            "Lipschitz bound",
            f"the Hessian's norm is at least {norm:.6g}",
        )
    if f.has_conjugate:
        scale = abs(point.value)
        require_close(
            point.dual_slack(1.0), 0.0, "capability conjugate (no slack at t = 1)", 1e-8, scale
        )
        for x in (other, middle):  # weak duality, with f + t∇f'(·) as the problem
            bound = (
                point.value
                - point.dual_slack(0.5)
                + 0.5 * backend.dot(point.gradient, x.x - point.x)
            )
            require(
                x.value >= bound - 1e-8 * scale,
                "capability conjugate",
                "Fenchel's inequality fails",
            )
    index = backend.from_host(np.arange(0, hessian.size, 2))
    scaling = caller.send(rng.uniform(0.5, 2, index.shape[0]))
    block, short = hessian.restrict(index, scaling), backend.take(d, index)
    expected = host(
        scaling
        * backend.take(hessian.apply(backend.scatter(hessian.size, index, scaling * short)), index)
    )
    require_close(host(block.apply(short)), expected, "capability restrict", 1e-5)
    require_close(host(block.dense() @ short), expected, "capability dense", 1e-5)
    if block.root_rows is not None:
        require_close(
            host((block.root() @ short) @ block.root()), expected, "capability root", 1e-5
        )
    if block.sparse_work() < math.inf:
        require_close(block.sparse() @ host(short), expected, "capability sparse", 1e-5)
