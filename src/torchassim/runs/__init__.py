"""Long jobs on Lightning: checkpoints, results and plots."""
