"""Portfolios as four libraries build them in CVXPY. Each model is a function of a solver's name."""

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import fbtn_cvxpy  # noqa: F401  (before skfolio, which copies the list of solvers)

Model = Callable[[str], Any]

RISKS = (
    "VARIANCE",
    "STANDARD_DEVIATION",
    "SEMI_VARIANCE",
    "SEMI_DEVIATION",
    "MEAN_ABSOLUTE_DEVIATION",
    "FIRST_LOWER_PARTIAL_MOMENT",
    "CVAR",
    "EVAR",
    "WORST_REALIZATION",
    "MAX_DRAWDOWN",
    "AVERAGE_DRAWDOWN",
    "CDAR",
    "EDAR",
    "ULCER_INDEX",
    "GINI_MEAN_DIFFERENCE",
)
DAYS = {20: 1000, 100: 750, 500: 750}  # by the number of assets
_GINI_DAYS = 120  # its sorting network has about days × log²(days) unknowns


@cache
def returns(assets: int, days: int, seed: int = 0) -> pd.DataFrame:
    """For 20 assets, skfolio's daily S&P 500 data. Otherwise five factors with heavy tails."""
    if assets == 20:
        from skfolio.datasets import load_sp500_dataset

        daily = load_sp500_dataset().pct_change().iloc[1:]
        return daily.iloc[len(daily) - (seed + 1) * days :][:days]
    rng = np.random.default_rng([assets, seed])
    loadings = rng.normal([1, 0, 0, 0, 0], 0.4, (assets, 5))
    common = rng.standard_t(4, (days, 5)) * [0.007, 0.004, 0.003, 0.003, 0.002] @ loadings.T
    own = rng.standard_t(4, (days, assets)) * rng.uniform(0.005, 0.02, assets)
    dates = pd.bdate_range("2020-01-01", periods=days)
    names = [f"A{k}" for k in range(assets)]
    return pd.DataFrame(common + own + rng.normal(4e-4, 3e-4, assets), dates, names)


def skfolio_model(
    solver: str, data: pd.DataFrame, risk: str, goal: str = "MINIMIZE_RISK", **keywords: Any
) -> Any:
    from skfolio import RiskMeasure
    from skfolio.optimization import MeanRisk, ObjectiveFunction, RiskBudgeting

    data = data[:_GINI_DAYS] if risk == "GINI_MEAN_DIFFERENCE" else data
    keywords |= {"risk_measure": RiskMeasure[risk], "solver": solver}
    if goal == "BUDGET":
        return RiskBudgeting(**keywords).fit(data).weights_
    return MeanRisk(objective_function=ObjectiveFunction[goal], **keywords).fit(data).weights_


def pypfopt_model(solver: str, data: pd.DataFrame, goal: str) -> Any:
    import pypfopt

    mean, count = data.mean() * 252, data.shape[1]
    if goal == "min_cvar":
        return pypfopt.EfficientCVaR(mean, data, solver=solver).min_cvar()
    if goal == "min_semivariance":
        return pypfopt.EfficientSemivariance(mean, data, solver=solver).min_semivariance()
    frontier = pypfopt.EfficientFrontier(mean, data.cov() * 252, solver=solver)
    if goal == "efficient_risk":
        return frontier.efficient_risk(float(data.mean(axis=1).std() * 252**0.5))
    if goal == "max_quadratic_utility":
        costs = pypfopt.objective_functions.transaction_cost
        frontier.add_objective(costs, w_prev=np.full(count, 1 / count), k=0.01)
    return getattr(frontier, goal)()


def riskfolio_model(solver: str, data: pd.DataFrame, risk: str, goal: str) -> Any:
    import riskfolio

    portfolio = riskfolio.Portfolio(returns=data)
    portfolio.solvers = [solver]
    portfolio.assets_stats()
    if goal == "parity":
        return portfolio.rp_optimization(rm=risk)
    return portfolio.optimization(rm=risk, obj=goal, kelly="exact" if goal == "MaxRet" else None)


def cvxportfolio_model(solver: str, data: pd.DataFrame, periods: int = 1, days: int = 1) -> Any:
    """Costs of the power 3/2 of each trade, with a limit on leverage."""
    import cvxportfolio as cvx

    volumes = 1e7 * (1 + 100 * abs(data))
    market = cvx.UserProvidedMarketData(
        data.assign(cash=0.0), volumes, cash_key="cash", min_history=pd.Timedelta(days=0)
    )
    costs = cvx.TransactionCost(a=2e-4, b=1.0) + cvx.HoldingCost(short_fees=1.0)
    objective = cvx.ReturnsForecast() - 5 * cvx.FullCovariance() - costs
    policy = cvx.MultiPeriodOptimization(
        objective, [cvx.LeverageLimit(3)], planning_horizon=periods, solver=solver
    )
    simulator = cvx.MarketSimulator(market_data=market, base_location=Path("unused"))
    return simulator.backtest(policy, start_time=data.index[-days - 1]).w


def models(seed: int = 0) -> dict[str, Model]:
    found: dict[str, Model] = {}

    def add(name: str, assets: int, model: Any, **keywords: Any) -> None:
        data = returns(assets, DAYS[assets], seed)
        found[f"{name}, {assets}"] = partial(model, data=data, **keywords)

    for k, risk in enumerate(RISKS):
        words, sizes = risk.lower().replace("_", " "), list(DAYS)
        for step, goal in enumerate(("MINIMIZE_RISK", "MAXIMIZE_RATIO")):
            assets = sizes[(k + step + seed) % len(sizes)]
            name = f"skfolio {'best ratio to' if step else 'least'} {words}"
            add(name, assets, skfolio_model, risk=risk, goal=goal)
    for risk, assets in (("VARIANCE", 100), ("CVAR", 20), ("EVAR", 20), ("CDAR", 100)):
        add(f"skfolio {risk.lower()} budgets", assets, skfolio_model, risk=risk, goal="BUDGET")
    for risk, assets in (("VARIANCE", 500), ("CVAR", 100)):
        limits = {"previous_weights": 1 / assets, "max_turnover": 0.5 / assets}
        limits |= {"transaction_costs": 1e-4, "goal": "MAXIMIZE_UTILITY"}
        add(f"skfolio {risk.lower()} with turnover", assets, skfolio_model, risk=risk, **limits)
    for goal, assets in (
        ("min_volatility", 20),
        ("max_sharpe", 500),
        ("efficient_risk", 100),
        ("max_quadratic_utility", 100),
        ("min_cvar", 100),
        ("min_semivariance", 20),
    ):
        add(f"PyPortfolioOpt {goal}", assets, pypfopt_model, goal=goal)
    for risk, goal, assets in (
        ("MV", "Sharpe", 100),
        ("MV", "parity", 20),
        ("MV", "MaxRet", 20),
        ("MSV", "MinRisk", 100),
        ("CVaR", "Sharpe", 20),
        ("RLVaR", "MinRisk", 20),
    ):
        add(f"Riskfolio-Lib {risk} {goal}", assets, riskfolio_model, risk=risk, goal=goal)
    for periods, assets in ((1, 20), (1, 100), (3, 20)):
        name = f"cvxportfolio 3/2-power costs, horizon {periods}"
        add(name, assets, cvxportfolio_model, periods=periods)
    return found
