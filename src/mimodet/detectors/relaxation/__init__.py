"""Detectors that solve a convex problem in place of the discrete one, and round its answer."""
