"""Seeded problems whose answer is known, because the data is made to fit it.

A point x and a subgradient for each term are drawn first, and the linear part of f is chosen to
balance them. All of that is in plain units, where NumPy judges the answer. The solver gets the
problem in other units, with one of the `TRAPS` added.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse

import fbtn_core as fbtn
from tests.planted_rows import CURVED, INF, Rows, bounds_around, box, kinks, linear_rows, powers


@dataclass
class Planted:
    """min ‖root x‖²/2 + q'x + Σ h(Cx) on lower ≤ x ≤ upper, which x solves if it has a solution."""

    root: np.ndarray
    q: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    rows: list[Rows]
    x: np.ndarray
    status: str = "converged"
    unseen: list[Rows] = field(default_factory=list)  # only the solver gets these
    keeps_units: bool = False
    judged: Callable | None = None  # the objective, if some of it would drown the rest

    def add_unknown(self, value, lower, upper, cost, entries=lambda rows: np.zeros(rows)):
        self.root = np.c_[self.root, np.zeros(len(self.root))]
        self.q, self.x = np.r_[self.q, cost], np.r_[self.x, value]
        self.lower, self.upper = np.r_[self.lower, lower], np.r_[self.upper, upper]
        for each in self.rows:
            each.C = np.c_[each.C, entries(len(each.C))]

    def objective(self, x):
        own = np.sum((self.root @ x) ** 2) / 2 + self.q @ x
        return own + sum(each.cost(each.C @ x) for each in self.rows)

    def errors(self, x):
        """By how much x misses the optimum, and the constraints."""
        objective, sizes = self.judged or self.objective, np.maximum(abs(self.x), 1)
        best, outside = objective(self.x), np.maximum(self.lower - x, x - self.upper) / sizes
        violation = max(outside.max(), *(each.violation(each.C @ x) for each in self.rows))
        return abs(objective(x) - best) / (1 + abs(best)), violation


def matrix(rng, rows, size):
    C = rng.standard_normal((rows, size))
    C = np.round(2 * C) if rng.random() < 0.4 else C
    return C * (rng.random(C.shape) < rng.choice([1, 1, 0.6, min(3 / size, 1)]))


