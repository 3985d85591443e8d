"""Families of error covariances."""
