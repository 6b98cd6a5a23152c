"""One term h(Cx) of the augmented Lagrangian, with its penalties."""

from __future__ import annotations

from dataclasses import dataclass

from fbtn_core.backends import Array
from fbtn_core.linalg.curvature import Curvature
from fbtn_core.linalg.moreau import moreau_hessian
from fbtn_core.prepare.coupled import Coupled
from fbtn_core.prox.base import Prox, prox_of


@dataclass(slots=True)
class Split:
    """Cx + y/σ taken apart into a point z and a subgradient of h there, the next multiplier."""

    image: Array
    z: Array
    multiplier: Array
    prox: Prox


class Term(Coupled):
    """h(Cx), where None stands for the identity.

    Attributes
    ----------
    unit : array
        The factor that equilibrates each row.
    penalty : array
        σ for each row, in the user's units.
    """

    def __init__(self, term: Coupled) -> None:
        vars(self).update(vars(term))
        self.unit = self.penalty = self.zeros + 1

    def set_penalty(self, penalty: Array) -> None:
        """Use these σ, which must be `pooled`. A prox takes one step size, so h is rescaled."""
        backend = self.backend
        self._scale: Array | float = 1.0
        self._scaled_h, self._gamma = self.h, 1 / float(penalty[0])
        if self.h.rescalable:
            # Powers of two keep bounds exact.
            self._scale = 2.0 ** backend.xp.round(backend.xp.log2(penalty * self._gamma) / -2)
            self._scaled_h = self.h.restrict(backend.arange(penalty.shape[0]), self._scale)
        self.penalty = (self.zeros + 1 / self._gamma) / self._scale**2

    def split(self, image: Array, multiplier: Array) -> Split:
        argument = image + multiplier / self.penalty
        prox = prox_of(self._scaled_h, argument / self._scale, self._gamma)
        z = prox.point * self._scale
        return Split(image, z, self.penalty * (argument - z), prox)

    def hessian(self, split: Split, like: Array) -> Curvature:
        return moreau_hessian(split.prox, 1 / self.penalty, self.matrix, like)

    def nearest(self, v: Array) -> Prox:
        """The projection onto the domain of h: a prox with a vanishing step."""
        return prox_of(self.h, v, self.backend.eps(v) ** 2 / self.backend.largest(self.penalty))
