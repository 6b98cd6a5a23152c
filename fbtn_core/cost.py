"""Rough costs of array operations, in nanoseconds on one CPU core.

They only rank alternatives, such as a factorisation against CG steps, so their ratios matter
and a factor of two does not.
"""

from typing import NamedTuple

__all__ = [
    "BLOCK_FLOP",
    "CALL",
    "DENSE_ENTRY",
    "GATHER",
    "LARGEST_DENSE",
    "SPARSE_ENTRY",
    "SPARSE_PAIR",
    "TYPICAL_GPU",
    "Device",
    "cholesky",
]

CALL = 4000.0  # the Python around one product or one small helper
DENSE_ENTRY = 0.5  # one entry of a dense matrix-vector product, bound by memory
SPARSE_ENTRY = 1.5  # one nonzero of a sparse matrix-vector product
SPARSE_PAIR = 8.0  # one multiplication inside a sparse matrix-matrix product
BLOCK_FLOP = 0.035  # one flop of a dense matrix-matrix product or factorisation
GATHER = 2.5  # one entry copied by index

# A dense square matrix of this order takes 200 MB; none larger is formed unasked.
LARGEST_DENSE = 5000


def cholesky(order: int) -> float:
    """Factorising a dense matrix and solving with it once."""
    return 3 * CALL + 1.5 * BLOCK_FLOP * order**3 / 3 + 6 * DENSE_ENTRY * order**2


class Device(NamedTuple):
    """What a backend states about its device, in the same units.

    Attributes
    ----------
    launch, wait : float
        Starting one operation, and waiting for an answer.
    transfer : float
        Moving one number to or from the host.
    speedup : float
        How many times faster than one core it passes over a large matrix.
    """

    launch: float
    wait: float
    transfer: float
    speedup: float

    def trip(self, work: float, numbers: int) -> float:
        """Having the device do what is this much `work` on the host, if so many `numbers` move."""
        return self.launch + self.wait + self.transfer * numbers + work / self.speedup


# Typical of a card on PCI Express, and not measured. `make test-gpu` prints a card's own.
TYPICAL_GPU = Device(launch=10_000.0, wait=20_000.0, transfer=1.0, speedup=30.0)
