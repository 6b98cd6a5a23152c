"""The reverse Huber penalty: |x| up to a corner, and a parabola beyond it."""

from array_api_compat import array_namespace

import fbtn_core as fbtn


class Berhu(fbtn.Proximable):
    def __init__(self, weight=1.0, corner=1.0):
        if not (weight >= 0 and corner > 0):
            raise ValueError("weight must not be negative, and corner must be positive")
        self.weight, self.corner = float(weight), float(corner)

    def __call__(self, x):
        xp = array_namespace(x)
        parabola = (x * x + self.corner**2) / (2 * self.corner)
        return self.weight * float(xp.sum(xp.where(abs(x) <= self.corner, abs(x), parabola)))

    def prox(self, v, gamma):
        xp, threshold = array_namespace(v), gamma * self.weight
        outer, shrink = abs(v) > self.corner + threshold, 1 / (1 + threshold / self.corner)
        point = xp.where(outer, shrink * v, xp.sign(v) * xp.maximum(abs(v) - threshold, 0.0))

        def jacobian(d):
            return xp.where(outer, shrink * d, xp.where(abs(v) >= threshold, d, 0.0))

        return fbtn.Prox(point, self(point), jacobian)


@fbtn.hookimpl
def fbtn_prox_operators():
    return {"berhu": Berhu}
