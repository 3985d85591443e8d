"""The numbers in a model: known, unknown or trained."""
