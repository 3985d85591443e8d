"""Observations, their readers, and twin simulation."""
