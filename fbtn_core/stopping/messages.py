"""How a solve ends, in words: the cause, and what its user can do."""

from fbtn_core.result import Status, Stop
from fbtn_core.stopping.iterate import Iterate

_BROKEN = 1e-4  # of its size: a constraint that is off by more is plainly not met


def within_tol(error: float, is_gap: bool) -> str:
    return f"the {'duality gap' if is_gap else 'residual'} {error:.1e} is within tol"


def converged(best: Iterate) -> Stop:
    is_gap = best.gap is not None and best.gap <= best.error
    return Stop(Status.CONVERGED, within_tol(best.error, is_gap))


def _short_of(error: float, tol: float) -> str:
    return f"with an error of {error:.1e} against tol {tol:.1e}"


def out_of_iterations(best: Iterate, tol: float, max_iter: int) -> Stop:
    cause = f"max_iter = {max_iter} was reached, {_short_of(best.error, tol)}"
    advice = "Raise max_iter. If x keeps growing, no minimum exists: add a penalty"
    return Stop(Status.MAX_ITER, f"{cause}. {advice}")


def out_of_time(error: float, tol: float) -> Stop:
    cause = f"the time limit passed, {_short_of(error, tol)}"
    return Stop(Status.TIME_LIMIT, f"{cause}. Raise time_limit")


def stalled(best: Iterate, tol: float) -> Stop:
    worst, swamped = best.check.worst if best.check else ("", False)
    violation = best.check.primal if best.check else 0.0
    cause = f"no step makes progress, {_short_of(best.error, tol)}"
    cause += f". The worst is {worst}" if worst else ""
    if swamped:
        advice = (
            "It adds up numbers so large that its data is lost in its rounding. Move far offsets "
            "and outliers in, or bound x"
        )
    elif violation > max(_BROKEN, tol):
        advice = (
            f"A constraint is broken by {violation:.0e} of its size, so x is no solution. Check "
            "whether the constraints can be met at all, and bring their units closer together"
        )
    else:
        advice = (
            "If that error is small enough for you, loosen tol. Else use float64, drop columns "
            "that nearly repeat others, or add a small ridge"
        )
    return Stop(Status.STALLED, f"{cause}. {advice}")


def unconfirmed(best: Iterate) -> Stop:
    return Stop(
        Status.STALLED,
        f"the residual {best.error:.1e} is within tol, but the problem is too ill-conditioned to "
        "rule out a lower point. Drop columns that nearly repeat others, or add a small ridge",
    )


def unconfirmed_in_time() -> Stop:
    cause = "the time limit passed before the residual was confirmed"
    return Stop(Status.TIME_LIMIT, f"{cause}. Raise time_limit")


def broke_down(error: ArithmeticError) -> Stop:
    return Stop(Status.NOT_FINITE, f"the arithmetic broke down: {error}. Rescale the data")


def not_a_number() -> Stop:
    return Stop(Status.NOT_FINITE, "the gradient or the prox is NaN. Check the terms")


def not_finite(iterate: Iterate, iteration: int) -> Stop:
    cause = f"at iteration {iteration}. Check the terms for NaN and overflow, and rescale the data"
    if iteration == 0:
        cause = (
            "at the starting point. Pass an x0 inside the domain of f, "
            "or rescale data whose squares overflow"
        )
    return Stop(Status.NOT_FINITE, f"the objective is {iterate.objective} {cause}")
