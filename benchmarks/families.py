"""Runs a family of cases, and reports its table and its plot."""

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from benchmarks import (
    bounds,
    constrained,
    cvxpy_models,
    imaging,
    layers,
    matrices,
    matrix_models,
    models,
    operators,
    repeated,
    sparse_models,
)
from benchmarks.data import MissingData
from benchmarks.race import Race, Timing, time_contender


class Family(NamedTuple):
    cases: Mapping[str, Callable[[], Race]]
    target: tuple[float, float]  # for the geometric mean and the worst case, at the finest accuracy
    baselines: bool = True  # whether Algorithm 1 and FISTA apply


class Plan(NamedTuple):
    settings: Mapping[str, Any]  # for fbtn.solve
    baselines: str  # "none", "first" or "all": the cases on which they run
    only: str  # a part of the names of the cases to run
    alone: bool  # without the peers


FAMILIES = {
    "lasso": Family(sparse_models.LASSO, (10, 2)),
    "logistic": Family(sparse_models.LOGISTIC, (6, 1.5)),
    "group": Family(sparse_models.GROUP, (8, 2)),
    "bounds": Family(bounds.BOUNDS, (3, 0.7)),
    "correlation": Family(matrices.CORRELATION, (10, 1.5)),
    "completion": Family(matrices.COMPLETION, (4, 1)),
    "matrices": Family(matrix_models.MATRICES, (2, 0.7), baselines=False),
    "path": Family(sparse_models.PATH, (8, 1)),
    "models": Family(models.MODELS, (2.5, 0.7)),
    "small": Family(models.SMALL, (1.5, 0.1)),
    "repeated": Family(repeated.REPEATED, (2, 0.3), baselines=False),
    "plain": Family(repeated.PLAIN, (0.05, 0.02), baselines=False),
    "layers": Family(layers.LAYERS, (5, 2), baselines=False),
    "operators": Family(operators.OPERATORS, (1, 0.7)),
    "constrained": Family(constrained.CONSTRAINED, (1.5, 0.2), baselines=False),
    "imaging": Family(imaging.IMAGING, (2, 0.8), baselines=False),
    "cvxpy": Family(cvxpy_models.CVXPY, (20, 0.5), baselines=False),
}
OURS = "fbtn auto"
_BASELINES = {"Algorithm 1": "fbtn", "our FISTA": "fista"}
_MOST_LAG = 1.5
_MANY = 1_000_000


def _capped_by(timing: Timing, race: Race) -> Race:
    """Who needs twice the time of another cannot be the fastest: stop waiting there."""
    seconds = timing.seconds.get(f"{race.accuracies[-1]:g}", math.inf)
    return replace(race, cap=min(race.cap, max(2 * seconds, 1.0)))


def _lag(timings: Mapping[str, Timing]) -> float:
    """The most times that "auto" is slower than one of our other methods, at any accuracy."""
    others = [timings[name].seconds for name in _BASELINES if name in timings]
    own = timings[OURS].seconds
    lags = [own.get(key, math.inf) / seconds for each in others for key, seconds in each.items()]
    return max(lags, default=0.0)


def _time_case(race: Race, settings: Mapping[str, Any], baselines: bool) -> dict[str, Timing]:
    def ours(tol: float, **more: Any) -> Any:
        return race.ours(tol=tol, **settings, **more)

    timings = {OURS: time_contender(ours, race, "ours")}
    for name, method in _BASELINES.items() if baselines and race.has_methods else ():
        contender = partial(ours, method=method, max_iter=_MANY)
        timings[name] = time_contender(contender, _capped_by(timings[OURS], race), "ours")
    for name, peer in race.peers.items():
        timings[name] = time_contender(peer, race, "exact" if name in race.exact else "peer")
        race = _capped_by(timings[name], race)
    return timings


def _cell(timing: Timing, accuracy: str) -> str:
    if accuracy in timing.seconds:
        return f"{timing.seconds[accuracy]:.3g}"
    return f">{timing.cap:.2g}" if timing.timed_out else "never"


