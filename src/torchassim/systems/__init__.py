"""Ready-made dynamics."""
