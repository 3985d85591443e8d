"""Estimates at places that are not in the state, after a run."""
