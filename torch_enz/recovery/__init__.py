"""Solvers for b = Ax + noise with a sparse x."""
