"""Named parameters, their priors, and the likelihood at any of their values."""
