"""Filters: modules that advance an explicit state by one cycle."""
