"""Cox's model of proportional hazards, as a smooth term."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import scipy

from fbtn_core import inputs
from fbtn_core.backends import Array, backend_of, is_array
from fbtn_core.smooth.block_map import BlockMap
from fbtn_core.smooth.composition import Composition
from fbtn_core.smooth.linear_model import LinearModel, data_source
from fbtn_core.smooth.loss import SampleLoss
from fbtn_core.smooth.risk_sets import CoxLoss


class Cox(LinearModel):
    """f(x) = Σ over events of log Σ over those at risk of exp(Ax), less the event's own Ax.

    That is the negative log of the partial likelihood. It has no intercept.

    Parameters
    ----------
    A : matrix
        As for `LeastSquares`.
    time : array
        When each sample had its event, or was last seen. It is at risk up to and including then.
    event : array of bool
        False where the time is censored.
    ties : {"efron", "breslow"}
        The rule for events at the same time. Efron's gives each of them their mean weight.
    sample_weight, offset : array, optional
        As for `LeastSquares`.
    start : array, optional
        A sample is at risk only after this time, as with late entry or features that change.
    strata : array, optional
        A label for each sample. Risk sets stay within a stratum.
    """

    _targets_name = "event"

    def __init__(
        self,
        A: Any,
        time: Any,
        event: Any,
        ties: str = "efron",
        *,
        sample_weight: Any = None,
        offset: Any = None,
        start: Any = None,
        strata: Any = None,
    ) -> None:
        if ties not in ("efron", "breslow"):
            raise ValueError(f'ties must be "efron" or "breslow", not {ties!r}')
        time = inputs.real_array("time", _on_host(time), ndim=(1,))
        A = _operator(A, len(time))
        self._loss = partial(
            _checked_loss, time, ties == "efron", *_checked_limits(time, start, strata)
        )
        super().__init__(
            A, _on_host(event), sample_weight=_on_host(sample_weight), offset=_on_host(offset)
        )
        del self._loss  # its arrays need not follow a solve

    def _composed(self, matrix: Any, loss: SampleLoss) -> Composition:
        # As with an intercept, columns may be centred.
        return Composition(matrix, loss, intercept=True)


def _operator(A: Any, rows: int) -> Any:
    """Risk sets span the blocks of remote data, so its predictions are gathered."""
    if A is None:
        return scipy.sparse.eye_array(rows, format="csc")
    source, A = data_source(A)
    return A if source is None else BlockMap(source, A)


def _on_host(values: Any) -> Any:
    if is_array(values):
        return backend_of(values).to_host(values)
    return np.asarray(values) if hasattr(values, "compute") else values


def _checked_limits(time: Array, start: Any, strata: Any) -> tuple[Array | None, Array | None]:
    if start is not None:
        start = inputs.real_array("start", _on_host(start), infinite=True)
    if strata is not None:
        strata = inputs.host_labels("strata", _on_host(strata))[1]
    for name, given in (("start", start), ("strata", strata)):
        if given is not None and given.shape != time.shape:
            raise ValueError(f"time has shape {time.shape}, but {name} has {given.shape}")
    if start is not None and len(rows := np.flatnonzero(start >= time)):
        raise ValueError(
            f"the interval of row {rows[0]} must end after it starts, but runs from "
            f"{start[rows[0]]:g} to {time[rows[0]]:g}"
        )
    return start, strata


def _checked_loss(
    time: Array,
    efron: bool,
    start: Array | None,
    strata: Array | None,
    event: Array,
    weights: Array | None,
) -> SampleLoss:
    if event.shape != time.shape:
        raise ValueError(f"time has shape {time.shape}, but event has {event.shape}")
    if not np.isin(event, (0, 1)).all():
        raise ValueError("event must hold True or 1 for an event, and False or 0 if censored")
    if not (event if weights is None else event * weights).any():
        raise ValueError("there is no event of any weight: every time is censored")
    return CoxLoss(event, weights, time, efron, start, strata)
