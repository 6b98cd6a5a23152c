"""The algorithms that minimise a flat problem, and the choice among them."""
