"""Forecast and analysis for given parameter values."""
