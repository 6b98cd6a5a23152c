"""Operators with shapes, orthogonal transforms, the identity link, and terms with only a prox."""

import re

import cvxpy as cp
import numpy as np
import pylops
import pyproximal
import pytest
import scipy.fft
import sigpy

import fbtn_core as fbtn
from fbtn_core.support import meter
from fbtn_core.testing import check_prox, check_smooth
from fbtn_prox_matrix import NuclearNorm, PSDCone


def optimum(objective, *constraints):
    return cp.Problem(cp.Minimize(objective), constraints).solve(solver="CLARABEL")


def shaped(M, takes, gives, **keywords):
    return fbtn.Operator(
        lambda x: (M @ x.ravel()).reshape(gives),
        lambda y: (M.conj().T @ y.ravel()).reshape(takes),
        takes,
        gives,
        **keywords,
    )


def cosines(shape, norm="ortho"):
    there, back = (lambda x, t=t: t(x, norm=norm) for t in (scipy.fft.dctn, scipy.fft.idctn))
    return fbtn.Operator(there, back, shape, shape)


def test_shapes_are_kept(rng):
    M, N, b = rng.standard_normal((30, 12)), rng.standard_normal((6, 12)), rng.standard_normal(30)
    w = rng.random(30)
    flat = fbtn.solve(fbtn.LeastSquares(M, b, sample_weight=w), terms=[(fbtn.L1(), N)])
    f = fbtn.LeastSquares(shaped(M, (3, 4), (5, 6)), b.reshape(5, 6), sample_weight=w.reshape(5, 6))
    result = fbtn.solve(f, terms=[(fbtn.L1(), shaped(N, (3, 4), (2, 3)))])
    np.testing.assert_allclose(result.x, flat.x.reshape(3, 4), atol=1e-6)
    np.testing.assert_allclose(result.duals[0], flat.duals[0].reshape(2, 3), atol=1e-6)
    check_smooth(f, (3, 4))
    alone = fbtn.solve(None, fbtn.L1(), terms=[(fbtn.Box(1, 2), shaped(N, (3, 4), (2, 3)))])
    assert alone.x.shape == (3, 4)


def test_operators_of_pylops_and_sigpy(rng):
    A, b = pylops.Smoothing2D((3, 3), (6, 7)), rng.standard_normal((6, 7))
    expected = fbtn.solve(fbtn.LeastSquares(A.todense(), b.ravel()), fbtn.L1(0.1)).x
    for data, x0, shape in [(b, None, (6, 7)), (b.ravel(), None, (42,)), (b.ravel(), b, (6, 7))]:
        x = fbtn.solve(fbtn.LeastSquares(A, data), fbtn.L1(0.1), x0).x
        np.testing.assert_allclose(x, expected.reshape(shape), atol=1e-5)
    terms = [(fbtn.L1(0.1), pylops.Gradient((6, 7), kind="forward"))]
    assert fbtn.solve(fbtn.LeastSquares(A, b), terms=terms).duals[0].shape == (2, 6, 7)

    image = b + 1j * rng.standard_normal((6, 7))
    shrunk = image * np.maximum(1 - 0.5 / abs(image), 0)
    for F in (sigpy.linop.FFT((6, 7)), pylops.signalprocessing.FFT2D((6, 7), norm="ortho")):
        x = fbtn.solve(fbtn.LeastSquares(F, F * image), fbtn.L1(0.5)).x
        np.testing.assert_allclose(x, shrunk, atol=1e-5)
    terms = [(fbtn.L1(0.1), sigpy.linop.FiniteDifference((6, 7)))]
    assert fbtn.solve(fbtn.LeastSquares(None, b), terms=terms).x.dtype == float


