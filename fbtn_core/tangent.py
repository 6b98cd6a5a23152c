"""What a term is told, and may answer, when a gradient goes back to its arguments."""

from __future__ import annotations

from typing import NamedTuple

from fbtn_core.backends import Array


class Tangent(NamedTuple):
    """A term's point z and its subgradient y there, with their rates as the problem is tilted.

    The tilt is t v'x, for the v of ``Problem.vjp``. So the gradient in an argument is the rate of
    the term's derivative in that argument: for ``weight * |z|`` it is ``sign(z) * dz``.

    Attributes
    ----------
    z, y, dz, dy : NumPy arrays
        In the shape that the term sees. A smooth term has no use for y and dy, and gets zeros.
    gamma : float
        A step for its prox, at which z and gamma y are of like size.
    """

    z: Array
    y: Array
    dz: Array
    dy: Array
    gamma: float = 1.0

    def divided(self, factor: float) -> Tangent:
        """That of a nonsmooth term, if this is that of its multiple. The rates carry the factor."""
        return self._replace(y=self.y / factor, dz=self.dz * factor, gamma=self.gamma * factor)


class Outer(NamedTuple):
    """The matrix ``left @ right.T``, as a gradient. A sparse argument needs few of its entries."""

    left: Array
    right: Array
