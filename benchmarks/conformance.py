"""Published optima: quadratic, linear and semidefinite programs, portfolios and matrix problems."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import matplotlib.image
import numpy as np
import sklearn.covariance

import fbtn_core as fbtn
from benchmarks import data, matrices, programs
from benchmarks.peers import interior_point, splitting
from fbtn_prox_matrix import graphical_lasso, nearest_correlation
from fbtn_prox_polyhedral import Simplex

_OBJECTIVE, _FEASIBLE = 1e-5, 1e-6  # the first relative to max(1, |optimum|), the second absolute
_SECONDS = {"maros_meszaros": 10, "maros_meszaros_hard": 10, "netlib": 10, "sdplib": 15}
_REPEATS, _REPEAT_SECONDS = 5, 0.5
_HOPELESS = {"primal infeasible": "infeasible", "dual infeasible": "unbounded"}


def _timed(run: Callable[[], Any]) -> tuple[Any, float]:
    """The best of a few runs, or one run if that is long."""
    times: list[float] = []
    while len(times) < _REPEATS and sum(times) < _REPEAT_SECONDS:
        started = time.perf_counter()
        answer = run()
        times.append(time.perf_counter() - started)
    return answer, min(times)


def _errors(program: Any, x: Any, optimum: str) -> tuple[float, float]:
    best = float(optimum)
    return abs(program.objective(x) - best) / max(1, abs(best)), program.violation(x)


def _passes(errors: tuple[float, float]) -> bool:
    return errors[0] <= _OBJECTIVE and errors[1] <= _FEASIBLE


def _osqp(program: programs.QuadraticProgram) -> Any:
    return splitting(program, 1e-8, eps_rel=1e-9, time_limit=10).solve(raise_error=False).x


def _piqp(program: programs.QuadraticProgram) -> Any:
    return interior_point(program)(1e-9)


def _optima(name: str) -> dict[str, str]:
    """The hard QPs have no published optima, so PIQP's stand in."""
    if name != "maros_meszaros_hard":
        return programs.optima(name)
    loaded = {
        each.stem: programs.maros_meszaros_hard(each.stem)
        for each in sorted(data.path(name).iterdir())
    }
    return {problem: str(each.objective(_piqp(each))) for problem, each in loaded.items()}


def _collection(name: str, peers: dict[str, Callable[[Any], Any]]) -> None:
    print(
        f"\n### {name}\n\n| problem | status | objective error | violation | seconds | peers |\n"
        f"|---|---|---|---|---|---|"
    )
    outcomes: dict[str, list[tuple[bool, float]]] = {who: [] for who in ("FBTN", *peers)}
    for problem, optimum in _optima(name).items():
        program = getattr(programs, name)(problem)
        result, seconds = _timed(partial(program.solve, time_limit=_SECONDS[name]))
        if optimum in _HOPELESS:
            passed, shown = result.status == _HOPELESS[optimum], "- | -"
        else:
            errors = _errors(program, result.x, optimum)
            passed = result.converged and _passes(errors)
            shown = f"{errors[0]:.0e} | {errors[1]:.0e}"
        outcomes["FBTN"].append((passed, seconds))
        for who, peer in peers.items():
            x, peer_seconds = _timed(partial(peer, program))
            outcomes[who].append((_passes(_errors(program, x, optimum)), peer_seconds))
        others = "; ".join(
            f"{who} {outcomes[who][-1][1]:.2g}" + ("" if outcomes[who][-1][0] else " (missed)")
            for who in peers
        )
        print(
            f"| {problem}{'' if passed else ' (missed)'} | {result.status} | {shown} | "
            f"{seconds:.2g} | {others} |",
            flush=True,
        )
    print()
    for who, runs in outcomes.items():
        passes, times = np.transpose(runs)
        print(
            f"{who}: {passes.sum():.0f} of {len(runs)}; median {np.median(times):.2g} s, longest "
            f"{times.max():.2g} s."
        )
    if "PIQP" in outcomes:  # a miss counts as the whole time allowed
        theirs, ours = (
            np.array([seconds if passed else _SECONDS[name] for passed, seconds in outcomes[who]])
            for who in ("PIQP", "FBTN")
        )
        print(f"PIQP's time over FBTN's: {np.exp(np.log(theirs / ours).mean()):.2f} in the mean.")


def _frontiers() -> None:
    print("\n### Frontiers, every 20th published point\n")
    for number in range(1, 6):
        means, covariance, frontier = programs.portfolio(number)
        f, result, errors, converged = fbtn.Quadratic(2 * covariance), None, [], 0
        for mean, variance in frontier[::20]:
            result = fbtn.solve(
                f, Simplex(), terms=[(fbtn.Box(mean, mean), means[None])], warm_start=result
            )
            errors.append(abs(result.objective / variance - 1))
            converged += result.converged
        print(
            f"port{number}: {converged} of {len(errors)} converged; the variance is off by at "
            f"most {max(errors):.0e}.",
            flush=True,
        )


def _correlations() -> None:
    print("\n### Invalid correlation matrices\n")
    for path in sorted(data.path("correlation").iterdir()):
        if path.stem != "license":
            G = np.loadtxt(path) if path.suffix == ".txt" else matrices.stored_matrix(path.stem)
            result, seconds = _timed(partial(nearest_correlation, G))
            error = matrices.correlation_error(G, result.x)
            print(
                f"{path.stem} (n = {len(G)}): {result.status}, KKT residual {error:.0e}, "
                f"{seconds:.2g} s.",
                flush=True,
            )


def _graphical_lasso() -> None:
    S = np.corrcoef(data.wide("eyedata")[0], rowvar=False)
    result, seconds = _timed(partial(graphical_lasso, S, 0.6))
    theirs, peer_seconds = _timed(
        partial(sklearn.covariance.graphical_lasso, S, 0.6, tol=1e-8, enet_tol=1e-10, max_iter=500)
    )
    difference = np.abs(result.x - theirs[1]).max()
    print(
        f"\nGraphical lasso on eyedata: {result.status} in {seconds:.2g} s; scikit-learn takes "
        f"{peer_seconds:.2g} s and differs by {difference:.0e}."
    )


def _denoising(weight: float = 0.08) -> None:
    clean = matplotlib.image.imread(data.path("images/camera.png")).astype(float)
    noisy = (clean + 0.1 * np.random.default_rng(0).standard_normal(clean.shape)).ravel()
    D = fbtn.finite_differences(clean.shape)
    result, seconds = _timed(
        partial(
            fbtn.solve,
            fbtn.LeastSquares(None, noisy),
            terms=[(fbtn.L1(weight), D)],
            tol=1e-6,
        )
    )
    pull = np.clip(result.duals[0], -weight, weight) @ D
    primal = np.sum((result.x - noisy) ** 2) / 2 + weight * np.abs(D @ result.x).sum()
    before, after = (
        -10 * np.log10(np.mean((each - clean.ravel()) ** 2)) for each in (noisy, result.x)
    )
    gap = 1 - pull @ (noisy - pull / 2) / primal
    print(
        f"Denoising camera.png: {result.status} in {seconds:.0f} s, duality gap {gap:.0e}, PSNR "
        f"from {before:.1f} to {after:.1f} dB."
    )


def report() -> None:
    with warnings.catch_warnings(action="ignore"):
        _collection("maros_meszaros", {"OSQP": _osqp, "PIQP": _piqp})
        _collection("maros_meszaros_hard", {"PIQP": _piqp})
        _collection("netlib", {})
        _collection("sdplib", {})
        _frontiers()
        _correlations()
        _graphical_lasso()
        _denoising()
