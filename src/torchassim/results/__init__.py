"""What a run returns: its dataset, scores, diagnostics and report."""
