"""The time inside ``Problem.solve``, on models that portfolio libraries build and on backtests."""

import contextlib
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

from benchmarks import portfolio_models

_REPEATS, _REPEAT_SECONDS = 9, 1.0
_SLACK = 1e-6  # of the objective and of a constraint: a right answer is off by no more
_ASSETS, _REBALANCES, _WINDOW = 50, 250, 250


@dataclass
class Solves:
    seconds: float = 0.0
    problems: list[Any] = field(default_factory=list)


@contextlib.contextmanager
def recorded() -> Iterator[Solves]:
    solves, solve = Solves(), cp.Problem.solve

    def timed(problem: Any, *arguments: Any, **keywords: Any) -> Any:
        solves.problems.append(problem)
        started = time.perf_counter()
        try:
            return solve(problem, *arguments, **keywords)
        finally:
            solves.seconds += time.perf_counter() - started

    cp.Problem.solve = timed
    try:
        with warnings.catch_warnings(action="ignore"):
            yield solves
    finally:
        cp.Problem.solve = solve


def run(model: portfolio_models.Model, solver: str) -> Solves | None:
    """None unless the last solve is optimal. Each library has its own error for that."""
    with recorded() as solves, contextlib.suppress(Exception):
        model(solver)
    return solves if solves.problems and solves.problems[-1].status == cp.OPTIMAL else None


def errors(ours: Any, theirs: Any) -> tuple[float, float]:
    """By how much our objective is worse than Clarabel's, and our largest violation."""
    sense = 1 if isinstance(ours.objective, cp.Minimize) else -1

    def excess() -> float:
        return sense * (ours.value - theirs.value) / max(abs(theirs.value), 1e-2)

    if excess() > _SLACK:  # at its default tolerances, it may gain that much by being outside
        with warnings.catch_warnings(action="ignore"):
            theirs.solve(cp.CLARABEL, tol_feas=1e-11, tol_gap_rel=1e-11, tol_gap_abs=1e-12)
    return excess(), max(map(_violation, ours.constraints))


def _violation(constraint: Any) -> float:
    """CVXPY finds the distance from these cones by a solve. This bound on it needs none."""
    if not isinstance(constraint, cp.ExpCone | cp.PowCone3D):
        return float(np.max(constraint.violation()))
    x, y, z = (each.value for each in constraint.args)
    raised = np.logspace(-16, 0, 17).reshape(-1, *[1] * np.ndim(x))
    with np.errstate(all="ignore"):
        if isinstance(constraint, cp.ExpCone):
            inside = (y + raised) * np.log((z + raised) / (y + raised)) >= x - raised
            inside &= y + raised > 0
        else:
            alpha = constraint.alpha.value
            inside = (x + raised) ** alpha * (y + raised) ** (1 - alpha) >= abs(z) - raised
    return float(np.where(inside, raised, np.inf).min(axis=0).max())


def _fastest(model: portfolio_models.Model) -> list[Solves | None]:
    """Of FBTN and of Clarabel. They take turns, since the machine's speed drifts."""
    best = {solver: run(model, solver) for solver in ("FBTN", cp.CLARABEL)}
    for repeat in range(1, _REPEATS):
        for solver, old in best.items():
            if old and repeat * old.seconds < _REPEAT_SECONDS:
                best[solver] = min(old, run(model, solver) or old, key=lambda each: each.seconds)
    return list(best.values())


def libraries(seed: int = 0, case: str = "") -> None:
    print("| model, assets | FBTN | Clarabel | ratio | excess | violation |\n" + "|---" * 6 + "|")
    ratios, wrong = [], 0
    for name, model in portfolio_models.models(seed).items():
        if case not in name:
            continue
        ours, theirs = _fastest(model)
        wrong += ours is None
        if ours is None or theirs is None:
            cells = [f"{each.seconds:.2g}" if each else "not optimal" for each in (ours, theirs)]
            print(f"| {name} | {' | '.join(cells)} | | | |", flush=True)
            continue
        excess, outside = errors(ours.problems[-1], theirs.problems[-1])
        wrong += not max(excess, outside) <= _SLACK
        ratios.append(theirs.seconds / ours.seconds)
        times = f"{ours.seconds:.2g} | {theirs.seconds:.2g} | {ratios[-1]:.2f}"
        print(f"| {name} | {times} | {excess:.0e} | {outside:.0e} |", flush=True)
    mean = np.exp(np.log(ratios).mean())
    print(f"\n{mean:.2f} in the mean, {min(ratios):.2f} at worst; {wrong} wrong.")


Rule = Callable[[Any, Any], tuple[Any, list[Any]]]  # weights and trades -> a cost and constraints
_RULES: dict[str, Rule] = {
    "long only": lambda w, z: (0, [w >= 0, w <= 0.1]),
    "linear costs": lambda w, z: (5e-4 * cp.norm1(z), [w >= 0, w <= 0.1]),
    "a limit on turnover": lambda w, z: (0, [w >= 0, cp.norm1(z) <= 0.2]),
    "a limit on leverage": lambda w, z: (5e-4 * cp.norm1(z), [cp.norm1(w) <= 1.6]),
    "3/2-power costs": lambda w, z: (2e-3 * cp.sum(cp.abs(z) ** 1.5), [w >= 0]),
}


def backtest(rule: Rule, solver: str, days: int = _REBALANCES) -> tuple[float, list[float]]:
    """The seconds, and each day's optimum. Each day has a new mean and a new covariance."""
    data = portfolio_models.returns(_ASSETS, _WINDOW + days).to_numpy()
    w, mu, held = cp.Variable(_ASSETS), cp.Parameter(_ASSETS), cp.Parameter(_ASSETS)
    root = cp.Parameter((_ASSETS, _ASSETS))
    cost, limits = rule(w, w - held)
    utility = mu @ w - 5 * cp.sum_squares(root @ w) - cost
    problem, values = cp.Problem(cp.Maximize(100 * utility), [cp.sum(w) == 1, *limits]), []
    held.value = np.full(_ASSETS, 1 / _ASSETS)
    with recorded() as solves:
        for day in range(days):
            past = data[day : day + _WINDOW]
            mu.value, root.value = past.mean(axis=0), np.linalg.cholesky(np.cov(past.T)).T
            values.append(problem.solve(solver=solver, enforce_dpp=True))
            assert problem.status == cp.OPTIMAL
            held.value = w.value
    return solves.seconds, values


def backtests() -> None:
    print("\n| backtest | FBTN | Clarabel | ratio | difference |\n" + "|---" * 5 + "|")
    ratios = []
    for name, rule in _RULES.items():
        (ours, found), (theirs, expected) = (backtest(rule, each) for each in ("FBTN", cp.CLARABEL))
        difference = np.abs(np.subtract(found, expected)).max() / np.abs(expected).max()
        ratios.append(theirs / ours)
        print(f"| {name} | {ours:.2g} | {theirs:.2g} | {ratios[-1]:.2f} | {difference:.0e} |")
    print(f"\n{np.exp(np.log(ratios).mean()):.2f} in the mean, {min(ratios):.2f} at worst.")


def report() -> None:
    libraries()
    backtests()
