"""A commented first config for a user's own observations, with a model that is chosen from them."""
