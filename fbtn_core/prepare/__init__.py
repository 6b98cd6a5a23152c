"""Checks, places, centres and scales a problem, and undoes that for the result."""
