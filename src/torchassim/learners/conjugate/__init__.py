"""Variance scales in closed form."""
