"""Covariances by expectation-maximisation."""
