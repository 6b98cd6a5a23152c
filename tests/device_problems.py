"""Problems of each kind, built from arrays that a function sends to some device."""

import numpy as np

import fbtn_core as fbtn
import fbtn_prox_cones as cones
import fbtn_prox_imaging as imaging
import fbtn_prox_matrix as matrices
import fbtn_prox_polyhedral as polyhedral

_rng = np.random.default_rng(0)
A, b = _rng.standard_normal((40, 12)), _rng.standard_normal(40)
Z, z = A + 1j * A[::-1], b + 1j * b[::-1]
IMAGE = np.kron(np.eye(2), np.ones((4, 4))) + 0.1 * _rng.standard_normal((8, 8))


def _updated(a):
    target = fbtn.Parameter("b", a(b))
    problem = fbtn.Problem(fbtn.LeastSquares(a(A), target), fbtn.L1(2))
    problem.solve()
    return problem.solve(b=a(b[::-1].copy()))


def _fit(a, g, **keywords):
    return fbtn.solve(fbtn.LeastSquares(a(A), a(b)), g, **keywords)


PROBLEMS = {
    "labels": lambda a: fbtn.solve(
        fbtn.Logistic(a(A), a(b > 0), intercept=True, sample_weight=a(abs(b))), fbtn.L1(1)
    ),
    "classes": lambda a: fbtn.solve(fbtn.Multinomial(a(A), a(np.arange(40) % 3)), fbtn.L1(2)),
    "cox": lambda a: fbtn.solve(fbtn.Cox(a(A), a(abs(b)), a(b > -1)), fbtn.L1(2)),
    "bounds": lambda a: _fit(a, fbtn.Box(a(np.full(12, -0.1)), np.full(12, 0.1))),
    "whole bounds": lambda a: _fit(a, fbtn.Box(a(np.zeros(12, int)), a(np.ones(12, int)))),
    "groups": lambda a: _fit(a, fbtn.GroupL2(a(np.arange(12) // 3), 4.0)),
    "parts": lambda a: _fit(a, fbtn.SeparableSum([(fbtn.L1(3), [0, 1]), (fbtn.Box(0, 1), [5])])),
    "simplex": lambda a: _fit(a, polyhedral.Simplex()),
    "power": lambda a: _fit(a, cones.Power(1.5, 3.0)),
    "exponential cone": lambda a: _fit(a, cones.ExponentialCone()),
    "terms": lambda a: _fit(a, fbtn.L1(1), terms=[(fbtn.Box(-0.1, 0.1), a(A[:4]))]),
    "pdhg": lambda a: _fit(a, None, terms=[(fbtn.L1(0.5), a(A[:4]))], method="pdhg"),
    "denoising": lambda a: fbtn.solve(
        fbtn.LeastSquares(None, a(IMAGE)), imaging.TotalVariation(0.1)
    ),
    "matrix": lambda a: fbtn.solve(fbtn.LeastSquares(None, a(A[:12])), matrices.NuclearNorm(2)),
    "complex": lambda a: fbtn.solve(fbtn.LeastSquares(a(Z), a(z)), fbtn.L1(4)),
    "parameter": _updated,
}


def single(array):
    """The array in 32 bits, as a device without float64 needs it."""
    return array.astype({"f": np.float32, "c": np.complex64}.get(array.dtype.kind, array.dtype))


def assert_solved(name, result, accuracy=1e-7):
    expected = PROBLEMS[name](np.asarray).objective
    assert result.converged and abs(result.objective - expected) <= accuracy * abs(expected)
