"""Decides when a solve ends: the test, rays, the search of flat directions, and the driver."""