def _ratio(race: Race, timings: Mapping[str, Timing], accuracy: str) -> float | None:
    if not race.peers:
        return None
    fastest = min(timings[name].seconds.get(accuracy, race.cap) for name in race.peers)
    return fastest / timings[OURS].seconds.get(accuracy, math.inf)


def run(name: str, folder: Path, plan: Plan) -> None:
    """Print Markdown rows as the cases finish."""
    family = FAMILIES[name]
    sparse_models.warm_up(name)
    print(f"\n### {name}\n\n| case | FBTN | ratio | others |\n|---|---|---|---|")
    results: dict[str, dict[str, Timing]] = {}
    ratios = []
    for case, build in family.cases.items():
        if plan.only not in case:
            continue
        try:
            race = build()
        except MissingData as missing:
            print(f"| {case} | skipped: {missing} | | |")
            continue
        race = replace(race, peers={}) if plan.alone else race
        baselines = plan.baselines == "all" or (plan.baselines == "first" and not results)
        timings = results[case] = _time_case(race, plan.settings, baselines and family.baselines)
        accuracies = [f"{each:g}" for each in reversed(race.accuracies)]
        shown = {
            who: " / ".join(_cell(timing, each) for each in accuracies)
            for who, timing in timings.items()
        }
        pair = [_ratio(race, timings, each) for each in accuracies]
        ratios += [pair] if race.peers else []
        ratio = " / ".join(
            f"{each:.2g}" if each < 1 else f"{each:.1f}" for each in pair if each is not None
        )
        print(
            f"| {case} | {shown.pop(OURS)} | {ratio} | "
            f"{'; '.join(f'{who} {text}' for who, text in shown.items())} |",
            flush=True,
        )
    if ratios:
        table = np.array(ratios, dtype=float)
        means, worst = (
            " / ".join(f"{each:.2f}" for each in row)
            for row in (table.prod(axis=0) ** (1 / len(table)), table.min(axis=0))
        )
        print(
            f"\nGeometric mean {means}, worst {worst}; the targets are {family.target[0]} and "
            f"{family.target[1]}.",
            flush=True,
        )
    if lags := {case: lag for case, timings in results.items() if (lag := _lag(timings))}:
        case = max(lags, key=lags.__getitem__)
        verdict = "within" if lags[case] <= _MOST_LAG else "BEYOND"
        print(
            f'"auto" takes at most {lags[case]:.2g} times as long as our other methods ({case}): '
            f"{verdict} the target of {_MOST_LAG}."
        )
    if results:
        (folder / f"{name}.json").write_text(json.dumps(results, default=asdict, indent=1))
        _plot(results, float(accuracies[0])).savefig(folder / f"{name}.png", dpi=80)


def _plot(results: Mapping[str, Mapping[str, Timing]], finest: float) -> Figure:
    columns = min(len(results), 3)
    rows = math.ceil(len(results) / columns)
    figure = Figure(figsize=(3.8 * columns, 2.7 * rows + 0.4), layout="constrained")
    names = list(dict.fromkeys(who for timings in results.values() for who in timings))
    lines = {}
    for number, (case, timings) in enumerate(results.items(), start=1):
        axes = figure.add_subplot(
            rows, columns, number, title=case, xlabel="seconds", ylabel="error"
        )
        for who, timing in timings.items():
            # The frontier: the runs that no faster run beats.
            runs = sorted((seconds, max(error, 1e-16)) for seconds, error in timing.runs)
            best = [
                run
                for k, run in enumerate(runs)
                if all(run[1] < earlier[1] for earlier in runs[:k])
            ]
            if best:
                (lines[who],) = axes.loglog(
                    *zip(*best, strict=True), "o-", color=f"C{names.index(who)}", markersize=4
                )
        axes.axhline(finest, color="0.6", linestyle=":")
        low, high = axes.get_xlim()
        axes.set_xlim(10 ** math.floor(math.log10(low)), 10 ** math.ceil(math.log10(high)))
        axes.tick_params(which="minor", labelbottom=False)
    figure.legend(
        list(lines.values()),
        list(lines),
        loc="outside upper center",
        ncols=min(len(lines), 7),
        frameon=False,
    )
    return figure
