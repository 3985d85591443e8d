"""Ways of learning the unknowns of a model."""
