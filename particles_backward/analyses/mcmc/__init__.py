"""Particle MCMC: marginal Metropolis-Hastings with its warm-up, and Gibbs."""
