"""Foretells a first-order method's steps from the latter half of those that it has taken."""

import bisect
import math


class Progress:
    def __init__(self, error: float = math.inf) -> None:
        self._steps, self._lowest = [0], [error]

    def note(self, steps: int, error: float) -> None:
        self._steps.append(steps)
        self._lowest.append(min(error, self._lowest[-1]))

    def _latter_half(self) -> tuple[int, int, float]:
        """Its first and last step, and the logarithm of what the error has fallen by."""
        half = bisect.bisect_right(self._steps, self._steps[-1] / 2) - 1
        fall = self._lowest[half] / self._lowest[-1] if self._lowest[-1] else 1.0
        return self._steps[half], self._steps[-1], math.log(fall)

    def steps_to(self, reduction: float) -> float:
        """The further steps that shrink the error by this factor, if it falls geometrically."""
        first, last, fall = self._latter_half()
        return (last - first) * math.log(max(reduction, 2.0)) / fall if fall > 0 else math.inf

    def reduction_in(self, steps: float) -> float:
        """The logarithm of what they shrink it by, if it falls as a power of the steps."""
        first, last, fall = self._latter_half()
        # That power tends to grow, so it is taken as one more.
        return (
            (fall / math.log(last / first) + 1) * math.log(1 + steps / last) if first else math.inf
        )

    @property
    def lowest(self) -> float:
        return self._lowest[-1]