@pytest.mark.parametrize("h", [fbtn.L1(0.3), fbtn.Box(-0.3, 0.3)], ids=repr)
@pytest.mark.parametrize("stored", [False, True])
def test_an_orthogonal_c_is_found(h, stored, rng):
    W, M, b = cosines((4, 5)), rng.standard_normal((25, 20)), rng.standard_normal(25)
    dense = np.array([W.matvec(each) for each in np.eye(20)]).T
    expected = fbtn.solve(fbtn.LeastSquares(M, b), terms=[(h, dense)])
    f = fbtn.LeastSquares(M, b) if stored else fbtn.LeastSquares(shaped(M, (4, 5), 25), b)
    found, told = fbtn.solve(f, terms=[(h, W)]), fbtn.solve(f, fbtn.Orthogonal(h, W))
    assert "augmented_lagrangian" not in found.solvers
    for result in (found, told):
        assert result.objective == pytest.approx(expected.objective, rel=1e-7)
    np.testing.assert_allclose(found.duals[0].ravel(), expected.duals[0], atol=1e-3)
    assert fbtn.verify(f, None, found, terms=[(h, W)]).error <= 1e-8
    assert fbtn.solve(f, terms=[(h, W)], warm_start=found, max_iter=0).converged
    check_prox(fbtn.Orthogonal(h, W), (4, 5))


@pytest.mark.parametrize("background", [None, 0.5])
@pytest.mark.parametrize("level", [0.3, 50.0])
@pytest.mark.parametrize("penalty", [0.0, 0.4])
def test_the_identity_link(background, level, penalty, rng):
    A = rng.random((60, 8)) * (rng.random((60, 8)) < 0.6) + 0.01
    y, x = rng.poisson(level * A @ rng.random(8)), cp.Variable(8, nonneg=True)
    rate = A @ x + (background or 0)
    best = optimum(cp.sum(rate) - y @ cp.log(rate) + penalty * cp.sum(x))
    f = fbtn.Poisson(A, y, link="identity", offset=background)
    result = fbtn.solve(f, fbtn.NonNegative() + fbtn.L1(penalty))
    assert result.objective == pytest.approx(best, rel=1e-6)


def test_matrix_terms_take_a_flat_argument(rng):
    C, b, x = rng.standard_normal((12, 7)), rng.standard_normal(7), cp.Variable(7)
    best = optimum(cp.sum_squares(x - b) / 2 + 0.1 * cp.normNuc(cp.reshape(C @ x, (3, 4), "C")))
    result = fbtn.solve(fbtn.LeastSquares(None, b), terms=[(NuclearNorm(0.1, shape=(3, 4)), C)])
    assert result.objective == pytest.approx(best, rel=1e-6) and result.duals[0].shape == (3, 4)
    with pytest.raises(ValueError, match=r"has the shape \(2, 2\), but x has shape \(9,\)"):
        PSDCone(shape=(2, 2))(np.ones(9))


class OnlyProx(fbtn.Proximable):
    def __call__(self, x):
        return 2 * np.abs(x).sum()

    def prox(self, v, gamma):
        point = np.sign(v) * np.maximum(np.abs(v) - 2 * gamma, 0)
        return fbtn.Prox(point, self(point))


FOREIGN = [
    (OnlyProx(), fbtn.L1(2)),
    (pyproximal.L1(sigma=2), fbtn.L1(2)),
    (pyproximal.Box(-0.1, 0.2), fbtn.Box(-0.1, 0.2)),
    (pyproximal.EuclideanBall(0, 0.3), fbtn.L2Ball(0.3)),
    (pyproximal.L21(2, sigma=3), fbtn.GroupL2(np.arange(12) % 6, 3)),
    (pyproximal.Nuclear((3, 4), 2), NuclearNorm(2, shape=(3, 4))),
]


@pytest.mark.parametrize(("foreign", "own"), FOREIGN, ids=lambda term: type(term).__name__)
@pytest.mark.parametrize("how", ["auto", "panoc", "terms", "pdhg", "sum"])
def test_terms_with_only_a_prox(foreign, own, how, rng):
    f = fbtn.LeastSquares(rng.standard_normal((30, 12)), rng.standard_normal(30))
    C, method = rng.standard_normal((12, 12)) / 3, how if how in ("panoc", "pdhg") else "auto"

    def solved(term, method):
        if how in ("terms", "pdhg"):
            return fbtn.solve(f, terms=[(term, C)], method=method)
        return fbtn.solve(f, fbtn.L1(0.5) + term if how == "sum" else term, method=method)

    assert solved(foreign, method).objective == pytest.approx(solved(own, "auto").objective, 1e-6)


