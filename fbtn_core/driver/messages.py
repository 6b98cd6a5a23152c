"""How a solve ends, in words: the cause, and what its user can do."""

from fbtn_core.certify.iterate import Iterate
from fbtn_core.result import Status, Stop

DROWNED = (
    "an offset of a Shifted term is so large that x is lost in its rounding. Move such outliers "
    "in to about a million times the other offsets"
)


def converged(best: Iterate) -> Stop:
    name = "the residual" if best.gap is None else "the duality gap"
    return Stop(Status.CONVERGED, f"{name} {best.error:.1e} is within tol")


def unfinished(status: Status, error: float, tol: float, max_iter: int) -> Stop:
    cause, advice = {
        Status.MAX_ITER: (
            f"max_iter = {max_iter} was reached",
            "Raise max_iter. If x keeps growing, no minimum exists: add a penalty",
        ),
        Status.TIME_LIMIT: ("the time limit passed", "Raise time_limit"),
        Status.STALLED: (
            "no step makes progress",
            "If that error is small enough for you, loosen tol. Else use float64, drop columns "
            "that nearly repeat others, or add a small ridge",
        ),
    }[status]
    return Stop(status, f"{cause}, with an error of {error:.1e} against tol {tol:.1e}. {advice}")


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
