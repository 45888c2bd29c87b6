"""What the user states: priors, data, distances, settings and the problem file."""
