"""Sampling the trajectory and the unknowns in turn."""
