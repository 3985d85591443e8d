"""A normal approximation to the posterior."""
