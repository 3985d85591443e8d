"""How readings arise from a state: operators and measurements."""
