"""The parameters of Algorithm 1."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from fbtn_core import inputs
from fbtn_core.registry import near_matches


@dataclass(frozen=True)
class Options:
    """Each name is the paper's. ‖∇φ‖ is relative to its first value, and δ to 1/γ."""

    gamma: float | None = None  # the step, below 1/L; 0.95/L by default
    lipschitz: float | None = None  # the first estimate of L; found by power iteration by default
    sigma: float | None = None  # sufficient decrease, below γ(1 - γL)/2; half of that by default
    eta: float = 0.1  # CG reduces its residual by min(eta, ‖∇φ‖^rho)
    rho: float = 0.5
    zeta: float = 1e-3  # the damping is zeta ‖∇φ‖^nu
    nu: float = 1.0

    def changed(self) -> dict[str, Any]:
        """Those that differ from their defaults."""
        pairs = ((field.name, field.default) for field in fields(self))
        return {
            name: getattr(self, name) for name, default in pairs if getattr(self, name) != default
        }

    @classmethod
    def parse(cls, options: Mapping[str, Any] | None) -> Options:
        if options is None:
            return _DEFAULT
        if not isinstance(options, Mapping):
            raise TypeError(f"options must be a dict, not {type(options).__name__}")
        known = [field.name for field in fields(cls)]
        checked = {}
        for name, value in options.items():
            if name not in known:
                raise ValueError(f"unknown option {name!r}{near_matches(name, known)}")
            if value is not None:
                checked[name] = inputs.positive(f"option {name}", value)
        for name, value in checked.items():
            if name in ("eta", "zeta") and value >= 1:
                raise ValueError(f"option {name} must lie in (0, 1), but is {value:g}")
            if name in ("rho", "nu") and value > 1:
                raise ValueError(f"option {name} must lie in (0, 1], but is {value:g}")
        if checked.get("gamma", 0) * checked.get("lipschitz", 0) >= 1:
            raise ValueError("option gamma must be below 1 / lipschitz")
        return cls(**checked)


_DEFAULT = Options()
