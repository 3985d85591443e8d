"""Localisation: tapers, and the neighbourhoods that they define."""
