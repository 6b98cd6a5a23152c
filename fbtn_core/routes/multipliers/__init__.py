"""A proximal method of multipliers for min f(x) + g(x) + Σ h(Cx)."""
