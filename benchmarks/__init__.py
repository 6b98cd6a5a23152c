"""Timings against other solvers: ``python -m benchmarks [FAMILY]``."""
