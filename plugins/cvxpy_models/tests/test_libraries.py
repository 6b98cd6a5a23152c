"""Four portfolio libraries choose FBTN by its name, and get what Clarabel gives them."""

from functools import partial

import cvxpy as cp
import numpy as np
import pytest

from benchmarks import portfolio_models as libraries
from benchmarks import portfolios

GOALS = ("MINIMIZE_RISK", "MAXIMIZE_RATIO")
MODELS = [
    *(partial(libraries.skfolio_model, risk=r, goal=g) for r in libraries.RISKS for g in GOALS),
    *(
        partial(libraries.skfolio_model, risk=r, goal="BUDGET")
        for r in ("VARIANCE", "CVAR", "EVAR")
    ),
    partial(libraries.skfolio_model, risk="CVAR", previous_weights=0.05, max_turnover=0.02),
    *(
        partial(libraries.pypfopt_model, goal=goal)
        for goal in ("min_volatility", "max_sharpe", "efficient_risk", "min_cvar")
    ),
    *(
        partial(libraries.riskfolio_model, risk=risk, goal=goal)
        for risk, goal in (("MV", "parity"), ("CVaR", "Sharpe"), ("RLVaR", "MinRisk"))
    ),
]


@pytest.mark.parametrize("model", MODELS, ids=lambda each: str(list(each.keywords.values())))
def test_a_model_is_optimal_and_right(model):
    model = partial(model, data=libraries.returns(20, 100, seed=1))
    ours, theirs = (portfolios.run(model, each) for each in ("FBTN", cp.CLARABEL))
    assert ours.problems[-1].solver_stats.solver_name == "FBTN"
    if theirs is None:
        pytest.skip("Clarabel does not finish it")
    assert max(portfolios.errors(ours.problems[-1], theirs.problems[-1])) <= 1e-6


@pytest.mark.filterwarnings("ignore")
def test_a_backtest_in_cvxportfolio():
    data = libraries.returns(20, 300)
    ours, theirs = (libraries.cvxportfolio_model(s, data, days=4) for s in ("FBTN", cp.CLARABEL))
    np.testing.assert_allclose(ours, theirs, atol=2e-4)


def test_uneven_scenarios_beside_a_logarithm_take_few_factors():
    rng = np.random.default_rng(0)
    R, chances = 0.01 * rng.standard_normal((1500, 20)), rng.dirichlet(np.full(1500, 0.3))
    w, t = cp.Variable(20), cp.Variable()
    risk = t + chances @ cp.pos(-R @ w - t) / 0.05
    problem = cp.Problem(cp.Minimize(risk), [cp.sum(cp.log(w)) >= 0])
    assert problem.solve(cp.CLARABEL) == pytest.approx(problem.solve("FBTN"), rel=1e-6)
    assert problem.solver_stats.extra_stats.counts["factorizations"] <= 80


def test_costs_of_the_power_three_halves_take_few_factors():
    data, w = libraries.returns(100, 300).to_numpy(), cp.Variable(100)
    risk = cp.quad_form(w, np.cov(data.T)) + 1e-3 * cp.sum(cp.abs(w - 0.01) ** 1.5)
    limits = [cp.sum(w) == 1, cp.norm1(w) <= 3]
    problem = cp.Problem(cp.Maximize(100 * (data.mean(axis=0) @ w - risk)), limits)
    assert problem.solve(cp.CLARABEL) == pytest.approx(problem.solve("FBTN"), rel=1e-6)
    assert problem.solver_stats.extra_stats.counts["factorizations"] <= 40
