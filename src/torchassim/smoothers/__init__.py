"""Methods that condition each state on later observations too."""
