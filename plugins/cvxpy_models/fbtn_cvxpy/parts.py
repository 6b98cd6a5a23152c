"""One function of one affine expression."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fbtn_core.extend import Array
from fbtn_cvxpy.affine import Affine
from fbtn_cvxpy.functions import Function
from fbtn_cvxpy.tracing import is_zero


@dataclass(eq=False)
class Part:
    """function(argument), where the argument that was written is `scales` times this one.

    A `coupled` one goes to ``terms=`` as it is, since its own multiplier is needed.
    """

    function: Function
    argument: Affine
    scales: Array | float
    dual: Array
    coupled: bool = False

    @classmethod
    def of(cls, function: Function, argument: Affine, coupled: bool = False) -> Part:
        """The function takes over the factors and offsets that it can, to leave the data bare."""
        scales: Array | float = 1.0
        if np.any((wanted := argument.row_scales()) != 1) and (rescaled := function.scaled(wanted)):
            function, scales = rescaled
            argument = argument.scaled(rescaled[1], np.divide)
        if not is_zero(argument.offset) and (shifted := function.shifted(argument.offset)):
            function, argument = shifted, argument.linear()
        return cls(function, argument, scales, np.zeros(argument.size), coupled)

    def receive(self, dual: Array) -> None:
        self.dual = dual / self.scales
