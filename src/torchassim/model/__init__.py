"""What a user states: dynamics, error covariances, sites, operators and priors."""
