"""Nonsmooth terms: each has a value, a prox and the Jacobian of that prox."""
