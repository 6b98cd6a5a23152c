"""The cost of trading away from some holdings, at one rate for buying and another for selling."""

from array_api_compat import array_namespace

import fbtn_core as fbtn
from fbtn_core.extend import Eigenform, Pieces, StructuredTerm, nonnegative, real_array


class TradingCost(StructuredTerm):
    finite = True

    def __init__(self, held, buy, sell):
        self.held = real_array("held", held, ndim=(1,))
        self.buy, self.sell = nonnegative("buy", buy), nonnegative("sell", sell)
        self.shape = tuple(self.held.shape)

    def value(self, x):
        xp, trade = array_namespace(x), x - self.held
        return float(xp.sum(xp.maximum(self.buy * trade, -self.sell * trade)))

    def proximal(self, v, gamma):
        xp, low, high = array_namespace(v), v - gamma * self.buy, v + gamma * self.sell
        point = xp.minimum(xp.maximum(self.held, low), high)
        trades = xp.astype((low >= self.held) | (high <= self.held), v.dtype)
        return fbtn.Prox(point, lambda: self.value(point), eigenform=lambda: Eigenform(trades))

    def pieces(self):
        return Pieces(kink=self.held, left=-self.sell, right=self.buy)


@fbtn.hookimpl
def fbtn_prox_operators():
    return {"trading_cost": TradingCost}
