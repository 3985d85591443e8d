"""Training a filter's parameters by gradient."""
