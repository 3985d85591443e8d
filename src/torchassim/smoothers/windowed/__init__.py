"""Methods that run the model again over a sliding window, until the trajectory fits the readings."""
