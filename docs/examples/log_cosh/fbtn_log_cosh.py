"""The log-cosh loss: a square for small residuals, and an absolute value for large ones."""

from array_api_compat import array_namespace

import fbtn_core as fbtn
from fbtn_core.extend import Loss


class LogCosh(Loss):
    def value(self, z, y):
        xp, size = array_namespace(z), abs(z - y)
        return size + xp.log1p(xp.expm1(-2 * size) / 2)

    def derivative(self, z, y):
        return array_namespace(z).tanh(z - y)

    def second_derivative(self, z, y):
        return 1 - self.derivative(z, y) ** 2

    def conjugate(self, u, y):
        xp = array_namespace(u)
        halves = (xp.maximum(1 + sign * u, 1e-30) for sign in (1, -1))
        return u * y + sum(each * xp.log(each) for each in halves) / 2


@fbtn.hookimpl
def fbtn_smooth_terms():
    return {"log_cosh": LogCosh}
