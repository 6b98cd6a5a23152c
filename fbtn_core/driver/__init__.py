"""Follows a route to its end, and reports on the way."""
