"""Published experiments, each with its published figures as data."""
