"""Bayesian inference: priors, and draws from the posterior with a verdict on them."""
