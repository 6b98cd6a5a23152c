"""Smooth terms: each has a value, a gradient and a Hessian action."""
