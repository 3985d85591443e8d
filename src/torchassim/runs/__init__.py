"""Long jobs on Lightning."""
