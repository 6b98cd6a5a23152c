"""Timings against other solvers: ``python -m benchmarks [FAMILY]``."""

import os

# pyproximal runs on the CPU here, and would otherwise fail to import beside a CuPy with no GPU.
os.environ.setdefault("CUPY_PYLOPS", "0")
