"""One structure for the plant, as a Bayesian linear regression on frequency lines."""
