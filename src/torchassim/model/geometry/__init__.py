"""Where the components of a state and the observations lie."""