def plant(rng, curved=(), degenerate=0.0):
    size = rng.integers(2, 9) if rng.random() < 0.9 else rng.integers(9, 50)
    x = rng.standard_normal(size) * (rng.random(size) < 0.8)
    x = np.round(3 * x) if rng.random() < 0.3 else x
    root = matrix(rng, rng.choice([0, 0, 1, size // 2, size + 2]), size)
    lower, upper, push = bounds_around(rng, x, degenerate, equalities=0.02)
    if rng.random() < 0.25:
        lower, upper, push = lower - INF, upper + INF, 0 * push
    kinds = [*curved, *[linear_rows] * rng.integers(not curved, 3)]
    rows = [
        kind(
            rng,
            matrix(rng, rng.integers(3 if kind in CURVED else 1, size + 4), size),
            x,
            degenerate,
        )
        for kind in kinds
    ]
    q = -root.T @ (root @ x) - push - sum(each.y @ each.C for each in rows)
    # What cancels must not leave a slope of rounding errors, along which the objective would fall.
    return Planted(root, np.where(abs(q) < 1e-13, 0.0, q), lower, upper, rows, x)


def ordinary(rng, p):
    pass


def switches(rng, p):
    """A row that holds only because its big-M switch is fixed, and one that is switched off."""
    big, a = 10.0 ** rng.integers(5, 13), np.round(2 * rng.standard_normal(len(p.x)))
    on, by_row = rng.integers(2), rng.random() < 0.5
    level = np.ceil(a @ p.x * 64) / 64  # so that big + level is exact
    # A further unknown takes up the slack, and its gain presses on the row.
    p.q = p.q - a / 2
    p.add_unknown(level - a @ p.x, -INF, INF, -0.5)
    p.add_unknown(on, *((0, 1) if by_row else (on, on)), 0.0)
    a, lever = np.r_[a, 1], (2 * on - 1) * big
    p.rows.append(box(np.r_[a, 0], -INF, level))
    p.rows[-1].build = None
    p.unseen.append(box([np.r_[a, lever], np.r_[-a, -lever]], -INF, [level + on * big, big]))
    p.rows += [box(np.r_[0 * a, 1], on, on)] * by_row
    p.keeps_units = bool(on)  # other units would round the level away


def huge_unknown(rng, p):
    huge, size, small = 10.0 ** rng.integers(5, 13), len(p.x), p.objective
    fixed = rng.random() < 0.5
    p.add_unknown(huge, huge, huge if fixed else INF, rng.choice([0.0, 1]) if fixed else 1.0)
    p.rows.append(box(np.r_[rng.standard_normal(size), 1], 0, INF))
    p.judged = lambda x: small(np.r_[x[:size], 0]) + x[size] / huge


def huge_cost(rng, p):
    p.add_unknown(0, 0, INF, 10.0 ** rng.integers(5, 15), lambda rows: matrix(rng, rows, 1))
    pull = -sum(each.y @ each.C[:, -1] for each in p.rows)
    p.q[-1] = max(p.q[-1], 2 * pull)  # else the new unknown would pay its way


def noise_rows(rng, p):
    level = rng.uniform(0.05, 0.9, (rng.integers(1, 3), len(p.x)))
    noise = (level + 2 * level * 1.1) - 3.2 * level
    p.unseen.append(box(noise, 0, rng.choice([0, INF])))
    p.keeps_units = True


def growth(rng, p):
    """Each link of a chain is at most a multiple of the one before, and the last is the prize."""
    size, links, factor = len(p.x), rng.integers(8, 32), rng.choice([1.5, 2, 2])
    small, ends = p.objective, factor ** np.arange(links)
    for k, end in enumerate(ends):
        p.add_unknown(end, 0, 1 if k == 0 else INF, -float(k == links - 1))
    chain = np.c_[np.zeros((links - 1, size)), np.eye(links)[1:] - factor * np.eye(links)[:-1]]
    p.rows.append(box(chain, -INF, 0))
    p.rows[-1].violation = lambda z: np.max(z / ends[1:])
    p.judged = lambda x: small(np.r_[x[:size], 0 * ends]) - x[-1] / ends[-1]


def infeasible(rng, p):
    """Rows whose positive combination says 0 ≤ -margin."""
    C = matrix(rng, rng.integers(1, 5), len(p.x))
    weights, margin = rng.integers(1, 4, len(C)), 10 ** -rng.uniform(0, 5)
    levels = C @ p.x + rng.choice([0, 1.0]) * rng.random(len(C))
    margin *= 1 + abs(weights @ levels) + weights @ abs(C) @ abs(p.x)
    p.rows.append(box(np.r_[C, [-weights @ C]], -INF, np.r_[levels, -weights @ levels - margin]))
    p.status = "infeasible"


def unbounded(rng, p):
    """A further unknown undoes what a step does to every row, and the step gains."""
    step = rng.integers(-2, 3, len(p.x)) * np.isinf(p.lower) * np.isinf(p.upper)
    root, images = p.root @ step, iter([each.C @ step for each in p.rows])
    # A gain below tol times the costs would be no more than an error in them.
    gain = 10 ** -rng.uniform(0, 3) * max(1, 1e-3 * abs(p.q) @ abs(step))
    p.add_unknown(0, 0, INF, -p.q @ step - gain, lambda rows: -next(images))
    p.root[:, -1], p.status = -root, "unbounded"


TRAPS = {
    ordinary: 6,
    switches: 2,
    huge_unknown: 2,
    huge_cost: 2,
    noise_rows: 1,
    growth: 1,
    infeasible: 3,
    unbounded: 1,
}


@dataclass
class PlantedProblem:
    label: str
    planted: Planted
    arguments: tuple
    keywords: dict
    unit: np.ndarray  # the solver's x over the planted one
    wrong: tuple | None  # other arguments, whose solution is the warm start


def planted_problem(seed):
    rng = np.random.default_rng([seed, 2])
    curved = rng.choice(CURVED, rng.choice(3, p=[0.65, 0.3, 0.05]))
    curved = [powers if each is kinks and seed % 2 else each for each in curved]
    degenerate = rng.choice([0, 0, 0.3, 0.9])  # without multipliers there are many optima
    p = plant(rng, list(curved), degenerate)
    trap = rng.choice(list(TRAPS), p=np.array([*TRAPS.values()]) / sum(TRAPS.values()))
    trap(rng, p)
    spread = 0 if p.keeps_units else rng.choice([0, 0, 2, 5])
    unit, worth = 10 ** rng.uniform(-spread, spread, len(p.x)), 10 ** rng.uniform(-spread, spread)
    container = scipy.sparse.csr_array if rng.random() < 0.4 else np.asarray
    terms = []
    for each in filter(lambda each: each.build, p.rows + p.unseen):
        scale = (10 ** rng.uniform(-spread, spread, len(each.C) // each.tied)).repeat(each.tied)
        terms.append((each.build(scale, worth), container(scale[:, None] * each.C / unit)))
    g = fbtn.Box(p.lower * unit, p.upper * unit)
    if rng.random() < 0.2:
        g, terms = None, [*terms, (g, container(np.eye(len(unit))))]
    root = np.sqrt(worth) * p.root / unit

    def smooth(q):
        linear = fbtn.Linear(worth * q / unit)
        if not root.any():
            return linear
        if seed % 3 == 0:
            return fbtn.LeastSquares(container(root), np.zeros(len(root))) + linear
        return fbtn.Quadratic(container(root.T @ root), linear.q)

    warm = rng.random() < 0.15
    wrong = (smooth(p.q * rng.uniform(-2, 3, len(unit)) + rng.random()), g) if warm else None
    words = [trap.__name__, *(each.__name__ for each in curved), f"{len(unit)} unknowns"]
    words += [
        f"rank {len(root)}",
        f"degenerate {degenerate}",
        f"units 1e±{spread}",
        *["warm"] * warm,
    ]
    label = f"planted seed {seed}: {', '.join(words)}"
    return PlantedProblem(label, p, (smooth(p.q), g), {"terms": terms}, unit, wrong)


def in_float32(seed):
    """The same problem with its f and its matrices rounded, for a seed whose f is a `Quadratic`."""
    problem = planted_problem(seed)
    (f, g), terms = problem.arguments, problem.keywords["terms"]
    H = np.array([f.gradient(each) for each in np.eye(len(problem.unit))]) - f.q
    f = fbtn.Quadratic(H.astype(np.float32), f.q.astype(np.float32))
    terms = [(h, C.astype(np.float32)) for h, C in terms]
    return replace(problem, arguments=(f, g), keywords={"terms": terms})


def with_finite_bounds(seed):
    """The same problem, with a huge number in place of each infinite bound, as users write it."""
    problem = planted_problem(seed)
    if problem.planted.status == "unbounded":
        return problem
    (f, g), terms = problem.arguments, problem.keywords["terms"]
    x = abs(problem.planted.x * problem.unit)
    reached = max(x.max(), *((abs(C) @ x).max() for _, C in terms))
    huge = max(np.random.default_rng([seed, 3]).choice([1e6, 1e9, 1e12, 1e20, 1e30]), 1e3 * reached)

    def closed(h):
        if not isinstance(h, fbtn.Box):
            return h
        return fbtn.Box(
            *(np.nan_to_num(each, neginf=-huge, posinf=huge) for each in (h.lower, h.upper))
        )

    return replace(
        problem,
        label=f"{problem.label}, {huge:.0e} for infinity",
        arguments=(f, closed(g)),
        keywords={"terms": [(closed(h), C) for h, C in terms]},
        wrong=problem.wrong and (problem.wrong[0], closed(g)),
    )
