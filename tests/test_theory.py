"""What the paper proves about the envelope and Algorithm 1, and its misprints."""

import itertools

import numpy as np
import pytest

import fbtn_core as fbtn
from fbtn_core.linalg.cg import conjugate_gradient
from fbtn_core.linalg.cholesky import Cholesky
from fbtn_core.linalg.curvature import Dense
from fbtn_core.linalg.newton import solve_reduced

N = 12
PENALTIES = {
    "l1": fbtn.L1(2.0),
    "groups": fbtn.GroupL2(np.arange(N) // 3, 3.0),
    "box": fbtn.Box(-0.1, 0.2),
}


@pytest.fixture(params=itertools.product(["squares", "logistic"], PENALTIES), ids="-".join)
def problem(request, rng):
    loss, penalty = request.param
    A, b = rng.standard_normal((30, N)), rng.standard_normal(30)
    norm = np.linalg.norm(A, 2) ** 2
    f, lipschitz = (
        (fbtn.LeastSquares(A, b), norm)
        if loss == "squares"
        else (fbtn.Logistic(A, b > 0), norm / 4)
    )
    return f, PENALTIES[penalty], lipschitz


def test_sandwich_inequalities(problem, rng):
    f, g, lipschitz = problem
    gamma = 0.8 / lipschitz
    envelope = fbtn.Envelope(f, g, gamma)
    for x in 0.1 * rng.standard_normal((20, N)):
        T = g.prox(x - gamma * f.gradient(x), gamma).point
        step = np.sum((x - T) ** 2) / (2 * gamma)
        assert envelope.value(x) <= f(x) + g(x) - step + 1e-12
        assert f(T) + g(T) <= envelope.value(x) - (1 - gamma * lipschitz) * step + 1e-12


def test_the_envelope_has_the_minimiser_and_minimum_of_the_problem(problem):
    f, g, lipschitz = problem
    result, envelope = fbtn.solve(f, g, tol=1e-12), fbtn.Envelope(f, g, 0.5 / lipschitz)
    assert envelope.value(result.x) == pytest.approx(result.objective, rel=1e-12)
    np.testing.assert_allclose(envelope.gradient(result.x), 0, atol=1e-9)


def test_gradient_against_differences(problem, backend, rng):
    f, g, lipschitz = problem
    envelope, (x, d) = fbtn.Envelope(f, g, 0.9 / lipschitz), 0.2 * rng.standard_normal((2, N))
    ahead, behind = (envelope.value(backend.from_host(x + h * d)) for h in (1e-6, -1e-6))
    gradient = backend.to_host(envelope.gradient(backend.from_host(x)))
    assert gradient @ d == pytest.approx((ahead - behind) / 2e-6, rel=1e-6)


def test_hessian_against_differences(problem, rng):
    """Fails if the product lacks its 1/γ, as printed. At a solution no third derivative enters."""
    f, g, lipschitz = problem
    envelope = fbtn.Envelope(f, g, 0.9 / lipschitz)
    x = fbtn.solve(f, g, tol=1e-12).x
    d = rng.standard_normal(N)
    difference = (envelope.gradient(x + 1e-6 * d) - envelope.gradient(x - 1e-6 * d)) / 2e-6
    np.testing.assert_allclose(envelope.hessian(x)(d), difference, rtol=1e-5, atol=1e-6)


def test_the_hessian_is_symmetric_with_spectrum_between_zero_and_one_over_gamma(problem, rng):
    f, g, lipschitz = problem
    gamma = 0.99 / lipschitz
    for x in 0.2 * rng.standard_normal((5, N)):
        H = np.array([fbtn.Envelope(f, g, gamma).hessian(x)(d) for d in np.eye(N)])
        np.testing.assert_allclose(H, H.T, atol=1e-10)
        spectrum = np.linalg.eigvalsh(H)
        assert spectrum[0] >= -1e-10 and spectrum[-1] <= 1 / gamma + 1e-10


@pytest.mark.parametrize("penalty", PENALTIES)
def test_the_reduced_system_gives_the_newton_direction(penalty, rng):
    A, x = rng.standard_normal((30, N)), 0.1 * rng.standard_normal(N)
    f, g, gamma = fbtn.LeastSquares(A, rng.standard_normal(30)), PENALTIES[penalty], 0.01
    envelope, p = fbtn.Envelope(f, g, gamma), g.prox(x - gamma * f.gradient(x), gamma)
    u = solve_reduced(Cholesky(), Dense(A.T @ A), p, gamma, 0.0, -envelope.gradient(x), 0.0).x
    np.testing.assert_allclose(
        envelope.hessian(x)(p.point - x + u), -envelope.gradient(x), atol=1e-9
    )


def test_warm_started_cg_begins_with_the_true_residual(rng):
    root, (rhs, start) = rng.standard_normal((N, N)), rng.standard_normal((2, N))
    H = root @ root.T + np.eye(N)
    exact = np.linalg.solve(H, rhs)
    np.testing.assert_allclose(
        conjugate_gradient(H.dot, rhs, 1e-12, 100, start).x, exact, atol=1e-9
    )
    assert conjugate_gradient(H.dot, rhs, 1e-8, 100, exact).steps == 0


def test_the_envelope_falls_monotonically_and_the_end_is_superlinear(problem, backend):
    f, g, lipschitz = problem
    points = []
    result = fbtn.solve(
        f, g, np.ones(N), method="fbtn", tol=1e-12, backend=backend,
        options={"lipschitz": lipschitz}, callback=lambda record: points.append(record.x),
    )  # fmt: skip
    assert result.converged
    assert np.all(np.diff([record.envelope for record in result.history[1:]]) <= 1e-13)
    assert [record.step for record in result.history[-2:]] == [1, 1]
    errors = np.linalg.norm(points - fbtn.solve(f, g, tol=1e-13).x, axis=1)
    errors = errors[: np.argmax(errors < 1e-12) + 1] if errors[-1] < 1e-12 else errors
    rates = errors[1:] / errors[:-1]
    assert rates[-2:].min() < 5e-3 < rates[:3].max()


@pytest.mark.parametrize("method", ["fbtn", "fista", "fbs"])
@pytest.mark.parametrize("option", [{"lipschitz": 1e-6}, {"gamma": 100.0}])
def test_the_adaptive_variant_recovers_from_too_long_a_step(problem, method, option):
    f, g, _ = problem
    result = fbtn.solve(f, g, method=method, options=option)
    assert result.converged
    assert result.objective == pytest.approx(fbtn.solve(f, g).objective, rel=1e-7)


def test_negative_curvature_halves_gamma():
    """The first steps avoid the stiff direction, so only CG can find that γ is too large."""
    f = fbtn.Quadratic(np.diag([1.0, 0.5, 50.0]), [-1, -1, -1e-3])
    result = fbtn.solve(f, method="fbtn", options={"lipschitz": 1.0})
    np.testing.assert_allclose(result.x, [1, 2, 2e-5], atol=1e-8)
    assert result.iterations < 20


def test_many_minimisers(rng, backend):
    half = rng.standard_normal((8, 10))
    b = rng.standard_normal(8)
    single = fbtn.solve(fbtn.LeastSquares(half, b), fbtn.L1(0.3))
    f = fbtn.LeastSquares(np.hstack([half, half]), b)
    double = fbtn.solve(f, fbtn.L1(0.3), rng.standard_normal(20), method="fbtn", backend=backend)
    assert double.converged and double.iterations < 200
    np.testing.assert_allclose(double.x[:10] + double.x[10:], single.x, atol=1e-6)


@pytest.mark.parametrize("method", ["fbtn", "fista"])
def test_every_iterate_on_offer_is_in_the_domain(method, rng):
    g, seen = fbtn.Box(-0.1, 0.2), []
    f = fbtn.LeastSquares(rng.standard_normal((30, N)), rng.standard_normal(30))
    fbtn.solve(
        f, g, np.full(N, 5.0), method=method, callback=lambda record: seen.append(g(record.x))
    )
    assert seen and not any(seen)


def test_every_parameter_is_an_option(problem):
    f, g, lipschitz = problem
    gamma = 0.5 / lipschitz
    options = {
        "gamma": gamma,
        "lipschitz": lipschitz,
        "sigma": gamma / 5,
        "eta": 0.5,
        "zeta": 0.1,
        "rho": 1,
        "nu": 0.5,
    }
    tuned = fbtn.solve(f, g, method="fbtn", options=options)
    default = fbtn.solve(f, g, method="fbtn")
    assert tuned.converged and tuned.counts != default.counts
    with pytest.raises(ValueError, match="sigma must be below"):
        fbtn.solve(f, g, method="fbtn", options={**options, "sigma": gamma})
