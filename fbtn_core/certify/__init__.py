"""The evidence for a verdict: gaps, residuals, flat directions, rays and the gradient audit."""
