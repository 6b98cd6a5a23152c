"""Conformance checks for terms and backends. Each raises AssertionError naming what is broken."""

from fbtn_core.testing.backends import check_backend
from fbtn_core.testing.prox import check_prox
from fbtn_core.testing.smooth import check_smooth

__all__ = ["check_backend", "check_prox", "check_smooth"]
