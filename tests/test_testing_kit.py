"""The conformance checks catch terms that are wrong on purpose."""

import numpy as np
import pytest

import fbtn_core as fbtn
from fbtn_core.extend import Eigenform, Pieces
from fbtn_core.testing import check_prox, check_smooth


class Flawed(fbtn.Proximable):
    """The ℓ1 norm, with one part replaced."""

    def __init__(self, point=None, value=None, jacobian=None):
        self.point = point or (lambda v, gamma: np.sign(v) * np.maximum(abs(v) - gamma, 0))
        self.value = value or self.__call__
        self.action = jacobian or (lambda v, gamma, d: d * (abs(v) > gamma))

    def __call__(self, x):
        return float(np.abs(x).sum())

    def prox(self, v, gamma):
        point = self.point(v, gamma)
        return fbtn.Prox(point, self.value(point), lambda d: self.action(v, gamma, d))


def in_place(v, gamma):
    v -= np.clip(v, -gamma, gamma)
    return v


def at_kinks(wrong):
    return lambda v, gamma, d: wrong(d) if np.any(abs(v) == gamma) else d * (abs(v) > gamma)


def variant(parent, **methods):
    return type("Variant", (parent,), methods)


def diagonal_eigenform(self, v, gamma):
    p = fbtn.L1.proximal(self, v, gamma)
    return fbtn.Prox(p.point, p.value, p.jacobian, eigenform=lambda: Eigenform(np.ones_like(v)))


WRONG = {
    "optimality of the prox": Flawed(
        point=lambda v, gamma: np.sign(v) * np.maximum(abs(v) - gamma / 2, 0)
    ),
    "firm nonexpansiveness": Flawed(point=lambda v, gamma: 1.5 * v),
    "value": Flawed(value=lambda point: 0.0),
    "Jacobian against finite differences": Flawed(jacobian=lambda v, gamma, d: d),
    "Jacobian symmetry": Flawed(jacobian=at_kinks(lambda d: np.roll(d, 1))),
    r"Jacobian spectrum": Flawed(jacobian=at_kinks(lambda d: 2 * d)),
    "input untouched": Flawed(point=in_place),
    "dtype kept": Flawed(point=lambda v, gamma: (v - np.clip(v, -gamma, gamma)).astype(float)),
    "capability eigenform": variant(fbtn.L1, proximal=diagonal_eigenform)(),
    "capability conjugate": variant(fbtn.L1, conjugate=lambda self, u: (1.0, 0.0))(),
    "capability pieces": variant(fbtn.L1, pieces=lambda self: Pieces())(),
    "capability separable": variant(fbtn.L2Norm, blocks=lambda self: None)(),
    "capability rescalable": variant(fbtn.L1, restrict=lambda self, index, scale=None: self)(),
}


def test_the_flawless_version_passes():
    check_prox(Flawed(), 6)


@pytest.mark.parametrize("broken", WRONG)
def test_check_prox_names_the_flaw(broken):
    with pytest.raises(AssertionError, match=broken):
        check_prox(WRONG[broken], 6)


def test_check_prox_notices_a_result_left_on_the_host(strict):
    class Homebound(Flawed):
        def prox(self, v, gamma):
            return super().prox(strict.to_host(v), gamma)

    with pytest.raises(AssertionError, match="device kept"):
        check_prox(Homebound(), 6, backend=strict)


def square(x):
    return np.sum(x**2)


@pytest.mark.parametrize(
    ("broken", "f"),
    [
        ("gradient against differences", fbtn.Smooth(square, lambda x: x)),
        ("Hessian against differences", fbtn.Smooth(square, lambda x: 2 * x, lambda x, d: d)),
        ("convexity", fbtn.Smooth(lambda x: -square(x), lambda x: -2 * x)),
        ("Lipschitz bound", fbtn.Smooth(square, lambda x: 2 * x, lipschitz=1)),
    ],
)
def test_check_smooth_names_the_flaw(broken, f):
    with pytest.raises(AssertionError, match=broken):
        check_smooth(f, 4)