def test_panoc_needs_far_fewer_gradients_than_plain_steps(rng):
    A, b = rng.standard_normal((80, 60)) @ np.tri(60), rng.standard_normal(80)
    calls = []

    def gradient(x):
        calls.append(1)
        return A.T @ (A @ x - b)

    f = fbtn.Smooth(lambda x: np.sum((A @ x - b) ** 2) / 2, gradient)
    result = fbtn.solve(f, pyproximal.L1(sigma=0.5), np.zeros(60), method="panoc")
    with pytest.warns(fbtn.ConvergenceWarning):
        fbtn.solve(f, fbtn.L1(0.5), np.zeros(60), method="fbs", max_iter=3 * len(calls))
    assert result.objective == pytest.approx(
        fbtn.solve(fbtn.LeastSquares(A, b), fbtn.L1(0.5)).objective
    )


def test_progress_shows_while_one_iteration_lasts(monkeypatch, capsys, rng):
    clock, M = [0.0], rng.standard_normal((20, 20))

    def slowly(x):
        clock[0] += 0.15
        return M @ x

    monkeypatch.setattr(meter.time, "perf_counter", lambda: clock[0])
    f = fbtn.LeastSquares(fbtn.Operator(slowly, lambda y: M.T @ y, 20, 20), np.ones(20))
    fbtn.solve(f, terms=[(fbtn.L1(), np.tri(20))], progress=True)
    rows = capsys.readouterr().out.splitlines()[1:]
    times = [float(row.split()[-1]) for row in rows]
    assert times[-1] > 5 and max(np.diff(times)) <= 1


def test_a_norm_that_is_too_small_is_noticed(rng):
    M, b = rng.standard_normal((30, 20)), rng.standard_normal(30)
    terms = [(fbtn.L1(), np.diff(np.eye(20), axis=0))]
    f = fbtn.LeastSquares(shaped(M, 20, 30, norm=1.0), b)
    result = fbtn.solve(f, fbtn.Box(-1, 1), terms=terms, method="pdhg")
    expected = fbtn.solve(fbtn.LeastSquares(M, b), fbtn.Box(-1, 1), terms=terms)
    assert result.objective == pytest.approx(expected.objective, rel=1e-7)


def same(x):
    return x


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fbtn.Operator(same, None, 2, 2), "adjoint must be callable"),
        (lambda: fbtn.Operator(same, same, (2, 0), 2), "in_shape must be at least 1"),
        (lambda: fbtn.Operator(same, same, 2, 2, int), "dtype must be"),
        (lambda: fbtn.Operator(same, same, 2, 2) @ np.ones(3), "takes the shape (2,), not (3,)"),
        (
            lambda: fbtn.solve(
                fbtn.LeastSquares(fbtn.Operator(same, same, (2, 3), (3, 2)), np.ones((3, 2)))
            ),
            "forward returned the shape (2, 3), but out_shape is (3, 2)",
        ),
        (
            lambda: fbtn.LeastSquares(cosines((4,), None), np.ones(4)),
            "adjoint (rmatvec) of A is wrong",
        ),
        (
            lambda: fbtn.solve(
                fbtn.LeastSquares(fbtn.Operator(np.fft.fft, np.fft.ifft, 4, 4), np.ones(4))
            ),
            "returned complex numbers, but its dtype is real",
        ),
        (
            lambda: fbtn.LeastSquares(fbtn.Operator(lambda x: x * np.nan, same, 2, 2), np.ones(2)),
            "A contains NaN",
        ),
        (
            lambda: fbtn.solve(fbtn.Linear(np.ones((2, 3))), terms=[(fbtn.L1(), cosines((3, 2)))]),
            "takes the shape (3, 2), but x has shape (2, 3)",
        ),
        (lambda: fbtn.Orthogonal(fbtn.L1(), np.tri(3)), "W is not orthogonal"),
        (lambda: fbtn.Orthogonal(fbtn.L1(), np.eye(3, 4)), "W must be square"),
        (
            lambda: fbtn.Orthogonal(fbtn.L1(), cosines((4,), None)),
            "adjoint (rmatvec) of W is wrong",
        ),
        (lambda: fbtn.Poisson(np.eye(2), [1, 2], link="sqrt"), "link must be"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=re.escape(message)):
        call()
