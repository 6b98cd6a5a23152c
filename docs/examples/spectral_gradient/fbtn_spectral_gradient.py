"""Proximal gradient steps of Barzilai and Borwein's length, with a line search that looks back."""

from collections import deque

import fbtn_core as fbtn
from fbtn_core.extend import Algorithm


class SpectralGradient(Algorithm):
    def set_up(self, problem):
        self.f, self.g = problem.f, problem.g

    def iterate(self, start):
        here, step = self.f.at(start.x), 1.0
        recent = deque([here.value + self.g.value(here.x)], maxlen=10)
        while step > 0:
            prox = self.g.proximal(here.x - step * here.gradient, step)
            there, move = self.f.at(prox.point), prox.point - here.x
            squared, objective = float(move @ move), there.value + prox.value
            if not objective <= max(recent) - 1e-4 * squared / step:
                step /= 2
                continue
            yield there.x
            curvature = float(move @ (there.gradient - here.gradient))
            here, step = there, squared / curvature if curvature > 0 else 2 * step
            recent.append(objective)


@fbtn.hookimpl
def fbtn_solvers():
    return {"spectral_gradient": SpectralGradient}
