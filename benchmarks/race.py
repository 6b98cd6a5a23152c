"""Times one contender: walks its tolerance down until each accuracy is reached."""

import math
import multiprocessing
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from typing import Any

_TIGHTEST = 16  # tolerances are 10^-digits
_REPEATS, _REPEAT_SECONDS = 5, 2.0
_QUICK_SECONDS = 0.1  # quick runs are repeated for this long, to get past cold caches

Contender = Callable[[float], Any]  # tolerance -> solution


@dataclass
class Race:
    """One problem: how to judge a solution, and who runs."""

    error: Callable[[Any], float]
    ours: Callable[..., Any]  # takes keywords of fbtn.solve, returns the solution
    peers: dict[str, Contender]
    exact: tuple[str, ...] = ()  # peers that have no tolerance
    cap: float = 10.0  # seconds for one run
    accuracies: tuple[float, ...] = (1e-4, 1e-8)
    loosest: int | None = None  # digits of our first tolerance, if it does not measure the error
    has_methods: bool = True  # whether `ours` takes a method


def by_objective(
    objective: Callable[[Any], float],
    ours: Callable[..., Any],
    others: dict[str, Contender],
    violation: Callable[[Any], float] = lambda x: 0.0,
    exact: tuple[str, ...] = (),
) -> Race:
    """The optimum is our objective at 1e-10. A feasible peer that gets below it voids the race."""
    best = objective(ours(tol=1e-10))

    def error(x: Any) -> float:
        excess, outside = (objective(x) - best) / abs(best), violation(x)
        assert excess > -1e-7 or outside > 1e-10, "the reference is not the optimum"
        return float(max(abs(excess), outside))

    return Race(error, ours, others, exact, accuracies=(1e-6,), loosest=3)


@dataclass
class Timing:
    """Every run of a contender as (seconds, error), and its best time to each accuracy."""

    cap: float
    runs: list[tuple[float, float]] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=dict)
    timed_out: bool = False


def _walk(contender: Contender, race: Race, kind: str, pipe: Connection) -> None:
    tried: dict[int, tuple[float, float]] = {}

    def run(digits: int) -> tuple[float, float]:
        started = time.perf_counter()
        solution = contender(10.0**-digits)
        seconds = time.perf_counter() - started
        pipe.send(("judging",))
        outcome = (seconds, race.error(solution))
        pipe.send(("run", outcome))
        return outcome

    def reaches(digits: int, accuracy: float) -> bool:
        tried[digits] = tried.get(digits) or run(digits)
        return tried[digits][1] <= accuracy

    warnings.simplefilter("ignore")
    for accuracy in race.accuracies:
        # We walk one digit at a time. Peers walk two at a time, then try one back.
        own = round(-math.log10(accuracy))
        ladder = {
            "ours": range(race.loosest or own, own + 4),
            "exact": [_TIGHTEST],
            "peer": range(2, _TIGHTEST + 1, 2),
        }[kind]
        digits = next((each for each in ladder if reaches(each, accuracy)), None)
        if digits is None:
            return
        if kind == "peer" and reaches(digits - 1, accuracy):
            digits -= 1
        best = tried[digits][0]
        pipe.send(("reached", accuracy, best))
        for _ in range(
            min(max(_REPEATS - 1, int(_QUICK_SECONDS / best)), int(_REPEAT_SECONDS / best))
        ):
            best = min(best, run(digits)[0])
            pipe.send(("reached", accuracy, best))


def time_contender(contender: Contender, race: Race, kind: str) -> Timing:
    """Run in a forked process, so that a run past the cap can be ended."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_walk, args=(contender, race, kind, sender))
    process.start()
    sender.close()
    timing, wait = Timing(race.cap), race.cap
    try:
        while receiver.poll(wait):
            message, *content = receiver.recv()
            wait = 600.0 if message == "judging" else race.cap
            if message == "run":
                timing.runs.append(content[0])
            elif message == "reached":
                timing.seconds[f"{content[0]:g}"] = content[1]
        timing.timed_out = True
    except EOFError:
        pass
    process.kill()
    process.join()
    return timing
