"""A third party's loss and solver, as the manual's examples write them."""

import runpy

import cvxpy as cp
import numpy as np
import pytest

import fbtn_core as fbtn
from fbtn_core import extend
from fbtn_core.registry import installed
from fbtn_core.testing import check_smooth
from tests.doc_blocks import ROOT


def source(name):
    return ROOT / f"docs/examples/{name}/fbtn_{name}.py"


LogCosh = runpy.run_path(source("log_cosh"))["LogCosh"]


class Expectile(extend.Loss):
    """With a setting of its own, and no conjugate."""

    def __init__(self, A, y, level=0.5, **keywords):
        self.level = level
        super().__init__(A, y, **keywords)

    def value(self, z, y):
        return self.derivative(z, y) * (z - y) / 2

    def derivative(self, z, y):
        return self.second_derivative(z, y) * (z - y)

    def second_derivative(self, z, y):
        return 2 * np.where(z < y, self.level, 1 - self.level)


@pytest.fixture
def wide(rng):
    A = rng.standard_normal((60, 1500))
    return A, A[:, :4].sum(axis=1) + rng.standard_t(3, 60), rng.uniform(0.5, 2, 60)


def test_a_loss_gets_working_sets_and_a_gap(wide, backend):
    A, y, weights = wide
    f = LogCosh(A, y, sample_weight=weights, intercept=True)
    result = fbtn.solve(f, fbtn.L1(12.0), backend=backend)
    assert result.gap <= 1e-8 and result.counts["products"] < 50
    slopes = weights * np.tanh(A @ result.x + result.intercept - y)
    assert abs(slopes @ A).max() == pytest.approx(12) and abs(slopes.sum()) < 1e-9
    check_smooth(LogCosh(A[:, :5], y, offset=weights), 5)


def test_a_loss_without_a_conjugate_takes_parameters(wide):
    (A, y, _), x = wide, cp.Variable(100)
    problem = fbtn.Problem(Expectile(A[:, :100], y, fbtn.Parameter("level", 0.5)), fbtn.L1(5.0))
    result, r = problem.solve(level=0.9), y - A[:, :100] @ x
    loss = 0.9 * cp.sum_squares(cp.pos(r)) + 0.1 * cp.sum_squares(cp.neg(r))
    best = cp.Problem(cp.Minimize(loss + 5 * cp.norm1(x))).solve(cp.CLARABEL)
    assert result.gap is None and result.objective == pytest.approx(best, rel=1e-7)


def test_wrong_formulas_certify_nothing(wide):
    A, y, _ = wide
    halved = {"conjugate": lambda self, u, y: LogCosh.conjugate(self, u, y) / 2}
    with pytest.raises(ValueError, match="conjugate does not fit its value and derivative"):
        type("Wrong", (LogCosh,), halved)(A, y)
    with pytest.raises(ValueError, match="value must give one number for each entry"):
        type("Wrong", (Expectile,), {"value": lambda self, z, y: 0.0})(A, y)
    shifted = {
        "derivative": lambda self, z, y: z - y + 0.3,
        "value": lambda self, z, y: (z - y) ** 2 / 2,
    }
    with pytest.warns(fbtn.ConvergenceWarning):
        assert not fbtn.solve(type("Wrong", (Expectile,), shifted)(A[:, :5], y)).converged


def test_a_solver_runs_by_its_name(install_plugin, wide):
    install_plugin("spectral", source("spectral_gradient").read_text())
    f, g = fbtn.LeastSquares(wide[0][:, :30], wide[1]), fbtn.L1(3.0)
    result = fbtn.solve(f, g, method="spectral-gradient")
    assert result.solvers == ("spectral_gradient",) and fbtn.verify(f, g, result).error <= 1e-8
    assert "spectral_gradient" not in fbtn.solve(f, fbtn.L2Norm()).solvers
    with pytest.raises(
        ValueError, match="'spectral_gradient' refuses this problem: it cannot take"
    ):
        fbtn.solve(f, terms=[(g, wide[0][:3, :30])], method="spectral_gradient")


GUESSING = """
from fbtn_core.extend import Algorithm

class Guess(Algorithm):
    set_ups = 0

    def refusal(self, problem):
        return None

    def suits(self, problem):
        return len(problem.terms) == 1

    def set_up(self, problem):
        Guess.set_ups += 1

    def iterate(self, start):
        yield start.x + 1, [y %s for y in start.duals]

@fbtn.hookimpl
def fbtn_solvers():
    return {"guess": Guess}
"""


def test_auto_asks_a_plugin_first_and_does_not_believe_it(install_plugin, wide):
    install_plugin("guessing", GUESSING % "")
    f, terms = fbtn.LeastSquares(wide[0][:, :8], wide[1]), [(fbtn.L1(), wide[0][:3, :8])]
    result = fbtn.solve(f, terms=terms)
    assert result.solvers[0] == "guess" and len(result.solvers) > 1 and result.converged
    assert installed().entries["solver"]["guess"].factory.set_ups == 1
    assert fbtn.verify(f, None, result, terms=terms).error <= 1e-8


def test_a_solver_that_needs_finite_bounds_is_not_refused_for_distant_ones(install_plugin, rng):
    refusal = "return None if abs(problem.terms[0].h.lower).max() < 1e300 else 'open'"
    install_plugin("guessing", (GUESSING % "").replace("return None", refusal))
    f, terms = (
        fbtn.LeastSquares(None, np.ones(4)),
        [(fbtn.Box([-1e20] * 2, 99), rng.random((2, 4)))],
    )
    result = fbtn.solve(f, terms=terms, method="guess")
    assert result.converged and result.solvers == ("guess",)


def test_a_solver_that_yields_the_wrong_shape_is_named(install_plugin, wide):
    install_plugin("guessing", GUESSING % "[:1]")
    with pytest.raises(ValueError, match="the solver 'guess' must yield x, and a multiplier"):
        fbtn.solve(fbtn.Linear(np.ones(8)), terms=[(fbtn.L1(), wide[0][:9, :8])], method="guess")


@pytest.mark.parametrize("name", installed().entries["solver"])
def test_each_of_our_solvers_runs_by_its_name(name, rng):
    f, C = fbtn.LeastSquares(None, rng.standard_normal(12)), rng.standard_normal((5, 12))
    terms = [(fbtn.L1(0.3), None if name == "admm" else C)]
    g, terms = (
        (fbtn.L1(0.3), [])
        if name in ("fista", "fbs", "proximal_newton", "fbtn", "panoc")
        else (None, terms)
    )
    if name == "active_set" and not extend.NUMPY.minimise_pieces:
        pytest.skip("the C kernels are not built")
    result = fbtn.solve(f, g, terms=terms, method=name)
    assert result.solvers == (name,)
    assert result.objective == pytest.approx(fbtn.solve(f, g, terms=terms).objective, rel=1e-7)
