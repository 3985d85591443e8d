"""What advances a state."""
